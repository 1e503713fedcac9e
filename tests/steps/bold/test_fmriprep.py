"""kalmotion inside, and beside, fMRIPrep's own code."""

import inspect
import multiprocessing
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import phantom
import pytest

from kalmotion.io.text.documents import write_json
from kalmotion.workflows.bold import correct_bold
from kalmotion.workflows.fmriprep import init_bold_hmc_wf

pytestmark = pytest.mark.skipif(not find_spec("fmriprep"), reason="fMRIPrep is not installed")

OBLIQUE = phantom.rigid([4, -6, 3, 0.3, -0.1, 0.2])[0] @ phantom.AFFINE
GRIDS = {
    "oblique RAS": OBLIQUE,
    "oblique LAS": np.diag([-1, 1, 1, 1]) @ OBLIQUE,
    "LPS": np.diag([-1, -1, 1, 1]) @ phantom.AFFINE,
}
POSES = np.random.default_rng(3).normal(size=(12, 6)) * [1.5, 1.5, 1, 0.03, 0.03, 0.03]
POSES[:4] = 0


@pytest.fixture(autouse=True)
def contained(tmp_path, monkeypatch):
    """fMRIPrep writes to the working folder, and changes how processes start when imported."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    method = multiprocessing.get_start_method(allow_none=True)
    yield
    multiprocessing.set_start_method(method, force=True)


def stepping(affine):
    return phantom.scan(lambda times: POSES[(times // 2).astype(int)], affine=affine)


def resampling_error(bold_file, reference_file, xfm_file, expected):
    """What is left of the motion after fMRIPrep's resampler, as a share of what there was."""
    from fmriprep.interfaces.resampling import ResampleSeries

    files = {"in_file": str(bold_file), "ref_file": str(reference_file)}
    made = ResampleSeries(**files, transforms=[str(xfm_file)], jacobian=False).run()
    after, before = (
        (nib.load(path).get_fdata() - expected[..., None])[3:-3, 3:-3, 3:-3].std()
        for path in (made.outputs.out_file, bold_file)
    )
    return after / before


@pytest.mark.parametrize("affine", GRIDS.values(), ids=GRIDS)
def test_our_transforms_and_confounds_are_fmripreps(tmp_path, affine):
    from fmriprep.interfaces import confounds as theirs
    from niworkflows.interfaces.confounds import parse_formula, spike_regressors

    result = stepping(affine).correct(tmp_path)
    files, ours = result.files, result.confounds
    reference = nib.load(files.boldref_file).get_fdata()
    raw = tmp_path / phantom.NAME
    assert resampling_error(raw, files.boldref_file, files.xfm_file, reference) < 0.3

    given = {"xfm_file": files.xfm_file, "boldref_file": files.boldref_file}
    rmsd = pd.read_table(theirs.FSLRMSDeviation(**given).run().outputs.out_file).rmsd
    np.testing.assert_allclose(ours.rmsd, rmsd, atol=1e-4)
    motion_file = theirs.FSLMotionParams(**given).run().outputs.out_file
    motion = pd.read_table(motion_file)
    np.testing.assert_allclose(ours[phantom.SIX[:3]], motion[phantom.SIX[:3]], atol=1e-4)
    np.testing.assert_allclose(ours[phantom.SIX[3:]], motion[phantom.SIX[3:]], atol=1e-6)
    fd = pd.read_table(theirs.FramewiseDisplacement(in_file=motion_file).run().outputs.out_file)
    np.testing.assert_allclose(ours.framewise_displacement, fd.iloc[:, 0], atol=1e-4)
    _, expansion = parse_formula("(dd1(rps))^^2", motion, unscramble=True)
    assert expansion.shape[1] == 24
    np.testing.assert_allclose(ours[expansion.columns], expansion, atol=1e-3)
    spikes = spike_regressors(ours[["framewise_displacement", "std_dvars"]], concatenate=False)
    pd.testing.assert_frame_equal(ours.filter(like="motion_outlier"), spikes.astype(int))


def test_dvars_is_nipypes(clean):
    from nipype.algorithms.confounds import compute_dvars

    files = clean.files
    standard, plain, _ = compute_dvars(files.corrected_file, files.mask_file, True, 1000, 1e-7)
    np.testing.assert_allclose(clean.confounds.dvars, np.r_[np.nan, plain], rtol=1e-4)
    np.testing.assert_allclose(clean.confounds.std_dvars, np.r_[np.nan, standard], rtol=1e-4)


@pytest.mark.parametrize("affine", list(GRIDS.values())[1:], ids=list(GRIDS)[1:])
def test_the_drop_in_aligns_volumes_with_the_reference_given(tmp_path, affine):
    pose = phantom.rigid([2, -3, 1, -0.04, 0.02, 0.03])[0]
    reference = 1.6 * phantom.image(pose, affine)
    nib.Nifti1Image(reference, affine).to_filename(tmp_path / "ref.nii.gz")
    bold_file = stepping(affine).save(tmp_path)
    workflow = init_bold_hmc_wf(name="bold_hmc_wf", mem_gb=0.1, omp_nthreads=1)
    workflow.base_dir = tmp_path / "work dir"
    workflow.inputs.inputnode.bold_file = str(bold_file)
    workflow.inputs.inputnode.raw_ref_image = str(tmp_path / "ref.nii.gz")
    (last,) = (node for node in workflow.run().nodes if node.name == "export_transforms")
    xforms = last.result.outputs.xfm_file
    assert resampling_error(bold_file, tmp_path / "ref.nii.gz", xforms, reference / 1.6) < 0.12


def test_the_drop_in_has_fmripreps_signature_and_ports():
    from fmriprep.workflows.bold.hmc import init_bold_hmc_wf as original

    theirs, ours = (inspect.signature(f).parameters.values() for f in (original, init_bold_hmc_wf))
    assert [(p.name, p.default) for p in ours][:3] == [(p.name, p.default) for p in theirs]
    for node in ("inputnode", "outputnode"):
        ports = [f(1, 1).get_node(node).inputs.get().keys() for f in (original, init_bold_hmc_wf)]
        assert ports[0] == ports[1]


@pytest.mark.parametrize("echoes", [[""], ["_echo-1_part-mag", "_echo-2_part-mag"]])
def test_fmriprep_finds_our_derivatives(scan, tmp_path, echoes):
    from fmriprep.utils.bids import collect_derivatives, extract_entities

    run = "sub-01/ses-a/func/sub-01_ses-a_task-x_acq-b_run-01"
    paths = [scan.save(tmp_path / "bids", f"{run}{echo}_bold.nii.gz") for echo in echoes]
    sbref = replace(scan, data=scan.data[..., 0]).save(tmp_path / "bids", f"{run}_sbref.nii.gz")
    description = {"Name": "x", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    write_json(tmp_path / "out/dataset_description.json", description)
    folder = tmp_path / "out/sub-01/ses-a/func"
    files = correct_bold(paths[0], folder, echo_files=paths[1:], sbref_file=sbref)
    found = collect_derivatives(tmp_path / "out", extract_entities(list(map(str, paths))))
    assert found == {
        "hmc_boldref": str(files.boldref_file),
        "transforms": {"hmc": str(files.xfm_file)},
    }


BUILDER = """
import multiprocessing, socket, sys
from pathlib import Path

def offline(*args, **kwargs):
    raise RuntimeError("the test must not use the network")

socket.getaddrinfo = offline

def build(root):
    from fmriprep import config
    from fmriprep.workflows.bold.fit import init_bold_fit_wf
    from fmriprep.workflows.tests import mock_config

    with mock_config(bids_dir=root):
        config.workflow.bold2anat_init = "t1w"
        series = [str(path) for path in root.rglob("*_bold.nii.gz")]
        given = {"coreg_boldref": series[0]}  # making one would download a template
        workflow = init_bold_fit_wf(bold_series=series, precomputed=given, omp_nthreads=1)
    for source, target in workflow._create_flat_graph().edges:
        print(source.fullname, ">", target.fullname)
    print(workflow.visit_desc())

def main():
    context = multiprocessing.get_context("forkserver")
    process = context.Process(target=build, args=[Path(sys.argv[1])])
    process.start()
    process.join()
    sys.exit(process.exitcode)
"""


@pytest.mark.usefixtures("one_template")
def test_the_recipe_swaps_mcflirt_in_the_process_where_fmriprep_builds(scan, tmp_path):
    """The whole of fMRIPrep needs FSL and ANTs, so its main() gives way to one that only builds."""
    recipe = (Path(__file__).parents[3] / "workflows/fmriprep_swap.py").read_text()
    Path("swap.py").write_text(
        recipe.replace("from fmriprep.cli.run import", "from builder import")
    )
    Path("builder.py").write_text(BUILDER)
    scan.save(tmp_path / "bids")
    write_json(tmp_path / "bids/dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    command = [sys.executable, "swap.py", str(tmp_path / "bids")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "bold_hmc_wf.outputnode > bold_fit_wf.ds_hmc_wf.inputnode" in done.stdout
    assert "kalmotion.track_slices > " in done.stdout
    assert "with *kalmotion*" in done.stdout
    assert "mcflirt" not in done.stdout
