"""The pixels of a slice, linearised about a pose.

Each pixel gives a row of *terms*: the residual, its six derivatives in a small move of the head,
and its derivatives in the slice's gain. The gain is a plane and, where the head moves fast, a
cosine series across bands of spin history. Terms are stored as (blocks, `ROWS`, 8), eight pixels
to a block, and each is multiplied by the square root of its pixel's weight.
"""

from typing import Any

import numpy as np

from kalmotion.bold.model.placement import field_at
from kalmotion.bold.model.rows import MARGIN, OVERHANG, cubic_taps
from kalmotion.core.arrays import Image
from kalmotion.core.interpolation.blocks import (
    filled,
    gather,
    gather_four,
    offsets,
    read,
    read_first,
    write,
)
from kalmotion.core.interpolation.simd import (
    WIDTH,
    absolute,
    clamp,
    floor,
    is_number,
    known,
    square_root,
    where,
)
from kalmotion.core.parallel import subroutine

RESIDUAL, GAIN = 6, 7  # rows of the terms, after the six of motion
PLAIN, BANDED = 10, 22  # number of terms without bands, and with them
WEIGHT, ACROSS, ROWS = 22, 23, 24  # rows for a pixel's weight and its place across the bands
_BAND_SPAN = 3.0  # brain radii that the bands' cosines span


@subroutine
def linearise(
    coefficients: Image,
    precision: Image,
    maps: Image,
    fields: Image,
    s: int,
    pixels: Image,
    values: Image,
    start: int,
    stop: int,
    band: tuple[float, float],
    terms: Image,
) -> None:
    """Fill the plain terms of the points `start` to `stop`, which lie in slice `s`.

    Parameters
    ----------
    coefficients
        The template's 3D spline, as in :attr:`Template.coefficients`.
    precision
        (knots, y, x) the weight of a pixel by where in the head it falls.
    maps
        (3, 4, 4) from voxels of the reference to the head frame [brain radii] and back, and from
        voxels as acquired to those of the reference.
    fields
        (slices, nodes, nodes, 2) the fields of the volume.
    pixels, values
        (2, points) x and y of every point [pixels], and (points,) their intensities, or NaN.
    band
        The direction (x, y) across any bands.
    terms
        (blocks, `ROWS`, 8) output. Lanes beyond the last point get zeros.
    """
    knots, ny, nx = precision.shape
    for first in range(start, stop, WIDTH):
        block = (first - start) >> 3
        column = known(read_first(pixels, (0, first), stop - first))
        row = known(read_first(pixels, (1, first), stop - first))
        shift, gain = field_at(fields, s, column, row, ny, nx)
        i, j, k = _moved(maps, 2, column, row, filled(s))
        k += shift

        value = read_first(values, (first,), stop - first)
        near_i, near_j, near_k = i + 0.5, j + 0.5, (k + OVERHANG) * 2 + 0.5
        used = is_number(value) & (near_i > 0) & (near_j > 0) & (near_k > 0)
        used &= (near_i < nx) & (near_j < ny) & (near_k < knots)
        line = where(used, floor(near_k) * ny + floor(near_j), 0)
        weight = where(used, gather(precision, offsets(line, nx, where(used, near_i, 0)), 0), 0)
        root = square_root(weight)

        level, di, dj, dk = _sample_with_gradient(coefficients, i, j, k)
        scale = root * (gain + 1)
        model = scale * level
        scale *= -2  # the spline has two coefficients to a voxel
        gx = (di * maps[1, 0, 0] + dj * maps[1, 1, 0] + dk * maps[1, 2, 0]) * scale
        gy = (di * maps[1, 0, 1] + dj * maps[1, 1, 1] + dk * maps[1, 2, 1]) * scale
        gz = (di * maps[1, 0, 2] + dj * maps[1, 1, 2] + dk * maps[1, 2, 2]) * scale
        x, y, z = _moved(maps, 0, i, j, k)
        motion = gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
        plain = (*motion, root * known(value) - model, model, model * x, model * y)
        for term in range(PLAIN):
            write(terms, (block, term, 0), plain[term])
        write(terms, (block, WEIGHT, 0), weight)
        write(terms, (block, ACROSS, 0), x * band[0] + y * band[1])


@subroutine
def add_bands(terms: Image, blocks: int) -> None:
    """Add cosines of rising frequency to the first `blocks` of terms, by Chebyshev's recurrence."""
    for block in range(blocks):
        turns = read(terms, (block, ACROSS, 0)) * (0.5 / _BAND_SPAN) + 0.25
        angle = (0.25 - absolute(turns - floor(turns) - 0.5)) * (2 * np.pi)  # within ±π / 2
        sine = filled(1)
        for n in (11, 9, 7, 5, 3):  # Taylor's series
            sine = 1 - sine * (angle * angle) * (1 / (n * (n - 1)))
        sine *= angle
        older = read(terms, (block, GAIN, 0))
        old = older * sine
        for term in range(PLAIN, BANDED):
            write(terms, (block, term, 0), old)
            older, old = old, sine * 2 * old - older


@subroutine
def _moved(maps: Image, which: int, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Blocks of coordinates, taken through one of the (n, 4, 4) `maps`."""
    m = maps[which]
    return (
        x * m[0, 0] + y * m[0, 1] + z * m[0, 2] + m[0, 3],
        x * m[1, 0] + y * m[1, 1] + z * m[1, 2] + m[1, 3],
        x * m[2, 0] + y * m[2, 1] + z * m[2, 2] + m[2, 3],
    )


@subroutine
def _cubic_slopes(t: Any) -> tuple[Any, Any, Any, Any]:
    """The derivatives of :func:`cubic_taps`."""
    first = (1 - t) * (t - 1) * 0.5
    second = (t * 1.5 - 2) * t
    last = t * t * 0.5
    return first, second, 0 - first - second - last, last


@subroutine
def _sample_with_gradient(coefficients: Image, i: Any, j: Any, k: Any) -> tuple[Any, Any, Any, Any]:
    """The template at blocks of voxel positions, and its slopes per coefficient along x, y, z."""
    knots, rows, length = coefficients.shape
    x = clamp((i + MARGIN) * 2, 1, length - 2.01)
    y = clamp((j + MARGIN) * 2, 1, rows - 2.01)
    z = clamp((k + OVERHANG) * 2, 1, knots - 2.01)
    at = offsets((floor(z) - 1) * rows + floor(y) - 1, length, floor(x) - 1)
    x_taps, x_slopes = cubic_taps(x - floor(x)), _cubic_slopes(x - floor(x))
    y_taps, y_slopes = cubic_taps(y - floor(y)), _cubic_slopes(y - floor(y))
    z_taps, z_slopes = cubic_taps(z - floor(z)), _cubic_slopes(z - floor(z))
    value = dx = dy = dz = filled(0)
    for plane in range(4):
        level = level_dx = level_dy = filled(0)
        for row in range(4):
            a, b, c, d = gather_four(coefficients, at, (plane * rows + row) * length)
            line = a * x_taps[0] + b * x_taps[1] + c * x_taps[2] + d * x_taps[3]
            slope = a * x_slopes[0] + b * x_slopes[1] + c * x_slopes[2] + d * x_slopes[3]
            level += line * y_taps[row]
            level_dx += slope * y_taps[row]
            level_dy += line * y_slopes[row]
        value += level * z_taps[plane]
        dx += level_dx * z_taps[plane]
        dy += level_dy * z_taps[plane]
        dz += level * z_slopes[plane]
    return value, dx, dy, dz
