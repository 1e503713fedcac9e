"""How closely a head's motion follows a task, and what it costs to model that motion."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array

FOLLOWS = 0.5  # correlation from which motion is said to follow a condition
_REACTION_S = 1.0  # after an event, in which a move still belongs to it
_STEP_S = 0.05
_RESPONSE_S = 32.0
_SHORTEST_S = 0.1  # that an event lasts
_OWN = 0.1  # of a condition's variance, below which the other conditions all but define it
_NOTHING = 1e-9  # of a column's squared length; less is rounding


class Timing(NamedTuple):
    """A condition in each volume, in arbitrary units.

    Attributes
    ----------
    active
        (volumes,) how much of the volume falls in its events, or just after them.
    response
        (volumes,) its BOLD response, by the canonical double gamma function.
    """

    active: Array
    response: Array


def timing(onsets: Array, durations: Array, amplitudes: Array, edges: Array) -> Timing:
    """That of (events,) `onsets` and `durations` in volumes between (volumes + 1,) `edges` [s]."""
    lags = np.arange(0, _RESPONSE_S, _STEP_S)
    shape = np.exp(-lags) * (lags**5 / math.factorial(5) - lags**15 / math.factorial(15) / 6)
    step_response = np.cumsum(shape) / shape.sum()
    middles = (edges[1:] + edges[:-1]) / 2
    active, response = np.zeros((2, len(middles)))
    amplitudes = amplitudes / (np.abs(amplitudes).max(initial=0) or 1)
    for onset, duration, amplitude in zip(onsets, durations, amplitudes, strict=True):
        active += amplitude * np.diff(np.clip(edges - onset, 0, duration + _REACTION_S))
        ends = onset, onset + max(duration, _SHORTEST_S)
        rise, fall = (np.interp(middles - end, lags, step_response) for end in ends)
        response += amplitude * (rise - fall)
    return Timing(active / np.diff(edges), response)


def correlations(active: Array, motion: Array, drift: Array) -> Array:
    """(conditions, measures) partial correlations, given the drift and the other conditions.

    The arguments are (volumes, conditions), (volumes, measures) and (volumes, terms), the last with
    a constant. The result is NaN for a condition that does not vary, and 0 for such a measure.
    """
    found = np.full((active.shape[1], motion.shape[1]), np.nan)
    for index, (own, rest) in enumerate(_each_condition(active, drift)):
        if own.any():
            left = _unexplained(motion, rest)
            lengths = np.linalg.norm(own) * np.linalg.norm(left, axis=0)
            found[index] = own @ left / np.where(lengths > 0, lengths, 1)
    return found


def inflations(responses: Array, regressors: Array, drift: Array, weights: Array) -> Array:
    """(conditions,) the factor by which `regressors` raise the variance of each estimated effect.

    The fit is weighted by (volumes,) `weights` with and without them, and its noise is taken to be
    white. The other arguments are (volumes, columns). The factor is infinite for an effect that
    cannot be estimated at all.
    """
    responses, regressors, drift = (
        np.sqrt(weights)[:, None] * columns for columns in (responses, regressors, drift)
    )
    found = np.full(responses.shape[1], np.inf)
    for index, (own, rest) in enumerate(_each_condition(responses, drift)):
        if (left := _unexplained(own, np.c_[rest, regressors])).any():
            found[index] = own @ own / (left @ left)
    return found


def _each_condition(conditions: Array, drift: Array) -> Iterable[tuple[Array, Array]]:
    """Each column less what the rest of the model explains of it, and that rest.

    Where the conditions leave no baseline, each is set against all the others together.
    """
    for index, column in enumerate(conditions.T):
        rest = np.c_[drift, np.delete(conditions, index, 1)]
        alone, own = _unexplained(column, drift), _unexplained(column, rest)
        yield (own, rest) if own @ own > _OWN * alone @ alone else (alone, drift)


def _unexplained(columns: Array, model: Array) -> Array:
    """What least squares on (volumes, terms) `model` leaves of `columns`; 0 if only rounding."""
    model = model / np.linalg.norm(model, axis=0).clip(np.finfo(float).tiny)
    left = columns - model @ np.linalg.lstsq(model, columns)[0]
    return np.asarray(left * ((left**2).sum(0) > _NOTHING * (columns**2).sum(0)))
