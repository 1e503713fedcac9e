import nibabel as nib
import pytest

from kalmotion.io.atlas import load_atlas
from kalmotion.roi import Atlas
from kalmotion.simulate.anatomy import load_head


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """TemplateFlow's cache, which starts out missing."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    return tmp_path / "templateflow"


@pytest.fixture
def brains_found_once():
    """Here every search for a brain is made anew."""


@pytest.fixture(scope="session")
def head():
    return load_head(2.0)


@pytest.fixture(scope="session")
def drawn_atlas(head):
    return Atlas(head.image("t1w"), head.brain, head.affine)


@pytest.fixture(scope="session")
def mni_files(shared_data):
    stem = "tpl-MNI152NLin6Asym_res-02"
    return [shared_data / "mni" / f"{stem}_{end}.nii.gz" for end in ("T1w", "desc-brain_mask")]


@pytest.fixture(scope="session")
def mni(mni_files):
    return load_atlas(*mni_files)


@pytest.fixture(scope="session")
def colin(shared_data):
    """The image, its brain mask and their affine, at 2 mm."""
    image, mask = (nib.load(shared_data / "colin27" / f"{n}.nii.gz") for n in ("T1w", "brain_mask"))
    image, mask = image.slicer[::2, ::2, ::2], mask.slicer[::2, ::2, ::2]
    return image.get_fdata(), mask.get_fdata() > 0, image.affine
