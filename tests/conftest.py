import copy
import gc
import hashlib
import os
import pickle
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
import study
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from schedule import pytest_collection_modifyitems, pytest_xdist_make_scheduler  # noqa: F401

from kalmotion.roi import find

gc.set_threshold(50_000)  # with this many modules loaded, each full search for garbage is slow
os.environ["NO_ET"] = "1"
# A developer's own atlas cache must not change any result.
os.environ["TEMPLATEFLOW_HOME"] = str(Path(tempfile.gettempdir()) / "kalmotion-empty-templateflow")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on constants of whichever modules are loaded, which varies between workers.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def shared_data():
    """Real scans and logs, which lie beside the checkout and are not part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data in ../shared/data are absent")
    return folder


_BRAINS = {}


@pytest.fixture(autouse=True)
def brains_found_once():
    """Finding the brain is half the work of a tiny run, and many tests share their voxels.

    So a result is used again for the very same images. Tests of that search, or of whether it
    repeats itself, override this fixture.
    """
    search = find._without_atlas

    def once(views, outlines):
        key = hashlib.sha256(pickle.dumps((views, outlines))).digest()
        if key not in _BRAINS:
            _BRAINS[key] = search(views, outlines)
        return copy.deepcopy(_BRAINS[key])

    with patch.object(find, "_without_atlas", once):
        yield


@pytest.fixture
def one_template(tmp_path_factory, monkeypatch):
    """For new processes that import fMRIPrep, which takes seconds to index all of TemplateFlow."""
    home, name = tmp_path_factory.mktemp("templateflow"), "MNI152NLin2009cAsym"
    study.write_json(home / f"tpl-{name}/template_description.json", Identifier=name)
    (home / f"tpl-{name}/tpl-{name}_res-01_T1w.nii.gz").touch()
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "0")


@pytest.fixture
def bids(tmp_path):
    """An empty dataset. Its path and that of `out` have spaces."""
    return study.new_dataset(tmp_path / "my data")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "my results"


@pytest.fixture(scope="session")
def everything(tmp_path_factory):
    """A dataset with every kind of input and every chain, which no test may change."""
    root = study.new_dataset(tmp_path_factory.mktemp("every kind"))
    study.write_bold(root / study.bold_path("run"))
    study.write_marker(root / study.log_path("run"), study.bold_path("run"))
    scan = "sourcedata/sub-scan/anat/sub-scan_T1w.h5"
    study.write_scan(root / scan)
    study.write_navigators(root / "sourcedata/sub-scan/anat/sub-scan_navigator.nii.gz")
    study.write_marker(root / study.log_path("scan"), scan)
    study.write_inertial(root / study.log_path("scan", "imu"), scan)
    study.write_undersampled(root / "sourcedata/sub-fast/func/sub-fast_task-rest_bold.h5")
    return root


@pytest.fixture(scope="session")
def processed(everything, tmp_path_factory):
    """The derivatives of `everything`, which no test may change."""
    out = tmp_path_factory.mktemp("every result")
    assert study.app(everything, out, "--nprocs", 2) == 0
    return out
