"""ASL and CBV runs, and what sidecars say of a run's content, through the App."""

import json
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import replace
from importlib.util import find_spec

import nibabel as nib
import numpy as np
import pandas as pd
import phantom
import pytest

from kalmotion import correct_bold
from kalmotion.cli.main import main
from kalmotion.core.errors import InputError
from kalmotion.steps.bold import reconstruct_bold, track_slices

ASL = "sub-01/perf/sub-01_asl.nii.gz"
CBV = "sub-01/func/sub-01_task-x_cbv.nii.gz"
CONTEXT = ["m0scan", *["label", "control"] * 7]


def perfusion(points):
    """The signal that labelling takes away: 1% of the head, in blobs."""
    return 0.01 * phantom.head(points) * (1 + np.sin(points / 14).prod(-1))


@pytest.fixture(scope="module")
def scan():
    return phantom.scan()


def dataset(root):
    root.mkdir(exist_ok=True)
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    return root


def write_context(root, types):
    (root / "sub-01/perf/sub-01_aslcontext.tsv").write_text("\n".join(["volume_type", *types]))


def run_app(root, *flags):
    arguments = [root, root.parent / "out", "participant", "--atlas-template", "none", *flags]
    return main(list(map(str, arguments)))


def test_the_perfusion_signal_of_a_moving_head_survives(tmp_path):
    root, types = dataset(tmp_path / "bids"), np.array(CONTEXT)
    control = phantom.scan(volumes=15, noise=0.5)
    lost = phantom.scan(volumes=15, noise=0, signal=perfusion).data.real
    data = (control.data - lost * (types == "label")) * np.where(types == "m0scan", 3, 1)
    asl = replace(control, data=data.astype(np.float32))
    asl.edited(RepetitionTime=None, RepetitionTimePreparation=2.0).save(root, ASL)
    write_context(root, types)
    assert run_app(root, "--only", "asl") == 0

    folder = tmp_path / "out/sub-01/perf"
    sidecar = json.loads((folder / "sub-01_desc-preproc_asl.json").read_text())
    assert not sidecar.get("Warnings")
    poses = pd.read_table(folder / "sub-01_desc-slicemotion_timeseries.tsv")
    groups = poses.groupby("volume").contrast.first()
    assert groups.nunique() == 3 == groups.groupby(types).first().nunique()
    confounds = pd.read_table(folder / "sub-01_desc-confounds_timeseries.tsv")
    assert confounds.filter(like="non_steady_state").empty
    corrected = nib.load(folder / "sub-01_desc-preproc_asl.nii.gz").get_fdata()
    found = corrected[..., types == "control"].mean(3) - corrected[..., types == "label"].mean(3)
    expected = phantom.image(np.median(control.truth, (0, 1)), signal=perfusion)
    inside = phantom.image() > 700
    found, expected = found[inside], expected[inside]
    assert found.mean() / expected.mean() == pytest.approx(1, abs=0.05)
    assert np.polyfit(expected, found, 1)[0] == pytest.approx(1, abs=0.05)
    assert "The run has 3 contrasts" in (tmp_path / "out/sub-01.html").read_text()


def test_a_vaso_pair_shares_no_output_and_only_bold_keeps_its_meaning(scan, tmp_path):
    root, short = dataset(tmp_path / "bids"), replace(scan, data=scan.data[..., :3])
    short.save(root)
    short.save(root, CBV)
    assert run_app(root, "--only", "bold", "--no-report") == 0
    folder = tmp_path / "out/sub-01/func"
    first = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert not list(folder.glob("*cbv*"))
    assert run_app(root, "--only", "cbv", "--no-report") == 0
    assert first == {path: path.stat().st_mtime_ns for path in first}
    assert (folder / "sub-01_task-x_desc-preproc_cbv.nii.gz").exists()
    assert (folder / "sub-01_task-x_desc-cbvConfounds_timeseries.tsv").exists()


@pytest.mark.parametrize("volumes", [1, 4])
def test_a_file_without_a_series_is_skipped_with_a_notice(scan, tmp_path, capsys, volumes):
    root = dataset(tmp_path / "bids")
    replace(scan, data=scan.data[..., :volumes]).save(root, ASL)
    write_context(root, ["deltam"] * volumes)
    assert run_app(root, "--no-report") == 0
    assert "sub-01_asl.nii.gz is skipped" in "".join(capsys.readouterr())
    assert not list(tmp_path.glob("out/sub-01/perf/*"))


@pytest.mark.parametrize(
    ("types", "cause"), [(["label"] * 5, "5 rows for 12 volumes"), (["tag"] * 12, "'tag'")]
)
def test_a_wrong_aslcontext_is_refused(scan, tmp_path, types, cause):
    path = scan.save(tmp_path, ASL)
    write_context(tmp_path, types)
    with pytest.raises(InputError, match=f"aslcontext.tsv has .*{cause}"):
        track_slices(path, out_dir=tmp_path)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, "phase image"),
        ({"ComplexImageComponent": "Imaginary"}, "imaginary part"),
        ({"ImageType": "DERIVED\\PRIMARY\\ADC"}, "derived map"),
        ({"Units": "rad"}, "phase image"),
    ],
)
def test_a_sidecar_that_says_no_magnitude_is_believed(scan, tmp_path, keys, cause):
    with pytest.raises(InputError, match=f"task-x_bold.json .*{cause}"):
        track_slices(scan.edited(**keys).save(tmp_path), out_dir=tmp_path)


def test_faults_reach_the_log_the_sidecar_and_the_report(scan, tmp_path, capsys):
    root, data = dataset(tmp_path / "bids"), scan.data.copy()
    data[:, :, 9, 1] = 0
    replace(scan, data=data).edited(SliceTiming=sorted(scan.sidecar["SliceTiming"])).save(root)
    assert run_app(root) == 0
    sidecar = next(tmp_path.glob("out/sub-01/func/*preproc_bold.json")).read_text()
    page = (tmp_path / "out/sub-01.html").read_text()
    for text in ("".join(capsys.readouterr()), sidecar, page):
        assert "SliceTiming does not fit the images" in text
        assert "slice 9 of volume 1" in text
    assert "Slice order" in page


def test_a_correction_that_adds_noise_says_so(scan, tmp_path):
    poses = track_slices(scan.save(tmp_path / "moving"), out_dir=tmp_path).pose_file
    still = phantom.scan(lambda times: np.zeros((len(times), 6))).save(tmp_path)
    corrected = reconstruct_bold(still, poses, out_dir=tmp_path / "out").corrected_file
    (warning,) = phantom.sidecar_of(corrected)["Warnings"]
    assert "noisier than the raw one, most of all in volumes" in warning


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two ASL runs that share an M0 scan which lies elsewhere, a map of differences, and VASO."""
    root = dataset(tmp_path_factory.mktemp("perfusion") / "bids")
    short = phantom.scan(volumes=4)
    shared = {
        "MagneticFieldStrength": 3,
        "MRAcquisitionType": "2D",
        "EchoTime": 0.01,
        "RepetitionTimePreparation": 2.0,
        "SliceTiming": short.sidecar["SliceTiming"],
    }
    labelling = {
        "ArterialSpinLabelingType": "PCASL",
        "PostLabelingDelay": 1.0,
        "LabelingDuration": 1.0,
        "BackgroundSuppression": False,
        "M0Type": "Separate",
        "TotalAcquiredPairs": 2,
    }
    (root / "asl.json").write_text(json.dumps(shared | labelling))
    for name, types in {
        "run-1": CONTEXT[1:5],
        "run-2": CONTEXT[1:5],
        "acq-d": ["deltam"] * 4,
    }.items():
        own = {"M0Type": "Absent"} if name == "acq-d" else None
        replace(short, sidecar=own).save(root, f"sub-01/perf/sub-01_{name}_asl.nii.gz")
        (root / f"sub-01/perf/sub-01_{name}_aslcontext.tsv").write_text(
            "\n".join(["volume_type", *types, ""])
        )
    poses = phantom.rigid([[0, 3, 0, 0, 0, np.radians(2)], [2, 0, 2, 0.03, 0, 0]])
    m0 = np.stack([3 * phantom.image(pose) for pose in poses], 3).astype(np.float32)
    served = [f"bids::sub-01/perf/sub-01_run-{n}_asl.nii.gz" for n in (1, 2)]
    m0 = replace(short, data=m0, sidecar=shared | {"IntendedFor": served})
    m0.save(root, "sub-01/perf/sub-01_m0scan.nii.gz")
    short.save(root)
    short.save(root, CBV.replace("_cbv", "_acq-vaso_cbv"))
    flags = "--slice-time-ref", "middle", "--raw-out", root.parent / "raw", "--no-report"
    assert run_app(root, *flags, "--nprocs", 1) == 0
    return root.parent


def test_each_volume_of_a_separate_m0_scan_is_aligned_with_each_series(study, tmp_path):
    inside = phantom.image() > 300
    direct = correct_bold(study / "bids/sub-01/perf/sub-01_run-1_asl.nii.gz", tmp_path)
    for path in (*direct.aligned_m0_files, study / "raw/sub-01/perf/sub-01_run-2_m0scan.nii.gz"):
        errors = nib.load(path).get_fdata()[inside] / 3 - phantom.image()[inside, None]
        assert errors.shape[1] == 2 and errors.std(0).max() < 5  # over 50 as acquired
    assert len(direct.aligned_m0_files) == 1
    assert phantom.sidecar_of(path)["IntendedFor"] == "bids::sub-01/perf/sub-01_run-2_asl.nii.gz"


def test_asl_is_never_shifted_in_time_and_maps_are_linked(study):
    asl = phantom.sidecar_of(study / "raw/sub-01/perf/sub-01_run-1_asl.nii.gz")
    assert len(asl["SliceTiming"]) == 20 and not asl["SliceTimingCorrected"]
    assert "never shifted" in " ".join(asl["Warnings"])
    assert phantom.sidecar_of(study / "raw" / phantom.NAME)["SliceTimingCorrected"]
    maps = "sub-01/perf/sub-01_acq-d_asl.nii.gz"
    assert (study / "raw" / maps).resolve() == study / "bids" / maps


@pytest.mark.parametrize("folder", ["out", "raw"])
def test_perfusion_outputs_pass_the_bids_validator(study, folder):
    validator = shutil.which("bids-validator-deno", path=sysconfig.get_path("scripts"))
    if not validator:
        pytest.skip("bids-validator-deno is not installed")
    done = subprocess.run([validator, "--format", "json", study / folder], capture_output=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []


def test_fmriprep_finds_only_the_bold_runs_transform_and_reference(study, one_template):
    # In a process of its own, as importing fMRIPrep changes how others are started.
    if not find_spec("fmriprep"):
        pytest.skip("fMRIPrep is not installed")
    script = f"""
from pathlib import Path
from fmriprep.utils.bids import collect_derivatives, extract_entities
found = collect_derivatives(Path("out"), extract_entities(["/bids/{phantom.NAME}"]))
print(Path(found["hmc_boldref"]).name, Path(found["transforms"]["hmc"]).name)
"""
    assert subprocess.check_output(
        [sys.executable, "-c", script], cwd=study, text=True
    ).split() == [
        "sub-01_task-x_desc-hmc_boldref.nii.gz",
        "sub-01_task-x_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt",
    ]
