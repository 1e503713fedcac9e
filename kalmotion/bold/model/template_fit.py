"""Fit the template to posed slices.

Resampled in plane, the slices of many volumes give each column of the reference a cloud of
samples in depth. Each column is then a small penalised spline fit, solved exactly. Fitting
residuals to the previous template removes the error of the in-plane resampling.
"""

from functools import cache, partial

import numpy as np

from kalmotion.bold.model.columns import Columns, in_batches, onto_columns
from kalmotion.bold.model.placement import Placement
from kalmotion.bold.model.rows import OVERHANG
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.core.arrays import Array, Image
from kalmotion.core.filtering.banded import solve_side_by_side
from kalmotion.core.interpolation.blocks import (
    add_to,
    aligned_zeros,
    filled,
    first_flagged,
    prefetch,
    read,
    read_first,
    write,
    write_first,
)
from kalmotion.core.interpolation.simd import (
    WIDTH,
    clamp,
    floor,
    is_number,
    known,
    lane,
    maximum,
    where,
)
from kalmotion.core.parallel import kernel, spans, thread_map

_BINS = 4  # per knot; samples are gathered in depth before they are fitted
# The next three values are empirical.
_CURVATURE = 0.3  # penalties on the coefficients' differences, as a number of samples
_SLOPE = 0.02
_FEWEST = 64  # volumes' worth that any set of volumes counts for
_RIDGE = 1e-4  # keeps a column that nothing crosses as it was
_ROWS = 4  # that one thread takes at a time


def refit(
    template: Template,
    stack: Stack,
    placement: Placement,
    volumes: list[int],
    slice_weights: Array,
) -> Template:
    """A better template.

    Parameters
    ----------
    template
        The present one, which may be blank.
    stack, placement
        The run, and where its slices lie.
    volumes
        Those to fit to.
    slice_weights
        (volumes, slices) the weight of every slice of the run; 1 for one that fits well.
    """
    knots, ny, nx = template.columns.shape
    blank = not template.support.any()
    # With few volumes the penalties would blunt sharp edges, which tracking would read as motion.
    boost = max(1.0, _FEWEST / len(volumes))
    sums = aligned_zeros(ny, knots * _BINS, 3, nx)
    if not blank:
        _ = template.in_runs  # once, before the threads ask for it

    def resample(v: int, out: Columns) -> None:
        maps, fields = placement.of(v)
        slices = stack.volume(v)
        if not blank:
            values, gains = template.predict(maps, fields)
            values *= gains
            slices -= values
        onto_columns(slices, maps, fields, out=out)

    def gather(found: Columns, weights: Array, rows: slice) -> None:
        _gather(found.values, found.depths, weights, rows.start, rows.stop, sums)

    for batch, found in in_batches(stack, volumes, resample):
        weights = np.ascontiguousarray(slice_weights[batch] * boost)
        thread_map(partial(gather, found, weights), spans(ny, _ROWS))
    columns, support, variance = _fit(sums, template.columns)
    return Template(columns, support / np.float32(boost), variance * (not blank))


def _fit(sums: Image, before: Image) -> Image:
    """(3, knots, y, x) coefficients, support and variance, from `sums` of residuals to `before`."""
    knots, ny, _ = before.shape
    out = np.empty((3, *before.shape), np.float32)
    taps, penalty = _spline_tables(knots)

    def solve(rows: slice) -> None:
        band, right = np.empty((knots, 4, WIDTH), np.float32), np.empty((knots, WIDTH), np.float32)
        _fit_rows(sums, before, taps, penalty, rows.start, rows.stop, band, right, out)

    before = np.ascontiguousarray(before, np.float32)
    thread_map(solve, spans(ny, _ROWS))
    return out


@cache
def _spline_tables(knots: int) -> tuple[Image, Image]:
    """The (4, 4 · bins) B-splines of a knot and the next three, and the (knots, 7) penalty.

    The first covers the bins from two knots before to two after. The second is each row of the
    penalty's matrix, from three places left of the diagonal to three right.
    """
    distances = np.abs(np.arange(4 * _BINS) / _BINS - 2 - np.arange(4)[:, None])
    taps = ((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6
    slopes, bends = (np.diff(np.eye(knots), order, axis=0) for order in (1, 2))
    matrix = np.pad(_CURVATURE * bends.T @ bends + _SLOPE * slopes.T @ slopes, [(0,), (3,)])
    return taps.astype(np.float32), np.array([matrix[k, k : k + 7] for k in range(knots)], "f4")


@kernel
def _gather(
    values: Image, depths: Image, slice_weights: Array, start: int, stop: int, sums: Image
) -> None:
    """Add some volumes' samples to sums that are binned by depth.

    Parameters
    ----------
    values, depths
        (volumes, slices, y, x), as in :class:`Columns`.
    slice_weights
        (volumes, slices) weight of each slice.
    start, stop
        The range of rows y to add.
    sums
        (y, bins, 3, x padded) running sums of the weight, the weighted value and its square.
    """
    volumes, slices, _, nx = values.shape
    last = sums.shape[1] - 1
    for s in range(slices):
        for y in range(start, stop):
            for v in range(volumes):
                for x in range(0, nx, WIDTH):
                    prefetch(values, (v, s + 1, y, x))
                    prefetch(depths, (v, s + 1, y, x))
                    value = read_first(values, (v, s, y, x), nx - x)
                    depth = read_first(depths, (v, s, y, x), nx - x)
                    bins = floor(clamp((depth + OVERHANG) * (2 * _BINS) + 0.5, 0, last))
                    used = is_number(value)
                    value = known(value)
                    while first_flagged(used) < WIDTH:
                        b = lane(bins, first_flagged(used))
                        weight = where(used & (bins == b), slice_weights[v, s], 0)
                        add_to(sums, (y, int(b), 0, x), weight)
                        add_to(sums, (y, int(b), 1, x), weight * value)
                        add_to(sums, (y, int(b), 2, x), weight * value * value)
                        used &= bins != b


@kernel
def _fit_rows(
    sums: Image,
    before: Image,
    taps: Image,
    penalty: Image,
    start: int,
    stop: int,
    band: Image,
    right: Image,
    out: Image,
) -> None:
    """Fit the columns of the rows `start` to `stop`, eight at a time.

    Parameters
    ----------
    sums
        (y, bins, 3, x padded) from :func:`_gather`. Bins that lack some of their knots are ignored.
    before
        (knots, y, x) the present coefficients.
    taps, penalty
        From :func:`_spline_tables`.
    band, right
        (knots, 4, 8) and (knots, 8) room for the normal equations.
    out
        (3, knots, y, x) gets the new coefficients, their support and their variance.
    """
    knots, _, nx = before.shape
    for y in range(start, stop):
        for x in range(0, nx, WIDTH):
            for k in range(knots):
                support = gradient = squares = filled(0)
                for j in range(4):
                    write(band, (k, j, 0), filled(penalty[k, 3 + j] + _RIDGE * (j == 0)))
                for step in range(1, 4 * _BINS):
                    b = (k - 2) * _BINS + step
                    if _BINS <= b < (knots - 2) * _BINS:
                        weight = read(sums, (y, b, 0, x)) * taps[0, step]
                        support += weight
                        gradient += read(sums, (y, b, 1, x)) * taps[0, step]
                        squares += read(sums, (y, b, 2, x)) * taps[0, step]
                        for j in range(4):
                            add_to(band, (k, j, 0), weight * taps[j, step])
                for j in range(-2, 3):
                    if 0 <= k + j < knots:
                        gradient -= read_first(before, (k + j, y, x), nx - x) * penalty[k, 3 + j]
                write(right, (k, 0), gradient)
                write_first(out, (1, k, y, x), support, nx - x)
                write_first(out, (2, k, y, x), squares / maximum(support, 1e-6), nx - x)
            solve_side_by_side(band, 4, right)
            for k in range(knots):
                after = read_first(before, (k, y, x), nx - x) + read(right, (k, 0))
                write_first(out, (0, k, y, x), after, nx - x)
