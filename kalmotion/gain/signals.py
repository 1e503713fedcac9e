"""Time courses that are known not to be in a run: sham tasks, and resting fluctuations."""

import numpy as np

from kalmotion.bold.qc.task import timing
from kalmotion.core.arrays import Array

_BLOCK_S = 10.0, 30.0  # the range of block lengths
_EVENT_S, _GAP_S = 2.0, (2.0, 14.0)
_MOVING = 0.2  # the share of volumes that count as movements
REST_BAND_HZ = 0.01, 0.08


def sham_tasks(times: Array, count: int, rng: np.random.Generator) -> Array:
    """(volumes, count) BOLD responses at `times` [s], to blocks and to jittered events in turn.

    Each varies as much as a switch between 0 and 1, so that their effects can be compared.
    """
    tasks = []
    shortened = min(1, np.ptp(times) / (3 * _BLOCK_S[1]))  # so that a brief run holds three blocks
    for index in range(count):
        is_blocked = index % 2 == 0
        length_s = shortened * rng.uniform(*_BLOCK_S) if is_blocked else _EVENT_S
        events = int(np.ptp(times) / _EVENT_S) + 1  # more than fit
        gaps = np.full(events, length_s) if is_blocked else rng.uniform(*_GAP_S, events)
        onsets = times[0] + np.cumsum(length_s + gaps) - rng.uniform(2, 4) * length_s
        tasks.append(_response(onsets[onsets < times[-1]], length_s, times))
    return np.column_stack(tasks)


def moving_task(times: Array, displacement: Array) -> Array:
    """(volumes,) the response to a task with an event at each of the head's largest movements.

    `displacement` is (volumes,), from each volume's predecessor.
    """
    step_s = float(np.median(np.diff(times)))
    largest = np.argsort(displacement, kind="stable")[-round(_MOVING * len(times)) :]
    return _response(times[largest] - step_s, step_s, times)


def fluctuations(times: Array, count: int, rng: np.random.Generator) -> Array:
    """(volumes, count) independent courses in the band of resting BOLD, with an SD of 1."""
    hertz, phases = rng.uniform(*REST_BAND_HZ, (50, count)), rng.uniform(0, 1, (50, count))
    courses = np.cos(2 * np.pi * (times[:, None, None] * hertz + phases)).sum(1)
    return np.asarray((courses - courses.mean(0)) / courses.std(0))


def _response(onsets: Array, length_s: float, times: Array) -> Array:
    edges = np.interp(np.arange(len(times) + 1) - 0.5, np.arange(len(times)), times)
    ones = np.ones(len(onsets))
    response = timing(onsets, length_s * ones, ones, edges).response
    return np.asarray((response - response.mean()) / (2 * response.std()))
