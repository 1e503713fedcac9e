"""How much of each corrected volume is usable, against a yardstick that is not the run's own.

A volume's noise is its distance from the most similar other volume, in means over small patches.
Drift, a task's response and a change of contrast recur, and so find their match; damage does not.
The yardstick is the noise of an ordinary still head, as a fixed share of the signal. It is raised
only for scans with much thermal noise, which is measured in each volume by itself.

No statistic of the run enters. Taking volumes away only takes away matches, so no other volume's
share can rise; and in a run that is still being acquired, no share can fall.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import AnyArray, Array, Image, Indices, Mask
from kalmotion.core.parallel import spans
from kalmotion.core.robust import MAD_TO_SD, quantile

# In percent of the brain's signal. Calm human runs with voxels of 3 mm have 0.25 to 0.65.
STILL_NOISE = 0.8
CHECK_BELOW, POOR_BELOW = 0.8, 0.5  # the usable share of a run; rules of thumb
# Scanners' filters damp the finest detail, so patches hold about 1.6 times the thermal noise that
# it suggests. The rest leaves room for physiological noise.
_THERMAL_ALLOWANCE = 2.0
_APART_S = 4.0  # volumes that are closer in time may share their damage
_PATCHES_PER_SLICE = 100  # in the largest slice, which makes them about 13 mm wide in an adult
_MOST_PATCHES = 2000
_MOST_SQUARES = 4000
_FLATTEST = 0.2  # share of the brain in which thermal noise is measured, as errors lie at edges
_ROWS = 256  # of the distances between volumes that are held at once


class Reading(NamedTuple):
    """All that is kept of one volume, in percent of the brain's mean signal.

    Attributes
    ----------
    means
        (patches,) its mean difference from the reference in each patch.
    thermal
        The SD that white noise gives such a mean.
    """

    means: Image
    thermal: float


class Gauge:
    """Takes a reading of any corrected volume of a run.

    Parameters
    ----------
    reference, brain
        (x, y, z) the head in the reference position, in the units of the volumes, and its brain.
    slice_axis
        The axis along which the slices are stacked. Patches lie within slices, so that they do not
        average away the stripes that motion leaves.
    """

    def __init__(self, reference: AnyArray, brain: Mask, slice_axis: int = 2) -> None:
        reference = np.nan_to_num(reference)
        places = np.arange(brain.size).reshape(brain.shape, order="F")
        places, inside = np.moveaxis(places, slice_axis, 0), np.moveaxis(brain, slice_axis, 0)
        side = round(np.sqrt(inside.sum((1, 2)).max() / _PATCHES_PER_SLICE))
        self._side = min(max(side, 2), *inside.shape[1:])
        self._patches = _thinned(_tiles(places, inside, self._side), _MOST_PATCHES)
        self._percent = 100 / (float(np.abs(reference[brain]).sum() / max(brain.sum(), 1)) or 1)
        squares = _tiles(places, inside, min(self._side, 2))
        slopes = sum(np.gradient(reference, axis=a) ** 2 for a in range(3) if brain.shape[a] > 1)
        edginess = np.ravel(slopes, "F")[squares].sum(1)
        edginess[np.ptp(reference.ravel("F")[squares], axis=1) == 0] = np.inf  # blank, or clipped
        flattest = np.argsort(edginess, kind="stable")[: 1 + int(_FLATTEST * len(squares))]
        self._squares = _thinned(squares[np.sort(flattest)], _MOST_SQUARES)
        self._baselines = self._contrasts(reference)

    def read(self, volume: AnyArray) -> Reading:
        """The reading of an (x, y, z) corrected `volume`."""
        means, finest = (
            np.nan_to_num(now - usual) * np.float32(self._percent)
            for now, usual in zip(self._contrasts(volume), self._baselines, strict=True)
        )
        return Reading(means, MAD_TO_SD * float(quantile(np.abs(finest), 0.5)) / self._side)

    def _contrasts(self, image: AnyArray) -> tuple[Image, Image]:
        """The mean of each patch, and each square's chequered detail, with a voxel's noise."""
        values = image.ravel("F").astype(np.float32, copy=False)
        even = np.full(self._side**2, self._side**-2, np.float32)
        chequered = np.array([0.5, -0.5, -0.5, 0.5], np.float32)[: self._squares.shape[1]]
        return values.take(self._patches) @ even, values.take(self._squares) @ chequered


def usable_shares(
    readings: Iterable[Reading],
    onsets: Array,
    steady: Mask | None = None,
    position: Indices | None = None,
) -> Array:
    """(volumes,) what each volume is worth, from 0 to 1 for one as good as a still head's.

    That is the yardstick's variance over the volume's, and at most 1.

    Parameters
    ----------
    readings
        One for each volume of a run, or for each so far.
    onsets
        (volumes,) when each began [s].
    steady
        (volumes,) those that are neither dummy scans nor empty; by default, all. The others are
        worth 0, as is a volume with no other to be compared with.
    position
        (volumes,) where the head had settled, with 0 for the reference's position. The step between
        positions is left to the model, and is neither damage nor noise.
    """
    taken = list(readings)
    shares = np.zeros(len(taken))
    used = np.arange(len(taken)) if steady is None else np.flatnonzero(steady)
    if len(used) > 1:
        position = np.zeros(len(used), int) if position is None else position[used]
        means = np.array([taken[v].means for v in used])
        variances = _least_variances(means, onsets[used], position)
        thermal = np.array([taken[v].thermal for v in used])
        if not (away := position > 0).all():  # there, distorted anatomy passes for thermal noise
            thermal[away] = np.minimum(thermal[away], np.median(thermal[~away]))
        allowed = np.maximum(STILL_NOISE, _THERMAL_ALLOWANCE * thermal) ** 2
        shares[used] = allowed / np.maximum(variances, allowed)
    return shares


def _least_variances(means: Image, onsets: Array, position: Indices) -> Array:
    """(volumes,) half the mean square of each row's difference from its best match in `means`."""
    energies = np.vecdot(means, means)
    least, needed_s = np.empty((2, len(means)))
    for each in np.unique(position):  # in a brief stay, even the middle volume must have a match
        needed_s[position == each] = min(_APART_S, np.ptp(onsets[position == each]) / 2)
    for rows in spans(len(means), _ROWS):
        squares = energies[rows, None] + energies - 2 * means[rows] @ means.T
        apart_s = np.abs(onsets[rows, None] - onsets)
        least[rows] = np.where(apart_s > 0.999 * needed_s[rows, None], squares, np.inf).min(1)
    return np.asarray(least / (2 * means.shape[1]))


def _tiles(places: Indices, inside: Mask, side: int) -> Indices:
    """(n, side²) the `places` (slices, y, x) of those square tiles that lie mostly `inside`."""
    slices, rows, columns = len(places), places.shape[1] // side, places.shape[2] // side
    tiles, within = (
        array[:, : rows * side, : columns * side]
        .reshape(slices, rows, side, columns, side)
        .swapaxes(2, 3)
        .reshape(-1, side**2)
        for array in (places, inside)
    )
    counts = within.sum(1)
    return np.asarray(tiles[counts >= 0.75 * counts.max()])


def _thinned(rows: Indices, most: int) -> Indices:
    """At most `most` of the `rows`, evenly spread."""
    return rows.take(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int), 0)
