"""The analyses that are on offer. Both tools get every usual one, and kalmotion also its own."""

from collections.abc import Iterator

import numpy as np

from kalmotion.analysis.noise import residual_weights
from kalmotion.bold.qc.confounds import expanded, named
from kalmotion.core.arrays import Array
from kalmotion.core.errors import InputError
from kalmotion.gain.fitting import Analysis, WeightedFit, thinned
from kalmotion.gain.study import Study
from kalmotion.gain.tools import Corrected

_CENSORING_MM = 0.2, 0.5, 0.9  # the usual limits of framewise displacement
_SATURATION_MM = 1.0


def baseline(study: Study) -> Analysis:
    """What every analysis holds: drift and the run's own task, without the dummy scans."""
    return Analysis("", np.c_[study.drift, study.own_task], study.advice.usable.astype(float))


def advised(study: Study) -> Analysis:
    """The one model that kalmotion advises."""
    columns = np.column_stack([baseline(study).columns, *study.advice.columns.values()])
    analysis = Analysis("the advised model", columns, _precision(study))
    if not analysis.is_feasible:
        raise InputError(
            f"{study.setting.run.header.path} has too few usable volumes for the "
            f"{columns.shape[1]} terms of its model; give a longer run."
        )
    return analysis


def on_offer(study: Study, tool: Corrected, values: Array) -> list[Analysis]:
    """Each set of the `tool`'s motion regressors, with each way of weighting the volumes.

    `values` is (volumes, points) of its series, whose residuals give weights.
    """
    offered = []
    for name, regressors in _regressors(tool):
        plain = baseline(study).adding(regressors)
        if plain.is_feasible:
            offered += [
                Analysis(f"{name} and {words}", plain.columns, weights * plain.weights)
                for words, weights in _weightings(study, tool, plain, values)
            ]
    return [each for each in offered if each.is_feasible]


def _regressors(tool: Corrected) -> Iterator[tuple[str, Array]]:
    six = tool.parameters - tool.parameters.mean(0)
    yield "no motion regressors", six[:, :0]
    yield "6 motion regressors", six
    yield "24 motion regressors", np.nan_to_num([*expanded(named(six)).values()]).T
    # What any tool's user could make in place of the advised model's terms of recent motion.
    recent = tool.displacement / (tool.displacement + _SATURATION_MM)
    yield "6 motion regressors, 2 of displacement", np.c_[six, recent, np.append(0, recent[:-1])]
    if tool.own_regressors is not None:
        yield "the advised regressors", tool.own_regressors


def _weightings(
    study: Study, tool: Corrected, plain: Analysis, values: Array
) -> Iterator[tuple[str, Array]]:
    yield "equal weights", plain.weights
    for limit_mm in _CENSORING_MM:
        moved = tool.displacement > limit_mm
        if moved.any():  # a move lies between a volume and the one before, so both go
            yield f"censoring at {limit_mm} mm", 1.0 * ~(moved | np.append(moved[1:], False))
    # With no margin, and from a model without the task to be tested, these weights also damp the
    # brain's own fluctuations. That is the best that was found for the volume-wise tool.
    used, weights = plain.weights > 0, plain.weights.copy()
    weights[used] = residual_weights(thinned(values)[used], WeightedFit(plain).basis, margin=1)
    yield "residual weights", weights
    yield "squared residual weights", weights**2
    yield "precision weights", _precision(study)


def _precision(study: Study) -> Array:
    weights = study.advice.weights
    return np.asarray(study.advice.usable * (1.0 if weights is None else weights))
