"""What tracking could not explain by any motion of a head.

Real motion also leaves misfit, through spin history and distortion. That is no fault of the input,
so each limit here lies beyond what the shaking heads among the real runs reached.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmotion.bold.tracking.short_runs import noise_within
from kalmotion.bold.tracking.slice_order import check_slice_order, order_warnings
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.bold.tracking.target import Target
from kalmotion.core.arrays import Array, Indices
from kalmotion.core.wording import listed

# RMS residuals beyond the run's noise, in units of the brain's brightness. Real runs reached 0.04
# after a small nod and 0.12 in turns of 20°, but 0.21 at rest 25° away, where the coil and the
# distortion differ. With one pose per volume, they reached 0.27.
_AT_REST, _PER_RADIUS, _IN_MOTION, _PER_VOLUME = 0.06, 0.3, 0.18, 0.35
_NOISIEST = 0.2  # RMS residual up to which a run's best volumes are taken to show its noise
_JUMP = 0.07  # brain radii (4 mm) in two steps
_JUMP_S = 0.25  # the longest time that those may take
_CALM = 0.25  # share of a jump that the head may travel in the three steps on either side of it
_FASTEST = 2.5  # radii/s (150 mm/s), which a head reaches only in the midst of other motion


class Comparison(NamedTuple):
    """The (volumes,) RMS `residuals` of a run against a template of one `volume` alone."""

    volume: int
    residuals: Array


def judge(path: Trajectory, target: Target | None, alone: Comparison | None) -> dict[str, Any]:
    """Entries for a sidecar, with ``Warnings``; given its `target`, on the slice order too.

    A short run also needs a comparison with one volume `alone`.
    """
    unexplained = unexplained_volumes(path)
    jumping = jumping_volumes(path)
    details: dict[str, Any] = {}
    warnings = []
    if target is not None:
        details["SliceOrderCheck"] = check = check_slice_order(path, target)
        if warnings := order_warnings(check):  # which accounts for the rest
            unexplained = jumping = np.zeros(0, int)
    warnings += _warnings(unexplained, jumping)
    if alone and not warnings:
        unexplained = disagreeing_volumes(path, alone)
        warnings = [_disagreement(unexplained, alone.volume)] if unexplained.size else []
    return details | {
        "UnexplainedVolumes": unexplained.tolist(),
        "JumpingVolumes": jumping.tolist(),
        "Warnings": warnings,
    }


def unexplained_volumes(path: Trajectory) -> Indices:
    """The volumes whose slices fit the template far worse than their motion accounts for."""
    stack, squares = path.stack, path.residuals**2
    quiet = np.array([np.quantile(squares[stack.members(g)], 0.1) for g in range(stack.groups)])
    excess = np.sqrt(np.maximum(squares - 2 * np.minimum(quiet, _NOISIEST**2)[stack.group], 0))
    steps = np.linalg.norm(np.diff(path.states, axis=0, prepend=path.states[:1]), axis=1)
    travel = steps.reshape(stack.times.shape).sum(1)
    states = path.states.reshape(*stack.times.shape, 6)
    motion = np.maximum(travel, np.r_[0, travel[:-1]]) + np.linalg.norm(states, axis=2).max(1)
    limit = _most_excess(states)
    if np.ptp(states, axis=1).any():
        limit = np.minimum(_AT_REST + _PER_RADIUS * motion, limit)
    return np.flatnonzero((excess > limit) & stack.steady)


def disagreeing_volumes(path: Trajectory, alone: Comparison) -> Indices:
    """The volumes that differ from one `alone` by more than any motion accounts for.

    The run may have no two volumes that agree, so its noise is taken from within that one.
    """
    stack = path.stack
    noise = 2 * noise_within(stack, alone.volume) ** 2
    excess = np.sqrt(np.maximum(alone.residuals**2 - 2 * noise, 0))
    states = path.states.reshape(*stack.times.shape, 6)
    limit = _most_excess(states - states[alone.volume].mean(0))
    alike = stack.steady & (stack.group == stack.group[alone.volume])
    return np.flatnonzero((excess > limit) & alike)


def _most_excess(states: Array) -> Array:
    """(volumes,) the most that motion leaves, at (volumes, excitations, 6) from the template."""
    if not np.ptp(states, axis=1).any():
        return np.full(len(states), _PER_VOLUME)
    away = np.linalg.norm(states, axis=2).mean(1)
    return np.asarray(np.minimum(_IN_MOTION + _PER_RADIUS * away, _PER_VOLUME))


def jumping_volumes(path: Trajectory) -> Indices:
    """The volumes in which the path leaps from rest to rest, and too fast or straight back."""
    states, times, per_volume = path.states, path.times, path.stack.times.shape[1]
    if per_volume < 4:
        return np.zeros(0, int)
    steps = np.linalg.norm(np.diff(states, axis=0), axis=1)
    leaps = states[2:] - states[:-2]
    sizes = np.linalg.norm(leaps, axis=1)
    # Jump k is the two steps from excitation k on, and is placed at the longer of them.
    beside = np.convolve(np.pad(steps, 3), [1, 1, 1, 0, 0, 1, 1, 1], "valid") / 2
    jumps = np.flatnonzero((sizes > _JUMP) & (beside < _CALM * sizes))
    longer = jumps + (steps[jumps + 1] > steps[jumps])
    inside = ((longer + 1) % per_volume > 0) & (times[jumps + 2] - times[jumps] < _JUMP_S)
    found = []
    for jump, step in zip(jumps[inside], longer[inside], strict=True):
        near = jumps[np.abs(jumps - jump) <= per_volume]
        undone = np.linalg.norm(leaps[near] + leaps[jump], axis=1).min() < 0.3 * sizes[jump]
        if undone or steps[step] > _FASTEST * (times[step + 1] - times[step]):
            found.append(step // per_volume)
    return np.unique(np.array(found, int))


def _disagreement(volumes: Indices, alone: int) -> str:
    return (
        f"after correction, volume {alone} (from 0) does not agree with {listed(volumes, 'volume')}"
        ", and the run is too short to tell which is at fault. The likely cause is a wide movement "
        "that could not be followed or that distorted the images, an artefact, or an image of "
        "another scan. Look at the corrected volumes before you use them or their poses."
    )


def _warnings(unexplained: Indices, jumping: Indices) -> list[str]:
    warnings = []
    if unexplained.size:
        warnings.append(
            f"no pose fits {listed(unexplained, 'volume')} (from 0) to the rest of the run, and "
            "motion does not account for that. The likely cause is an artefact, such as spikes or "
            "ghosts, or images of another scan or in the wrong order. Look at them, and leave them "
            "out of the analysis."
        )
    if jumping.size:
        warnings.append(
            f"part of {listed(jumping, 'volume')} (from 0) fits only after a jump that no head "
            "makes. The likely cause is a shift of the images, as from a change of the scanner's "
            "frequency or a failed reconstruction, or slices that were sorted into the wrong "
            "volume. The jump was corrected as if it were motion; look at the result."
        )
    return warnings
