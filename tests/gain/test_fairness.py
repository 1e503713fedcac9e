"""The volume-wise tool gets every analysis that could help it, and doubtful figures say so."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from kalmotion import InputError
from kalmotion.analysis import Regressors
from kalmotion.gain import analyses, scores, signals, suitability
from kalmotion.gain.scores import Responses
from kalmotion.gain.tools import Corrected

TIMES = np.arange(100) * 2.0
JERK = 50  # the one volume in which the head moves, and which is ruined


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def study(rng):
    """The part of a study that says what its models hold. Its first volume is a dummy scan."""
    parameters = rng.normal(0, [0.01] * 3 + [0.0001] * 3, (100, 6))
    parameters[JERK:, 2] += 2
    usable, weights = np.arange(100) > 0, np.where(np.arange(100) == JERK, 0.01, 1)
    own = rng.normal(size=(100, 8))
    return SimpleNamespace(
        volumewise=Corrected(Path(), parameters),
        kalmotion=Corrected(Path(), parameters, own),
        advice=Regressors(dict(enumerate(own.T)), {}, weights, usable, ~usable, ()),
        drift=np.c_[np.ones(100), TIMES],
        own_task=signals.sham_tasks(TIMES, 1, rng),
        setting=SimpleNamespace(run=SimpleNamespace(header=SimpleNamespace(path="run.nii"))),
    )


@pytest.fixture
def values(rng):
    values = rng.normal(size=(100, 400))
    values[[0, JERK]] *= 30
    return values


def test_both_tools_are_offered_the_same_weights_and_usual_regressors(study, values):
    theirs, ours = (
        {each.name: each for each in analyses.on_offer(study, tool, values)}
        for tool in (study.volumewise, study.kalmotion)
    )
    assert len(theirs) == 4 * 7
    assert all(name.startswith("the advised regressors") for name in ours.keys() ^ theirs.keys())
    assert {each.columns.shape[1] - 3 for each in theirs.values()} == {0, 6, 8, 24}
    weights = {name.rpartition(" and ")[2]: each.weights for name, each in theirs.items()}
    assert np.flatnonzero(weights["censoring at 0.5 mm"] == 0).tolist() == [0, JERK - 1, JERK]
    np.testing.assert_array_equal(weights["precision weights"], analyses.advised(study).weights)
    assert weights["precision weights"][[0, 1, JERK]].tolist() == [0, 1, 0.01]


def test_weights_from_the_residuals_repair_a_run_with_one_ruined_volume(study, values, rng):
    shams = signals.sham_tasks(TIMES, 60, rng)
    planted = Responses(shams[:, :2], np.arange(2), shams[:, :2], shams[:, :2])
    # Drift, the run's own task and its dummy scan must cost nothing.
    values += 0.1 * TIMES[:, None] + 9 * study.own_task
    smallest = {
        each.name: scores.detection(each, values, shams, planted).smallest_pct
        for each in analyses.on_offer(study, study.volumewise, values)
        if each.name.startswith("no motion regressors")
    }
    clean = 3.29 / (0.5 * np.sqrt(98))  # of white noise in the other volumes
    assert smallest["no motion regressors and residual weights"] == pytest.approx(clean, rel=0.1)
    assert smallest["no motion regressors and equal weights"] > 2 * clean


def test_a_model_that_leaves_no_degrees_of_freedom_is_refused(study):
    study.advice = replace(study.advice, usable=np.arange(100) < 20)
    with pytest.raises(InputError, match="too few usable volumes for the 11 terms"):
        analyses.advised(study)


def test_a_head_that_moves_with_its_own_task_gets_a_warning(rng):
    own, other = signals.sham_tasks(TIMES, 2, rng).T
    assert suitability.check_overlap(own + 0.8 * other, own[:, None])
    assert not suitability.check_overlap(other, own[:, None])
    assert not suitability.check_overlap(other, np.zeros((100, 0)))


def test_signal_that_both_tools_lose_gets_a_warning():
    assert suitability.check_kept(0.66, 0.69) and not suitability.check_kept(0.66, 0.95)
