"""How good a study's result is under one analysis: detection, false activation, connectivity."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import stats

from kalmotion.core.arrays import Array, Indices
from kalmotion.core.robust import robust_sd
from kalmotion.gain.fitting import Analysis, WeightedFit

P = 0.001  # two-sided, at which a voxel counts as active
VALID_PCT, TOLERABLE_PCT = 1.0, 2.0  # of false voxels at that level
_NOMINAL = 0.05


class Detection(NamedTuple):
    """How small a task effect an analysis can find."""

    analysis: str
    smallest_pct: float  # the effect that the median voxel finds half of the time, at `P`
    kept: float  # the share of a planted effect that the analysis recovers
    sham_p05_pct: float  # of the tests of sham tasks, those that pass at p < 0.05


class Activation(NamedTuple):
    """The voxels that pass at `P` [percent], of those with no response and of those with one."""

    analysis: str
    false_pct: float
    hits_pct: float


class CorrelationError(NamedTuple):
    """The RMS of the correlations that were found, less those that were planted."""

    analysis: str
    error: float


Score = TypeVar("Score", Detection, Activation, CorrelationError)


@dataclass(frozen=True)
class Scores(Generic[Score]):
    """Both tools on one measure. A best analysis is chosen afterwards, as no real study can."""

    advised: Score  # kalmotion, with the one model that it advises
    best: Score  # kalmotion, with its best analysis
    volumewise: Score  # the volume-wise tool, with its best


class Responses(NamedTuple):
    """Planted responses at some points."""

    tasks: Array  # (volumes, patches)
    patch: Indices  # (points,) the patch of each point
    expected: Array  # (volumes, points) what a perfect tool would leave of them [percent]
    found: Array  # (volumes, points) the corrected copy less the corrected run [percent]


def detection(analysis: Analysis, values: Array, shams: Array, planted: Responses) -> Detection:
    """Set what is kept of `planted` responses against the effects of tasks that never ran.

    `values` is (volumes, points) of the run with nothing planted, and `shams` is (volumes, tasks).
    The spread of their effects is the true error of an effect, whatever the noise model makes of
    it. A tool that steadies a series by removing signal gains nothing, as it keeps less.
    """
    fit = WeightedFit(analysis, values)
    own = planted.patch, np.arange(len(planted.patch))
    expected = fit.effects(planted.tasks, planted.expected)[own]
    kept = float(fit.effects(planted.tasks, planted.found)[own] @ expected / (expected @ expected))
    effects = fit.effects(shams, values)
    false = np.abs(effects) > fit.thresholds(shams, values, _NOMINAL)
    smallest = np.median(smallest_effects(effects, kept))
    return Detection(analysis.name, float(smallest), kept, 100 * float(false.mean()))


def smallest_effects(sham_effects: Array, kept: float) -> Array:
    """(points,) the effect that each point finds half of the time at `P`, in a typical task.

    The SD of the (tasks, points) `sham_effects` is taken from their median size, so that the few
    tasks that happen to follow the head's motion do not decide it.
    """
    sd = robust_sd(sham_effects, 0)
    return np.asarray(stats.norm.isf(P / 2) * sd / kept if kept > 0 else sd + np.inf)


def activation(analysis: Analysis, task: Array, inactive: Array, active: Array) -> Activation:
    """Test a (volumes,) `task` on (volumes, points) values that lack its response, and have it."""
    fit, tasks = WeightedFit(analysis, inactive), task[:, None]
    false = np.abs(fit.effects(tasks, inactive)) > fit.thresholds(tasks, inactive, P)
    hits = fit.effects(tasks, active) > fit.thresholds(tasks, active, P)
    return Activation(analysis.name, 100 * float(false.mean()), 100 * float(hits.mean()))


def most_sensitive(found: list[Activation], rivals_false_pct: float = 0) -> Activation:
    """The valid analysis that finds most, or else the one that is nearest to being valid.

    It may have as many false voxels as its rival, as long as those are tolerable.
    """
    limit = min(max(rivals_false_pct, VALID_PCT), TOLERABLE_PCT)
    return min(found, key=lambda each: (max(each.false_pct, limit), -each.hits_pct, each.false_pct))


def connectivity(analysis: Analysis, values: Array, planted: Array) -> CorrelationError:
    """Compare the correlations of (volumes, regions) `values` with (regions, regions) `planted`."""
    pairs = np.triu_indices(len(planted), 1)
    differences = (correlations(analysis, values) - planted)[pairs]
    return CorrelationError(analysis.name, float(np.sqrt((differences**2).mean())))


def correlations(analysis: Analysis, values: Array) -> Array:
    """(regions, regions) weighted correlations of what `analysis` leaves of `values`."""
    left = WeightedFit(analysis).residuals(values)
    left /= np.linalg.norm(left, axis=0).clip(1e-12)
    return np.asarray(left.T @ left)
