"""Runs of two to four volumes, in which each volume is much of the template."""

from dataclasses import replace

import numpy as np
import pytest

from kalmotion import correct_bold
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.tracking.short_runs import evenest, noise_within
from kalmotion.bold.tracking.stages import STAGES
from kalmotion.core.poses import to_matrices
from kalmotion.io.poses.pose_table import read_track


def nod(start_s):
    """30° through the slices, within a second."""

    def move(times):
        done = (1 - np.cos(np.pi * np.clip(np.asarray(times) - start_s, 0, 1))) / 2
        return to_matrices(np.multiply.outer(done, np.radians([0, 0, 0, 30, 0, 0])), [0, -20, 10])

    return move


@pytest.mark.parametrize("start_s", [0.4, 2.4], ids=["in the first", "in the second"])
def test_a_wide_turn_in_one_of_two_volumes_is_followed(simulate, start_s):
    run = simulate(nod(start_s), volumes=2)
    track, lesser = run.track(), run.track(stages=STAGES._replace(fewest=0))
    assert run.errors(track).mean() < 1 < run.errors(lesser).mean()
    assert track.details["Warnings"] == []


def test_two_volumes_that_no_pose_joins_are_not_taken_for_noise(simulate):
    run = simulate("still", volumes=2)
    series = run.series.copy()
    series[..., 1] = np.roll(series[..., 1], 18, 0)  # wrapped around, with the same histogram
    lesser = run.track(series, stages=STAGES._replace(fewest=0))
    assert not any("does not agree" in warning for warning in lesser.details["Warnings"])
    details = run.track(series).details
    (warning,) = details["Warnings"]
    assert "does not agree with volume" in warning
    assert len(details["UnexplainedVolumes"]) == 1


@pytest.mark.parametrize(("style", "noise"), [("still", 0), ("violent", 0), ("restless", 0.2)])
def test_neither_motion_nor_noise_raises_the_alarm(simulate, style, noise):
    run = simulate(style, volumes=2)
    sd = noise * run.series[run.brain].mean()
    series = np.abs(np.random.default_rng(0).normal(run.series, sd))
    assert run.track(series).details["Warnings"] == []
    if noise:
        stack = Stack(series, run.scanner.acquisition, np.float32(run.brain))
        assert noise_within(stack, 0) * stack.scale == pytest.approx(sd, rel=0.15)


def test_a_foreign_volume_is_not_what_the_others_are_compared_with(simulate):
    run = simulate("still", volumes=2)
    series = run.series[..., [0, 0, 1]]
    series[..., 1] = series[:, :, 12:13, 1]  # as even as can be
    acquisition = replace(run.scanner.acquisition, volume_onsets=2.0 * np.arange(3))
    assert evenest(Stack(series, acquisition)) != 1


def test_a_real_turn_through_sagittal_slices_is_followed(shared_data, tmp_path):
    (path,) = (shared_data / "slice-orders").rglob("*sagint36_bold.nii.gz")
    track = read_track(correct_bold(path, tmp_path).motion_file)
    # The same subject's turns within axial slices, where they are plain to see, are 26° to 36°.
    turn = np.degrees(track.parameters[0, 5] - track.parameters[-10:, 5])
    assert turn.min() > 26 and turn.max() < 36
