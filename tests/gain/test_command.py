"""``kalmotion-gain`` on simulated runs, with the real niimath."""

import contextlib
import io
import json

import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread
from study import head, new_dataset, read_json, sidecar

from kalmotion.cli.gain import main
from kalmotion.core.poses import to_matrices
from kalmotion.gain import planting, tools
from kalmotion.gain.sampling import SeriesReader, always_in_view
from kalmotion.io.images.nifti import read_header, write_image
from kalmotion.simulate.bold import write_run
from kalmotion.simulate.epi import Protocol, Scanner
from kalmotion.simulate.movement import movement

PROTOCOL = Protocol((26, 30, 22), (7.0, 7.0, 7.0), volumes=44)


def run_of(root, subject, entities=""):
    return root / f"sub-{subject}/func/sub-{subject}_task-x{entities}_bold.nii.gz"


def write_noise(path, volumes=44):
    values = np.random.default_rng(0).uniform(90, 110, (12, 12, 6, volumes))
    write_image(path, values, np.diag([3.0, 3, 3, 1]), step_s=2)
    return path


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """A still head, a nodding one and a run that is too short, compared in one call."""
    root = new_dataset(tmp_path_factory.mktemp("our study"))
    for style in ("still", "nodding"):
        write_run(run_of(root, style), Scanner(head(), PROTOCOL), movement(style, 88, 1))
    trials = "".join(f"{4 * trial}\t1\ttrial{trial}\n" for trial in range(20))
    events = run_of(root, "nodding").with_name("sub-nodding_task-x_events.tsv")
    events.write_text(f"onset\tduration\ttrial_type\n{trials}")
    write_noise(run_of(root, "short", "_echo-1"), 12)
    write_noise(run_of(root, "short", "_echo-2"), 12)
    before = {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}
    out, printed = tmp_path_factory.mktemp("gain"), io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main([str(root), str(out)])
    assert {path: path.read_bytes() for path in root.rglob("*") if path.is_file()} == before
    return status, " ".join(printed.getvalue().split()), out, root


def test_a_still_head_is_plainly_told_that_it_gains_nothing(compared):
    _, printed, out, _ = compared
    scores = read_json(out / "sub-still_task-x_gain.json")
    assert scores["Summary"].startswith("On this run kalmotion gains nothing")
    assert scores["Summary"] in printed
    for tool in ("advised", "volumewise"):
        assert scores["Detection"][tool]["kept"] == pytest.approx(1, abs=0.05)


def test_a_head_that_never_rests_gains(compared):
    scores = read_json(compared[2] / "sub-nodding_task-x_gain.json")
    assert scores["Detection"]["verdict"] == scores["Connectivity"]["verdict"] == "gain"
    ours, theirs = (scores["TaskLockedMotion"][tool] for tool in ("advised", "volumewise"))
    assert ours["hits_pct"] > theirs["hits_pct"] > 0 and ours["false_pct"] < 1
    assert "FormatVersion" in scores
    assert any("20 conditions, which are modelled as one" in text for text in scores["Warnings"])


def test_the_result_of_another_file_is_not_replaced(compared, tmp_path, capsys):
    assert main([str(write_noise(run_of(tmp_path, "still"))), str(compared[2])]) == 1
    assert "sub-still_task-x_gain.json was not made from" in capsys.readouterr().err


def test_the_picture_is_blue_only_where_there_is_a_gain(compared):
    def blue(subject):
        picture = imread(compared[2] / f"sub-{subject}_task-x_gain.png")
        maps = picture[250:440, :-100]
        return np.mean(maps[..., 2] - maps[..., 0] > 0.25)

    assert blue("nodding") > 0.1 > 0.01 > blue("still")


def test_a_run_that_cannot_be_scored_is_named_and_leaves_nothing(compared):
    status, printed, out, _ = compared
    assert status == 1
    assert "sub-short_task-x_echo-1_bold.nii.gz has 12 usable volumes over 22 s" in printed
    assert "2 of 3 runs compared. Task effects: a gain in 1, none in" in printed
    assert len(list(out.iterdir())) == 4


def test_wrong_calls_are_refused_before_any_work(tmp_path, capsys):
    one, other = (write_noise(tmp_path / folder / "run.nii.gz") for folder in "ab")
    out = tmp_path / "out"
    calls = {
        "does not exist": [tmp_path / "absent.nii", out],
        "has no sub-*/func": [tmp_path / "a", out],
        "give OUT_DIR after the runs": [one, other],
        "would have one name": [one, other, out],
        "the slice timing is 'sideways'": [one, out, "--slice-timing", "sideways"],
    }
    for words, arguments in calls.items():
        assert main([str(each) for each in arguments]) == 2
        assert words in capsys.readouterr().err
    assert not out.exists()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sub-01_asl.nii", "is not the magnitude of a BOLD run"),
        ("sub-01_task-x_desc-preproc_bold.nii", "has been corrected already"),
    ],
)
def test_what_is_no_raw_bold_run_is_refused(name, cause, tmp_path, capsys):
    assert main([str(write_noise(tmp_path / name)), str(tmp_path / "out")]) == 1
    assert cause in capsys.readouterr().err


def test_a_series_with_no_noise_is_refused(tmp_path, capsys):
    path = write_image(tmp_path / "run.nii", np.ones((12, 12, 6, 44)), np.eye(4), step_s=2)
    assert main([str(path), str(tmp_path / "out")]) == 1
    assert "repeats one image" in capsys.readouterr().err


def test_a_mask_of_ones_own_says_what_is_scored(compared, tmp_path, capsys):
    (raw,) = compared[3].rglob("sub-still_*.nii.gz")
    mask = np.zeros(PROTOCOL.shape, bool)
    mask[9:17, 10:20, 7:15] = True
    mask_file = write_image(tmp_path / "mask.nii", mask, read_header(raw))
    assert main([str(raw), str(tmp_path), "--mask", str(mask_file)]) == 1
    assert "only 640 voxels of brain" in capsys.readouterr().err


def test_a_copy_holds_the_planted_signal_and_the_inherited_metadata(bids, tmp_path):
    raw = write_noise(run_of(bids, "01"))
    (bids / "task-x_bold.json").write_text(json.dumps({"RepetitionTime": 2.5}))
    header, rng = read_header(raw), np.random.default_rng(0)
    tasks = rng.normal(size=(44, 3))
    planted = planting.patches(np.ones((12, 12, 6), bool), header.affine, tasks, rng)
    copy = planting.write_copy(header, tmp_path / "copy", planted)
    change = 100 * (nib.load(copy).get_fdata() / nib.load(raw).get_fdata() - 1)
    centres = planted.heights == 1
    np.testing.assert_allclose(change[centres].T, 2 * tasks[:, planted.regions[centres]], atol=1e-4)
    assert centres.sum() == 3 and np.median(np.abs(change)) < 0.01
    assert read_json(sidecar(copy)) == {"RepetitionTime": 2.5}


def test_the_volume_wise_tool_gets_a_typical_reference_and_its_lost_voxels_are_left_out(tmp_path):
    def move(times):
        """Up by 5 mm through the first volume, and turned by 0.02 rad through the last."""
        times = np.asarray(times)
        parameters = np.zeros((*times.shape, 6))
        parameters[..., 2], parameters[..., 5] = 5 * (times < 2), 0.02 * (times >= 10)
        return to_matrices(parameters, head().centre)

    raw = tmp_path / "run.nii"
    write_run(raw, Scanner(head(), Protocol((36, 44, 22), (5.0, 5.0, 5.0), 6)), move)
    reference = tools.typical_volume(read_header(raw))
    assert reference in (2, 3, 4)
    corrected, poses = tools.by_volume(raw, reference)
    assert corrected.displacement[1] == pytest.approx(5, abs=1)
    assert corrected.displacement[5] == pytest.approx(50 * 0.02, abs=0.3)

    seen, series = always_in_view(poses, read_header(raw)), nib.load(corrected.file).get_fdata()
    middle = np.s_[10:26, 12:32]
    assert series[middle][..., -1, 0].mean() < 0.1 * series[middle][..., -1, 1].mean()
    assert not seen[..., -1].any() and seen[middle][..., 1:-2].all()
    (level,) = SeriesReader(seen, np.ones(6, bool)).smoothed(
        [np.where(seen, 7, 99).astype("f4")], seen
    )
    np.testing.assert_allclose(level, 7, rtol=1e-5)
