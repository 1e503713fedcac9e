"""A head that moves far and stays there."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from kalmotion import correct_bold
from kalmotion.bold import volume_poses
from kalmotion.bold.qc.advice import ADVISED
from kalmotion.bold.qc.confounds import within_volume_motion
from kalmotion.bold.qc.usable import CHECK_BELOW, POOR_BELOW
from kalmotion.bold.tracking.positions import Positions, changes_in_words
from kalmotion.bold.tracking.stages import STAGES
from kalmotion.core.poses import to_matrices
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.quality import read_quality
from kalmotion.simulate.epi import Artefacts

DISTORTING = Artefacts(receive=0.6, distortion_mm=0.5, signal_loss=0.04)
TIMES = np.arange(40 * 20).reshape(40, 20) / 10


def turn_and_slow_nod(times):
    """10° about x and 15° about z, half done at 12.9 s, on top of a nod of 1° every 9 s."""
    turn = np.multiply.outer(np.clip((times - 12.5) / 0.8, 0, 1), [0, 0, 0, 10, 0, 15])
    nod = np.multiply.outer(np.sin(0.7 * times), [0, 0, 0, 1, 0, 0])
    return to_matrices(np.radians(turn + nod), [0, -20, 10])


def within(track):
    return within_volume_motion(track, volume_poses(track), 50)[0]


@pytest.fixture(scope="module")
def run(simulate):
    return simulate(turn_and_slow_nod, DISTORTING)


@pytest.fixture(scope="module")
def track(run):
    return run.track()


def test_distortion_is_no_motion_within_volumes_and_a_slow_nod_still_is(run, track):
    lesser = run.track(stages=STAGES._replace(positions=None))
    own, other = (np.abs(within(each) - within(run.truth)).mean() for each in (track, lesser))
    assert own < 0.5 * other
    assert run.errors(track).mean() < run.errors(lesser).mean()
    assert within(track)[8:] == pytest.approx(within(run.truth)[8:], abs=0.05)


def test_the_move_is_named_with_its_size_and_time(track):
    (change,) = track.details["PositionChanges"]
    assert change["Volume"] == 6
    assert change["Onset"] == pytest.approx(12.9, abs=0.15)
    assert change["Degrees"] == pytest.approx(18, abs=1)  # the nod adds up to 1°
    (warning,) = track.details["Warnings"]
    assert "at 13 s, in volume 6" in warning
    assert "position01" in warning


def test_a_step_between_positions_is_neither_hidden_nor_repaired(run, track):
    later = track.columns["position"][::24] != track.columns["position"][0]
    patch = np.zeros(run.brain.shape)
    patch[10:26, 14:30, 8:16] = 1
    raised = run.series * (1 + 0.1 * ndimage.gaussian_filter(patch, 1)[..., None] * later)
    models = [run.reconstruction(track, s, repair_outliers=True) for s in (run.series, raised)]
    plain, stepped = (model.series()[16:20, 20:24, 11:13].mean((0, 1, 2)) for model in models)
    assert (stepped / plain)[8:] == pytest.approx(1.1, abs=0.005)
    assert (stepped / plain)[:6] == pytest.approx(1, abs=0.005)
    assert models[0].repaired[8:].mean() < 0.01


def found(course, residuals=0.05):
    """The positions of a head that turns about one axis by `course` [radians]."""
    stack = SimpleNamespace(volumes=40, times=TIMES, steady=np.ones(40, bool))
    states = np.outer(course, np.eye(6)[3])
    return Positions().of(stack, states, np.broadcast_to(residuals, 40)).tolist()


def test_the_position_held_for_longest_is_the_first_and_can_be_returned_to():
    course = np.select([TIMES < 10, TIMES < 30, TIMES < 50], [0.3, 0, -0.2], 0)
    assert found(course) == [1] * 5 + [0] * 10 + [2] * 10 + [0] * 15


@pytest.mark.parametrize(
    ("course", "residuals"),
    [
        (0.15 * np.sin(TIMES / 8), 0.05),
        ((TIMES > 40) * 0.15 * (1 - np.cos(np.pi * TIMES)), 0.05),
        ((np.abs(TIMES - 42) < 2) * 0.3, 0.05),
        ((TIMES >= 40) * 0.05, 0.05),
        ((TIMES >= 40) * 0.3, 0.02),
        ((TIMES >= 60) * 0.1, np.where(TIMES[:, 0] >= 60, 0.3, 0.02)),
    ],
    ids=["slow nod", "nods in step", "glance", "small move", "one template fits", "foreign images"],
)
def test_what_is_no_second_position(course, residuals):
    assert not any(found(course, residuals))


def test_of_many_moves_the_largest_are_named():
    changes = [{"Volume": v, "Onset": 2 * v, "Degrees": v, "Millimetres": 1} for v in (8, 5, 9, 7)]
    assert changes_in_words(changes) == (
        "the head changed position 4 times and stayed there. The largest moves were 8° and 1 mm at "
        "16 s, in volume 8; 9° and 1 mm at 18 s, in volume 9; 7° and 1 mm at 14 s, in volume 7 "
        "(from 0)."
    )


def test_a_real_lasting_turn_is_named_and_can_be_modelled(shared_data, tmp_path):
    (path,) = (shared_data / "bold-lasting-turn").rglob("*_bold.nii.gz")
    result = correct_bold(path, tmp_path)
    sidecar, table = read_sidecar(result.motion_file), pd.read_table(result.confounds_file)
    assert [change["Volume"] for change in sidecar["PositionChanges"]] == [3]
    assert not sidecar["UnexplainedVolumes"]
    assert table.within_volume_displacement.drop(3).max() < 0.15  # 0.6 against one template
    assert table.position01.tolist() == [0, 0, 0, 1, 1, 1]
    assert read_sidecar(result.confounds_file)["AdvisedRegressors"]["task"] == list(ADVISED["task"])
    series, brain = (nib.load(p).get_fdata() for p in (result.corrected_file, result.mask_file))
    before, after = series[brain > 0].T[[1, 5]]
    step = 100 * np.median(np.abs(after - before)) / before.mean()
    assert POOR_BELOW < read_quality(result.quality_file).usable_shares.mean() < CHECK_BELOW
    assert sidecar["PositionStepPercent"] == pytest.approx(step, rel=0.25)
