"""The scorer, against closed forms and against nilearn's fit."""

import numpy as np
import pytest
from nilearn.glm import OLSModel
from scipy import signal, stats

from kalmotion.gain import scores, signals
from kalmotion.gain.fitting import Analysis, WeightedFit
from kalmotion.gain.scores import Activation, Responses

TIMES = np.arange(120) * 2.0
PLAIN = Analysis("plain", np.ones((120, 1)), np.ones(120))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def responses(rng, kept=1.0):
    tasks = signals.sham_tasks(TIMES, 4, rng)
    return Responses(tasks, np.arange(4), tasks, kept * tasks)


def test_effects_and_tests_are_those_of_nilearn(rng):
    values = signal.lfilter([1], [1, -0.4], rng.normal(size=(120, 3000)), axis=0)
    weights = rng.uniform(0.5, 1, 120) * (np.arange(120) > 4)
    nuisance = np.c_[np.ones(120), rng.normal(size=(120, 3))]
    task = signals.sham_tasks(TIMES, 1, rng)
    fit = WeightedFit(Analysis("", np.c_[nuisance, 2 * nuisance[:, 1]], weights), values)
    assert fit.rho == pytest.approx(0.4, abs=0.03)

    # Generalised least squares, with the covariance of weighted AR(1) noise written out.
    roots, lags = np.sqrt(weights[5:]), np.abs(np.subtract.outer(*[np.arange(115)] * 2))
    factor = np.linalg.cholesky(fit.rho**lags / np.outer(roots, roots))
    design, data = (np.linalg.solve(factor, x[5:]) for x in (np.c_[task, nuisance], values))
    theirs = OLSModel(design).fit(data)
    effects = fit.effects(task, values)[0]
    np.testing.assert_allclose(effects, theirs.theta[0], atol=1e-9)
    passes = np.abs(theirs.t(0)) > stats.t.isf(0.025, 115 - 5)
    assert 100 < passes.sum() < 200
    assert np.array_equal(np.abs(effects) > fit.thresholds(task, values, 0.05)[0], passes)


def test_in_white_noise_the_smallest_effect_is_that_of_the_textbook(rng):
    noise, shams = rng.normal(0, 0.7, (120, 2000)), signals.sham_tasks(TIMES, 200, rng)
    found = scores.detection(PLAIN, noise, shams, responses(rng))
    standard_error = 0.7 / (0.5 * np.sqrt(120))  # of the difference between two halves of the run
    assert found.smallest_pct == pytest.approx(3.2905 * standard_error, rel=0.02)
    assert found.sham_p05_pct == pytest.approx(5, abs=0.4)
    assert found.kept == pytest.approx(1)


def test_a_tool_that_removes_signal_along_with_noise_gains_nothing(rng):
    noise, shams = rng.normal(size=(120, 300)), signals.sham_tasks(TIMES, 40, rng)
    whole, halved = (
        scores.detection(PLAIN, kept * noise, shams, responses(rng, kept)) for kept in (1, 0.5)
    )
    assert halved.kept == pytest.approx(0.5)
    assert halved.smallest_pct == pytest.approx(whole.smallest_pct)


def test_false_voxels_and_hits_follow_the_t_distribution(rng):
    task = signals.sham_tasks(TIMES, 1, rng)[:, 0]
    noise = rng.normal(size=(120, 40_000))
    found = scores.activation(PLAIN, task, noise, noise[:, :5000] + 0.6 * task[:, None])
    power = stats.nct.sf(stats.t.isf(0.0005, 118), 118, 0.6 * np.linalg.norm(task))
    # Three binomial SDs of each count.
    assert found.false_pct == pytest.approx(0.1, abs=0.05)
    assert found.hits_pct == pytest.approx(100 * power, abs=2.2)
    deactivated = scores.activation(PLAIN, task, noise[:, :50], noise[:, :50] - 9 * task[:, None])
    assert deactivated.hits_pct == 0


def test_the_best_test_of_a_task_is_the_most_sensitive_valid_one():
    careless, valid = Activation("a", 9, 100), Activation("b", 0.9, 80)
    assert scores.most_sensitive([careless, valid, Activation("c", 0.1, 60)]) == valid
    assert scores.most_sensitive([careless, Activation("d", 3, 50)]).analysis == "d"
    liberal = Activation("e", 1.4, 95)
    assert scores.most_sensitive([careless, liberal, valid]) == valid
    assert scores.most_sensitive([careless, liberal, valid], rivals_false_pct=1.5) == liberal
    assert scores.most_sensitive([careless, liberal, valid], rivals_false_pct=20) == liberal


def test_an_artefact_that_all_regions_share_is_an_error_until_it_is_modelled(rng):
    artefact, *own = np.linalg.qr(np.c_[np.ones(120), rng.normal(size=(120, 11))])[0].T[1:]
    values = np.transpose(own) + 0.5 * artefact[:, None]
    assert scores.connectivity(PLAIN, values, np.eye(10)).error == pytest.approx(0.25 / 1.25)
    modelled = scores.connectivity(PLAIN.adding(artefact), values, np.eye(10))
    assert modelled.error == pytest.approx(0, abs=1e-9)


def test_the_moving_task_responds_to_the_intervals_in_which_the_head_moved():
    displacement = np.zeros(120)
    displacement[40:64] = 1
    task = signals.moving_task(TIMES, displacement)
    delay_s = np.average(TIMES, weights=task - task[0]) - (TIMES[39] + TIMES[63]) / 2
    assert np.ptp(task[:39]) == 0
    assert delay_s == pytest.approx((6 - 16 / 6) / (5 / 6), abs=0.1)  # the double gamma's mean


@pytest.mark.parametrize("step_s", [0.4, 2.0, 5.0])
def test_sham_tasks_vary_alike_and_differ_even_in_the_shortest_run(step_s, rng):
    tasks = signals.sham_tasks(np.arange(max(30, 31 / step_s)) * step_s, 100, rng)
    np.testing.assert_allclose(tasks.std(0), 0.5)
    assert np.median(np.abs(np.corrcoef(tasks.T))) < 0.3
