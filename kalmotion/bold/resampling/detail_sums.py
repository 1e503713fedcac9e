"""The kernels of :mod:`kalmotion.bold.resampling.detail`: a small regression for every voxel.

A sample has five *terms*: three sines, the change in gain, and the residual that those are to
explain. A voxel keeps the sum of its samples' weights, of their weighted terms, and of the weighted
products of their terms, which are the upper triangle of a matrix, row by row.
"""

from typing import Any

from kalmotion.core.arrays import Array, Image
from kalmotion.core.filtering.banded import solve_side_by_side
from kalmotion.core.interpolation.blocks import (
    add_to,
    filled,
    first_flagged,
    prefetch,
    ramp,
    read,
    read_first,
    write,
    write_first,
)
from kalmotion.core.interpolation.simd import (
    WIDTH,
    floor,
    is_number,
    known,
    lane,
    maximum,
    where,
)
from kalmotion.core.parallel import kernel, subroutine

RESIDUAL = 4  # the last term
COUNT, TERMS, PRODUCTS, SUMS = 0, 1, 6, 21  # where each kind of sum starts, and their number
ROUNDING = 1e-4  # share of a term's squares that bounds the error left by taking out the means


@subroutine
def _sine(place: Any) -> Any:
    """sin 2π `place`, to 0.001."""
    t = place - floor(place + 0.5)
    square = t * t
    return t * (square * -4 + 1) * ((square * 14.04 - 15.99) * square + 6.279)


@subroutine
def _samples(
    values: Image, depths: Image, gains: Image, to_pixels: Image, s: int, y: int, x: int
) -> tuple[Any, Any, Any]:
    """The block of samples from column `x` on, in row `y` of slice `s`.

    The arrays are one volume's :class:`Columns`. Returns the nearest slice of the reference, flags
    for the samples that are known and lie within it, and their terms, of which the last may be NaN.
    """
    slices, _, nx = values.shape
    depth = known(read_first(depths, (s, y, x), nx - x))
    nearest = floor(depth + 0.5)
    i = (ramp() + x) * to_pixels[s, 0, 0] + (to_pixels[s, 0, 1] * y + to_pixels[s, 0, 2])
    j = (ramp() + x) * to_pixels[s, 1, 0] + (to_pixels[s, 1, 1] * y + to_pixels[s, 1, 2])
    gain = known(read_first(gains, (s, y, x), nx - x))
    residual = read_first(values, (s, y, x), nx - x)
    used = is_number(residual) & (nearest >= 0) & (nearest < slices)
    return nearest, used, (_sine(i), _sine(j), _sine(depth), gain, residual)


@kernel
def gather(
    values: Image,
    depths: Image,
    gains: Image,
    to_pixels: Image,
    slice_weights: Array,
    start: int,
    stop: int,
    sums: Image,
) -> None:
    """Add some volumes' residuals to the sums from which each voxel's regression is solved.

    Parameters
    ----------
    values, depths, gains, to_pixels
        The :class:`Columns` of several volumes.
    slice_weights
        (volumes, slices) weight of each slice.
    start, stop
        The range of rows y to add.
    sums
        (y, slices, blocks along x, 21, 8) running sums.
    """
    volumes, slices, _, nx = values.shape
    for s in range(slices):
        for y in range(start, stop):
            for v in range(volumes):
                volume = values[v], depths[v], gains[v], to_pixels[v]
                for x in range(0, nx, WIDTH):
                    for each in (values, depths, gains):
                        prefetch(each, (v, s + 1, y, x))
                    nearest, used, (a, b, c, d, residual) = _samples(*volume, s, y, x)
                    terms = a, b, c, d, known(residual)
                    while first_flagged(used) < WIDTH:
                        k = lane(nearest, first_flagged(used))
                        weight = where(used & (nearest == k), slice_weights[v, s], 0)
                        _add_terms(terms, weight, sums[y, int(k), x // WIDTH])
                        used &= nearest != k


@subroutine
def _add_terms(terms: Any, weight: Any, sums: Image) -> None:
    """Add five blocks of `terms`, at a block of weights, to the (21, 8) `sums` of their voxels."""
    add_to(sums, (COUNT, 0), weight)
    for i in range(5):
        weighted = weight * terms[i]
        add_to(sums, (TERMS + i, 0), weighted)
        for j in range(5):
            if j >= i:
                add_to(sums, (_product(i, j), 0), weighted * terms[j])


@subroutine
def _product(i: int, j: int) -> int:
    """Which sum is that of the product of terms i ≤ j."""
    return PRODUCTS + (i * (9 - i) >> 1) + j


@kernel
def solve(sums: Image, priors: Image, y: int, band: Image, right: Image, maps: Image) -> None:
    """Ridge regressions, each with a free mean, for row `y` of every slice.

    Parameters
    ----------
    sums
        (y, slices, blocks along x, 21, 8) from :func:`gather`.
    priors
        (4, slices, y, x) prior variance of each term's coefficient.
    band, right
        (4, 4, 8) and (4, 8) room for the normal equations.
    maps
        (4, slices, y, x) gets the coefficients of that row.
    """
    _, slices, _, nx = maps.shape
    for s in range(slices):
        for x in range(0, nx, WIDTH):
            voxels = sums[y, s, x // WIDTH]
            share = 1 / (read(voxels, (COUNT, 0)) + 1e-3)
            mean = read(voxels, (TERMS + RESIDUAL, 0)) * share
            noise = maximum(read(voxels, (SUMS - 1, 0)) * share - mean * mean, 1e-8)
            for i in range(4):
                own = read(voxels, (TERMS + i, 0))
                write(right, (i, 0), read(voxels, (_product(i, RESIDUAL), 0)) - own * mean)
                for j in range(i, 4):
                    means = own * read(voxels, (TERMS + j, 0)) * share
                    write(band, (i, j - i, 0), read(voxels, (_product(i, j), 0)) - means)
                ridge = noise / (read_first(priors, (i, s, y, x), nx - x) + 1e-12)
                add_to(band, (i, 0, 0), ridge + read(voxels, (_product(i, i), 0)) * ROUNDING)
            solve_side_by_side(band, 4, right)
            for i in range(4):
                write_first(maps, (i, s, y, x), read(right, (i, 0)), nx - x)


@kernel
def subtract(values: Image, depths: Image, gains: Image, to_pixels: Image, maps: Image) -> None:
    """Take the fitted maps out of one volume's residuals, in place.

    Parameters
    ----------
    values, depths, gains, to_pixels
        The volume's :class:`Columns`.
    maps
        (4, slices, y, x) from :meth:`DetailFit.solve`.
    """
    slices, ny, nx = values.shape
    for s in range(slices):
        for y in range(ny):
            for x in range(0, nx, WIDTH):
                nearest, used, terms = _samples(values, depths, gains, to_pixels, s, y, x)
                residual = terms[RESIDUAL]
                while first_flagged(used) < WIDTH:
                    k = lane(nearest, first_flagged(used))
                    fitted = filled(0)
                    for i in range(4):
                        fitted += terms[i] * read_first(maps, (i, int(k), y, x), nx - x)
                    residual -= where(nearest == k, fitted, 0)
                    used &= nearest != k
                write_first(values, (s, y, x), residual, nx - x)
