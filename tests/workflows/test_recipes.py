"""The scripts in workflows/, run as their headers say."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import study

RECIPES = Path(__file__).parents[2] / "workflows"


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Run a script in an empty folder, and return the file that it names last."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(RECIPES / name, run_name="__main__")
        return Path(capsys.readouterr().out.splitlines()[-1])

    return run


@pytest.fixture(scope="module")
def by_app(tmp_path_factory):
    """The series that the App makes of the run which these tests give to the recipes."""
    bids, out = study.new_dataset(tmp_path_factory.mktemp("raw")), tmp_path_factory.mktemp("app")
    study.write_bold(bids / study.bold_path())
    assert study.app(bids, out) == 0
    return nib.load(next(out.rglob("*_desc-preproc_bold.nii.gz"))).get_fdata()


def test_a_bold_file_outside_any_dataset_gets_the_apps_result(recipe, by_app, tmp_path):
    study.write_bold(tmp_path / "my run.nii.gz")
    corrected = nib.load(recipe("one_file.py", "my run.nii.gz", "my folder"))
    np.testing.assert_array_equal(corrected.get_fdata(), by_app)


def test_a_nipype_pipeline_of_ones_own_gets_the_apps_result(recipe, by_app, tmp_path):
    study.write_bold(tmp_path / "my run.nii.gz")
    tsnr = nib.load(recipe("nipype_node.py", "my run.nii.gz", "my folder"))
    assert tsnr.shape == study.BOLD_SHAPE
    (corrected,) = tmp_path.glob("my folder/*/correct/**/*_desc-preproc_bold.nii.gz")
    np.testing.assert_array_equal(nib.load(corrected).get_fdata(), by_app)


def test_a_pydra_workflow_gets_the_apps_result_and_notices_a_new_sidecar(recipe, by_app, tmp_path):
    run = study.write_bold(tmp_path / "run.nii.gz")
    first = recipe("pydra_task.py", run.name, "cache")
    made_ns = first.stat().st_mtime_ns
    np.testing.assert_array_equal(nib.load(first).get_fdata(), by_app.mean(-1))
    assert recipe("pydra_task.py", run.name, "cache").stat().st_mtime_ns == made_ns
    study.edit_json(study.sidecar(run), SliceTiming=None)
    assert recipe("pydra_task.py", run.name, "cache") != first


def test_navigators_to_kspace_is_what_the_app_does(recipe, everything, out):
    files = [
        everything / f"sourcedata/sub-scan/anat/sub-scan_{end}"
        for end in ("T1w.h5", "navigator.nii.gz")
    ]
    corrected = recipe("navigators_to_kspace.py", "work", *files)
    assert study.app(everything, out, "--only", "navigator", "kspace") == 0
    assert corrected.read_bytes() == study.results(out)[corrected.name]


def test_a_task_of_the_job_array_does_its_own_subject(bids, out):
    for subject in "abc":
        study.write_marker(bids / study.log_path(subject))
    slurm = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_CPUS_PER_TASK": "2", "SLURM_MEM_PER_CPU": "2048"}
    path = {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    command = ["bash", RECIPES / "cluster_job.sh", bids, out, "--no-report"]
    subprocess.run(command, env=os.environ | slurm | path, check=True)
    assert [folder.name for folder in out.glob("sub-*")] == ["sub-b"]


@pytest.mark.parametrize(("engine", "other"), [("nipype", "pydra"), ("pydra", "nipype")])
def test_each_plugin_file_suits_its_engine_only(engine, other, everything, out):
    flags = ["--dry-run", "--only", "tracker", "--use-plugin", RECIPES / f"slurm_{engine}.yml"]
    assert study.app(everything, out, *flags, "--engine", engine) == 0
    assert study.app(everything, out, *flags, "--engine", other) == 2
