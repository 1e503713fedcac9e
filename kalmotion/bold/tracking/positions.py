"""The positions in which a head settles, when it moves far and stays there.

Distortion, dropout and the coil's sensitivity do not turn with the head, so no one template fits
two such positions. Each slice would fit best at a pose of its own, the same in every volume, and a
still head would show a sawtooth of motion. See "Positions" in docs/bold-method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.qc.confounds import position_name
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.core.arrays import Array, Indices
from kalmotion.core.poses import to_matrices


@dataclass(frozen=True)
class Positions:
    """The stage that tells those positions apart, so that each gets a template and a shear.

    Attributes
    ----------
    slow
        RMS step of the slices from one volume to the next [brain radii], below which both rest.
        It rises to a tenth of the run's range, as a head takes time to settle after a wide move,
        and to twice the run's median step, so that the ends of a slow nod are no positions.
    apart
        Gap between resting poses [radii] that parts two positions. A slow move leaves no gap.
    stay_s
        How long the head must rest there, unless the run begins or ends in that position.
    sawtooth
        Most motion that distortion repeats in resting volumes, over the distance to the next
        position. A real turn gave 0.03; much more is a head that nods in step with the volumes.
    worst, worst_per_radius
        By how much a position may fit worse than the best, and how much more per radius between
        them. Beyond that the images are foreign, and a template of their own would hide it.
    fitting, level
        RMS residual, and sawtooth [radii], below which one template serves and is more precise.
    most
        Positions that get a template, which are those held for longest.
    """

    slow: float = 0.03
    apart: float = 0.08
    stay_s: float = 5.0
    sawtooth: float = 0.15
    worst: float = 0.06
    worst_per_radius: float = 0.6
    fitting: float = 0.03
    level: float = 0.0025
    most: int = 6

    def of(self, stack: Stack, states: Array, residuals: Array) -> Indices:
        """(volumes,) the position of each volume: 0 for the longest held, then in order of time.

        The (excitations, 6) `states` leave (volumes,) RMS `residuals` against a single template.
        """
        states, position = states.reshape(stack.volumes, -1, 6), np.zeros(stack.volumes, int)
        means, used = states.mean(1), np.flatnonzero(stack.steady)
        if np.linalg.norm(np.ptp(means[used], axis=0)) < self.apart:
            return position
        found = self._distorted(self._settled(stack.times, states, used), states, residuals)
        if len(found) < 2:
            return position
        for label, volumes in enumerate([found[0], *sorted(found[1:], key=min)]):
            position[volumes] = label
        # The volumes of a move are shared between the positions on either side of it.
        known = np.sort(np.concatenate(found))
        position[: known[0]], position[known[-1] :] = position[known[[0, -1]]]
        for first, last in pairwise(known):
            distances = np.linalg.norm(means[first:last, None] - means[[first, last]], axis=2)
            position[first + 1 : last] = position[last]
            position[first : first + np.sum(distances[:, 0] <= distances[:, 1])] = position[first]
        return position

    def _settled(self, times: Array, states: Array, used: Indices) -> list[Indices]:
        """The resting volumes of each position, the most numerous first."""
        steps = np.sqrt((np.diff(states[used], axis=0) ** 2).sum(2).mean(1))
        means, cell = states.mean(1), self.apart / 16
        widest = float(np.linalg.norm(np.ptp(means[used], axis=0)))
        slow = min(max(self.slow, widest / 10, 2 * float(np.median(steps))), self.apart)
        rests = np.split(used, 1 + np.flatnonzero(steps > slow))
        rests = [rest for rest in rests if len(rest) > 1]
        if len(rests) < 2:
            return []
        stays = [
            rest[0]
            for rest in rests
            if np.ptp(times[rest]) >= self.stay_s or rest[0] == used[0] or rest[-1] == used[-1]
        ]
        resting = np.concatenate(rests)
        cells, index = np.unique(np.round(means[resting] / cell), axis=0, return_inverse=True)
        labels = _linked(cells * cell, self.apart)[index]
        found = [resting[labels == label] for label in np.unique(labels[np.isin(resting, stays)])]
        return sorted(found, key=lambda own: (-len(own), own[0]))[: self.most]

    def _distorted(self, found: list[Indices], states: Array, residuals: Array) -> list[Indices]:
        """Those of the positions `found` whose misfit distortion accounts for, if there is any."""
        if len(found) < 2:
            return []
        centres = np.array([np.median(states[own], (0, 1)) for own in found])
        misfit = np.array([np.median(residuals[own]) for own in found])
        within, chance = np.transpose([_sawtooth(states[own]) for own in found])
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        kept = within < self.sawtooth * np.sort(distances)[:, 1]
        allowed = self.worst + self.worst_per_radius * distances[misfit.argmin()]
        kept &= misfit < misfit.min() + allowed
        needed = ((misfit > self.fitting) | (within > self.level + chance))[kept].any()
        return [found[each] for each in np.flatnonzero(kept & needed)]


def _linked(points: Array, gap: float) -> Indices:
    """(n,) the single-linkage cluster of (n, 6) `points`. SciPy's takes 0.1 s to load."""
    squares, labels = np.vecdot(points, points), np.arange(len(points))
    near = squares[:, None] + squares - 2 * points @ points.T < gap**2
    while ((least := np.where(near, labels, len(labels)).min(1)) < labels).any():
        labels = least[least]
    return labels


def _sawtooth(states: Array) -> tuple[float, float]:
    """The median size of what repeats in (volumes, excitations, 6) `states`, and of its error."""
    states = states - np.median(states, 1, keepdims=True)
    size, scatter = np.median(np.linalg.norm([states.mean(0), states.std(0)], axis=2), 1)
    return float(size), float(scatter / np.sqrt(len(states) - 1))


def describe_positions(path: Trajectory, templates: Sequence[Template]) -> dict[str, Any]:
    """Entries for a sidecar, with ``Warnings``, given the `templates` of the path's groups."""
    stack = path.stack
    starts = 1 + np.flatnonzero(np.diff(stack.position))
    if not starts.size:
        return {"PositionChanges": [], "Warnings": []}
    stays = np.split(np.arange(stack.volumes), starts)
    changes = [_change(path, *pair) for pair in pairwise(stays)]
    first, brain = templates[0].image, stack.roi > 0.5
    others = (each.image for each, kind in zip(templates, stack.kinds[0], strict=True) if kind == 0)
    percent = 100 * max(float(np.median(np.abs(each - first)[brain])) for each in others)
    last = int(stack.position.max())
    names = position_name(1) + f" to {position_name(last)}" * (last > 1)
    warning = (
        f"{changes_in_words(changes)} The poses follow that, but distortion, dropout and the "
        "coil's sensitivity differ between positions. So the corrected series keeps a step, of "
        f"over {percent:.1f}% of the mean signal in half of the brain. That is no reason to drop "
        f"volumes: add {names} of the confounds table to the model. A condition that was met in "
        "only one position cannot be told from the step."
    )
    return {
        "PositionChanges": changes,
        "PositionStepPercent": round(percent, 1),
        "Warnings": [warning],
    }


def changes_in_words(changes: Sequence[dict[str, Any]]) -> str:
    """A sentence on the ``PositionChanges`` of a sidecar, or on the three largest."""
    largest = sorted(changes, key=lambda each: each["Degrees"] + each["Millimetres"])[-3:]
    move = "{Degrees:.0f}° and {Millimetres:.2g} mm at {Onset:.0f} s, in volume {Volume}"
    moves = "; ".join(move.format(**each) for each in changes if each in largest)
    times = "" if len(changes) == 1 else f" {len(changes)} times"
    which = "It moved by" if len(changes) == len(largest) else "The largest moves were"
    return f"the head changed position{times} and stayed there. {which} {moves} (from 0)."


def _change(path: Trajectory, before: Indices, after: Indices) -> dict[str, Any]:
    """The move between two stays, timed where the head is half way."""
    stack, per_volume = path.stack, path.stack.times.shape[1]
    states = path.states.reshape(stack.volumes, -1, 6)
    ends = np.array([np.median(states[stay], (0, 1)) for stay in (before, after)])
    distances = np.linalg.norm(states[[before[-1], after[0]]].reshape(-1, 1, 6) - ends, axis=2)
    nearer = int(np.sum(distances[:, 0] < distances[:, 1]))
    row = int(before[-1]) * per_volume + min(nearer, len(distances) - 1)
    first, second = to_matrices(ends)[:, :3, :3]
    angle = np.arccos(np.clip((np.vdot(first, second) - 1) / 2, -1, 1))
    return {
        "Volume": row // per_volume,
        "Onset": round(float(path.times[row] - path.times[0]), 1),
        "Position": int(stack.position[after[0]]),
        "Degrees": round(float(np.degrees(angle)), 1),
        "Millimetres": round(stack.radius_mm * float(np.linalg.norm(np.diff(ends[:, :3].T))), 2),
    }
