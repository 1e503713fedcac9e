"""The kernel of tracking: from a slice's pixels to the normal equations of its pose.

The slice's gain (see :mod:`kalmotion.bold.tracking.terms`) is marginalised, so that shading is
never read as motion and a slice with little structure carries little information.
"""

import numpy as np

from kalmotion.bold.model.twists import add_on_states, set_pose
from kalmotion.bold.tracking.terms import (
    BANDED,
    GAIN,
    PLAIN,
    RESIDUAL,
    WEIGHT,
    add_bands,
    linearise,
)
from kalmotion.core.arrays import Array, Image, Indices
from kalmotion.core.interpolation.blocks import filled, read, totals, write
from kalmotion.core.interpolation.simd import WIDTH, lane, square_root, total
from kalmotion.core.parallel import kernel, subroutine

LEAST_VARIANCE = 1e-7  # variance below which noise is rounding
SUMMARY = 6  # the row of a result that holds the residual variance and the summed weight
# Prior SDs of the gain's terms: its mean, its slope per brain radius, and each cosine. These and
# the width below are empirical.
_GAIN_SD = 0.03
_SLOPE_SD = 0.02
_BAND_SD = 0.05
_CAUCHY = 9.0  # squared width of the robust weights, in residual variances


@kernel
def normal_equations(
    scene: tuple[Image, Image, Image, Indices, Image, Image, Indices],
    asked: tuple[Indices, Indices, Array, Array, Image],
    with_motion: bool,
    room: tuple[Image, Image, Array, Array],
    out: Array,
) -> None:
    """The normal equations of the states of n excitations.

    Parameters
    ----------
    scene
        The template's 3D spline, as in :attr:`Template.coefficients`; the (knots, y, x) weight of a
        pixel by where in the head it falls; the `pixels`, `starts` and `values` of :class:`Points`;
        the `fields` of a :class:`Placement`; and (slices,) the excitation of each slice.
    asked
        For each excitation: (n,) its volume; (n,) its place within that; (n, 6) its state [brain
        radii]; (n,) the residual variance expected, which sets the width of the robust weights;
        and (n, 2) the direction across any bands, or zero.
    with_motion
        Whether the evidence is wanted, or only the variance and the weight.
    room
        (3, 4, 4) maps as for :func:`set_pose`; (blocks, 24, 8) zeros for the terms of the largest
        slice; (24, 24) for their products; and (6, 6) zeros for a Jacobian.
    out
        (n, 7, 7) gets six rows of information with the gradient in the last column, for noise of
        unit variance. The last row gets the robust residual variance, and then the summed weight.
    """
    coefficients, precision, pixels, starts, values, fields, excitation_of = scene
    volumes, excitations, states, expected, bands = asked
    maps, terms, sums, jacobian = room
    for row in range(len(out)):
        v = volumes[row]
        band = bands[row, 0], bands[row, 1]
        count = BANDED if band[0] != 0 or band[1] != 0 else PLAIN
        set_pose(states[row], maps, jacobian)
        for a in range(7):
            for b in range(7):
                out[row, a, b] = 0
        squares = mass = 0.0
        for s in range(len(excitation_of)):
            start, stop = starts[s], starts[s + 1]
            if excitation_of[s] != excitations[row] or start == stop:
                continue
            blocks = (stop - start + WIDTH - 1) // WIDTH
            linearise(
                coefficients, precision, maps, fields[v], s, pixels, values[v], start, stop, band,
                terms,
            )  # fmt: skip
            if count == BANDED:
                add_bands(terms, blocks)
            # Shading is fitted once before the robust weights, or they would reject it.
            weight = kept = 0.0
            first = 0 if with_motion else RESIDUAL
            for robust in range(2):
                _multiply(terms, first if robust else RESIDUAL, count, blocks, sums)
                _marginalise_gain(sums, first if robust else RESIDUAL, count, expected[row])
                if not robust:
                    width = _CAUCHY * expected[row]
                    weight, kept = _reweigh(sums, first, count, blocks, width, terms)
            if with_motion:
                add_on_states(sums, jacobian, out[row])
            squares += sums[RESIDUAL, RESIDUAL] * weight / (kept if kept > 1e-9 else 1e-9)
            mass += weight
        out[row, SUMMARY, 0] = squares / mass if mass > 1 else expected[row]
        out[row, SUMMARY, 1] = mass


@subroutine
def _multiply(terms: Image, first: int, count: int, blocks: int, sums: Array) -> None:
    """The lower triangle of the products of terms `first` to `count`, which are both even.

    Two rows by four columns are summed at once, so some entries above the diagonal are set too.

    Parameters
    ----------
    terms, blocks
        (≥ blocks, 24, 8) the terms of a slice.
    sums
        (24, 24) output.
    """
    for a in range(first, count, 2):
        for b in range(first, a + 2, 4):
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = filled(0)
            for block in range(blocks):
                p = read(terms, (block, a, 0))
                q = read(terms, (block, a + 1, 0))
                c0, c1 = read(terms, (block, b, 0)), read(terms, (block, b + 1, 0))
                c2, c3 = read(terms, (block, b + 2, 0)), read(terms, (block, b + 3, 0))
                p0, p1, p2, p3 = p0 + p * c0, p1 + p * c1, p2 + p * c2, p3 + p * c3
                q0, q1, q2, q3 = q0 + q * c0, q1 + q * c1, q2 + q * c2, q3 + q * c3
            found = totals((p0, p1, p2, p3, q0, q1, q2, q3))
            for k in range(WIDTH):
                sums[np.uint64(a + k // 4), np.uint64(b + k % 4)] = lane(found, k)


@subroutine
def _marginalise_gain(sums: Array, first: int, count: int, variance: float) -> None:
    """Eliminate the gain's terms, last first, under their priors. Their rows keep the factors.

    Parameters
    ----------
    sums, first, count
        (24, 24) the products of terms `first` to `count`, which are updated in place.
    variance
        Of the noise, in units of the brain's brightness squared.
    """
    for pivot in range(count - 1, GAIN - 1, -1):
        prior_sd = _GAIN_SD if pivot == GAIN else _SLOPE_SD if pivot < PLAIN else _BAND_SD
        sums[pivot, pivot] += variance / (prior_sd * prior_sd)
        last = np.uint64(pivot)  # unsigned indices spare the inner loop a test for negative ones
        scale = 1 / sums[last, last]
        for a in range(np.uint64(first), last):
            factor = sums[last, a] * scale
            for b in range(np.uint64(first), a + np.uint64(1)):
                sums[a, b] -= factor * sums[last, b]


@subroutine
def _reweigh(
    sums: Array, first: int, count: int, blocks: int, width: float, terms: Image
) -> tuple[float, float]:
    """Take the fitted gain out of the residual, and scale the terms by root Cauchy weights.

    Parameters
    ----------
    sums
        (24, 24) from :func:`_marginalise_gain`.
    first, count, blocks, terms
        As for :func:`_multiply`. The terms are changed in place.
    width
        Squared width of the weights, in units of the brain's brightness squared.

    Returns
    -------
    tuple
        The summed weight before and after.
    """
    for a in range(GAIN, count):
        for b in range(GAIN, a):
            sums[a, RESIDUAL] -= sums[a, b] * sums[b, RESIDUAL]
        sums[a, RESIDUAL] /= sums[a, a]
    before = after = filled(0)
    for block in range(blocks):
        residual = read(terms, (block, RESIDUAL, 0))
        for a in range(GAIN, count):
            residual -= read(terms, (block, a, 0)) * sums[a, RESIDUAL]
        write(terms, (block, RESIDUAL, 0), residual)
        cauchy = 1 / (residual * residual * (1 / width) + 1)
        before += read(terms, (block, WEIGHT, 0))
        after += read(terms, (block, WEIGHT, 0)) * cauchy
        root = square_root(cauchy)
        for a in range(first, count):
            write(terms, (block, a, 0), read(terms, (block, a, 0)) * root)
    return float(total(before)), float(total(after))
