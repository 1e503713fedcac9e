"""A robust smoother for uneven time steps: one banded solve over a whole run.

The state's velocity is a damped random process. With ``v[k]`` the mean velocity between samples k
and k + 1, the process noise of step k is the velocity *increment* ``v[k] − a v[k − 1]``, scaled for
its time step. It is Gaussian with covariance ``activity[k] · shape``. The activity is a variance
scale that is learnt locally, which makes the prior heavy-tailed: the estimate is smooth while the
head rests, and still follows a sudden move. The shape says which parameters move together.
"""

from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array
from kalmotion.core.errors import InputError
from kalmotion.core.filtering.banded import solve_and_invert
from kalmotion.core.filtering.kalman import Evidence
from kalmotion.core.parallel import kernel, spans, thread_map

_RIDGE = 1e-12  # relative to the diagonal; keeps a direction that nothing measures solvable
_ACTIVITY_RANGE = 1e-6, 1e6  # numerical bounds, relative to the starting activity
# Two empirical damping terms, which keep the previous estimate where the data say nothing.
_SHAPE_MEMORY = 10.0  # weight of the previous shape, as a number of increments
_ACTIVITY_MEMORY = 0.02  # weight of the previous activity, in degrees of freedom


class ProcessNoise(NamedTuple):
    """The prior on the motion: increment k has covariance ``activity[k] · shape`` [unit²/s³].

    Attributes
    ----------
    shape
        (d, d) covariance that all steps share.
    activity
        (n − 1,) factor on that covariance at each step.
    memory_s
        Time constant with which the velocity decays.
    """

    shape: Array
    activity: Array
    memory_s: float


class Smoothed(NamedTuple):
    """Posterior `mean` (n, d) and `cov` (n, d, d), with the `noise` to start a next pass from."""

    mean: Array
    cov: Array
    noise: ProcessNoise


def smooth(times: Array, points: Array, evidence: Evidence, noise: ProcessNoise) -> Smoothed:
    """The exact posterior under a given process noise.

    Parameters
    ----------
    times
        (n,) strictly increasing [s].
    points
        (n, d) states at which the evidence was taken. For direct measurements z with covariance
        R, pass z here, and ``R⁻¹`` with a zero gradient as the evidence.
    evidence
        (n, d, d) information and (n, d) gradients; zero where nothing was measured.
    noise
        The prior on the motion.
    """
    mean, cov, _, _ = _solve(increment_weights(times, noise.memory_s), points, evidence, noise)
    return Smoothed(mean, cov, noise)


def robust_smooth(
    times: Array,
    points: Array,
    evidence: Evidence,
    noise: ProcessNoise,
    *,
    window_s: float,
    iterations: int = 8,
    piece: int | None = None,
) -> Smoothed:
    """As :func:`smooth`, but learn the process noise too, starting from `noise`.

    The activity follows MacKay's fixed point for the marginal likelihood, pooled over a Gaussian
    window of SD `window_s`: the increments' sum of squares, divided by the number of degrees of
    freedom that the data determine.

    Parameters
    ----------
    times, points, evidence
        (n,) times [s], (n, d) states and their evidence, as for :func:`smooth`.
    noise
        The process noise to start from.
    window_s
        SD of the window over which the activity is pooled.
    iterations
        Number of times that the states and the process noise are estimated in turn.
    piece
        If given, a run of over half this many samples is solved in parallel, in overlapping pieces
        of at most this many. The evidence must be so dense that states a tenth of a piece apart
        are independent.
    """
    weights = increment_weights(times, noise.memory_s)
    d = points.shape[1]
    middles = (times[1:] + times[:-1]) / 2
    for _ in range(iterations):
        mean, cov, increments, increment_cov = _solve_in_pieces(
            weights, points, evidence, noise, piece
        )
        if len(times) < 2:
            break
        precision = np.linalg.inv(noise.shape)
        energy = np.einsum("ki,ki->k", increments @ precision, increments)
        determined = (
            d - increment_cov.reshape(len(increments), -1) @ precision.ravel() / noise.activity
        )
        energy, determined = (_pool(middles, v, window_s) for v in (energy, determined))
        freedom = np.maximum(determined, 0) + _ACTIVITY_MEMORY
        activity = (energy + _ACTIVITY_MEMORY * noise.activity) / freedom
        shape = _learn_shape(noise, increments, increment_cov)
        noise = ProcessNoise(shape, activity.clip(*_ACTIVITY_RANGE), noise.memory_s)
    return Smoothed(mean, cov, noise)


def _learn_shape(noise: ProcessNoise, increments: Array, increment_cov: Array) -> Array:
    """The matrix form of MacKay's update, damped, at a constant overall size.

    `increments` (n − 1, d) and `increment_cov` (n − 1, d, d) are their posterior moments.
    """
    root = np.linalg.cholesky(noise.shape)
    whiten = np.linalg.inv(root)
    d = len(root)
    white = increments @ whiten.T / np.sqrt(noise.activity)[:, None]
    seen = white.T @ white + _SHAPE_MEMORY * np.eye(d)
    unknown = whiten @ np.tensordot(1 / noise.activity, increment_cov, 1) @ whiten.T
    values, vectors = np.linalg.eigh((len(increments) + _SHAPE_MEMORY) * np.eye(d) - unknown)
    scale = vectors / np.sqrt(np.maximum(values, _SHAPE_MEMORY)) @ vectors.T
    ratios, axes = np.linalg.eigh(scale @ seen @ scale)
    ratios = (ratios / np.exp(np.log(ratios).mean())).clip(0.5, 2)  # at most twofold per pass
    return np.asarray(root @ (axes * ratios) @ axes.T @ root.T)


def increment_weights(times: Array, memory_s: float) -> Array:
    """(n − 1, 3): increment k is these weights on states k − 1, k and k + 1."""
    steps = np.diff(times)
    if not np.all(steps > 0):
        raise InputError("times must increase strictly; merge or drop repeated samples.")
    # Before the first sample lies an endless step, which leaves the first velocity a plain prior.
    before = np.r_[np.inf, steps[:-1]][: len(steps)]
    gap = (before + steps) / 2
    kept = np.exp(-gap / memory_s)
    # Velocity's variance is memory/2; its mean over a step much longer than the memory is smaller.
    variance = memory_s / 2 * -np.expm1(-2 * gap / memory_s) / (1 + steps / (2 * memory_s))
    weights = np.stack([kept / before, -kept / before - 1 / steps, 1 / steps], 1)
    return np.asarray(weights / np.sqrt(variance)[:, None])


def _solve_in_pieces(
    weights: Array, points: Array, evidence: Evidence, noise: ProcessNoise, piece: int | None
) -> tuple[Array, ...]:
    n = len(points)
    if piece is None or n <= piece // 2:
        return _solve(weights, points, evidence, noise)

    def solve(kept: slice) -> list[Array]:
        start, stop = max(kept.start - piece // 10, 0), min(kept.stop + piece // 10, n)
        own = weights[start : stop - 1].copy()
        own[0] = 0, -own[0, 2], own[0, 2]  # a piece's first velocity has nothing before it
        found = _solve(
            own,
            points[start:stop],
            Evidence(*(part[start:stop] for part in evidence)),
            noise._replace(activity=noise.activity[start : stop - 1]),
        )
        return [part[kept.start - start : kept.stop - start] for part in found]

    count = 2 * -(-n // (2 * piece))
    pieces = thread_map(solve, spans(n, -(-n // count)))
    return tuple(np.concatenate(parts) for parts in zip(*pieces, strict=True))


def _solve(
    weights: Array, points: Array, evidence: Evidence, noise: ProcessNoise
) -> tuple[Array, Array, Array, Array]:
    """Means and covariances of the states, then of the increments."""
    points = np.ascontiguousarray(points, float)
    n, d = points.shape
    band, right = np.zeros((n * d, 3 * d)), np.zeros(n * d)
    _normal_equations(
        weights,
        points,
        np.ascontiguousarray(evidence.information, float),
        np.ascontiguousarray(evidence.gradient, float),
        np.asarray(np.linalg.inv(noise.shape), float),
        np.ascontiguousarray(noise.activity, float),
        band,
        right,
    )
    change, inverse = solve_and_invert(band, right)
    mean = points + change.reshape(points.shape)
    moments = np.empty((n, d, d)), np.empty((n - 1, d)), np.zeros((n - 1, d, d))
    _moments(weights, mean, inverse, *moments)
    return mean, *moments


@kernel
def _normal_equations(
    weights: Array,
    points: Array,
    information: Array,
    gradient: Array,
    precision: Array,
    activity: Array,
    band: Array,
    right: Array,
) -> None:
    """The posterior precision as a band, and the gradient of the log posterior at `points`.

    Parameters
    ----------
    weights
        (n − 1, 3) weights that make each increment from three successive states.
    points
        (n, d) states at which the evidence was taken.
    information, gradient
        (n, d, d) and (n, d) evidence of the measurements.
    precision
        (d, d) inverse of the process noise's shape.
    activity
        (n − 1,) scale of the process noise.
    band, right
        Zeros, which get the (n d, 3 d) matrix and the (n d,) right-hand side.
    """
    n, d = points.shape
    for k in range(n):
        for i in range(d):
            right[k * d + i] = gradient[k, i]
            for j in range(i, d):
                band[k * d + i, j - i] = information[k, i, j]
    for k in range(n - 1):
        first = 1 if k == 0 else 0
        for i in range(d):
            pull = 0.0
            for j in range(d):
                increment = weights[k, 2] * (points[k + 1, j] - points[k, j])
                increment += weights[k, 0] * (points[k - 1 + first, j] - points[k, j])
                pull += precision[i, j] * increment
            for a in range(first, 3):
                weight = weights[k, a] / activity[k]
                row = np.uint64((k + a - 1) * d + i)
                right[row] -= weight * pull
                for b in range(a, 3):
                    product = weight * weights[k, b]
                    for j in range(i if a == b else 0, d):
                        band[row, np.uint64((b - a) * d + j - i)] += product * precision[i, j]
    for k in range(n * d):
        band[k, 0] = band[k, 0] * (1 + _RIDGE) if band[k, 0] > 0 else _RIDGE


@kernel
def _moments(
    weights: Array, mean: Array, inverse: Array, cov: Array, increments: Array, increment_cov: Array
) -> None:
    """The posterior moments that the update of the process noise needs.

    Parameters
    ----------
    weights
        (n − 1, 3) weights that make each increment from three successive states.
    mean
        (n, d) posterior means of the states.
    inverse
        (n d, 3 d) band of their posterior covariance.
    cov
        (n, d, d) gets the covariance of each state.
    increments, increment_cov
        (n − 1, d) room for the increments' means, and (n − 1, d, d) zeros for their covariances.
    """
    n, d = mean.shape
    for k in range(n):
        for i in range(d):
            for j in range(i, d):
                cov[k, i, j] = cov[k, j, i] = inverse[k * d + i, j - i]
    for k in range(n - 1):
        before = k - 1 if k else 0  # the first increment gives that state no weight
        u, v, w = weights[k, 0] * (k > 0), weights[k, 1], weights[k, 2]
        for i in range(d):
            increments[k, i] = u * mean[before, i] + v * mean[k, i] + w * mean[k + 1, i]
            early, late = np.uint64(before * d + i), np.uint64(k * d + i)
            for j in range(d):
                near, far = np.uint64(d + j - i), np.uint64(2 * d + j - i)
                own = u * u * cov[before, i, j] + v * v * cov[k, i, j] + w * w * cov[k + 1, i, j]
                shared = u * v * inverse[early, near] + u * w * inverse[early, far]
                shared += v * w * inverse[late, near]
                increment_cov[k, i, j] += own + shared
                increment_cov[k, j, i] += shared


def _pool(times: Array, values: Array, window_s: float) -> Array:
    """Sum over a nearly Gaussian window, in linear time, by two two-sided exponential passes.

    The first pass sums, and the second averages.

    Parameters
    ----------
    times
        (n,) increasing times [s].
    values
        (n,) values to pool.
    window_s
        Approximate SD of the window.
    """
    kept = np.exp(-2 * np.diff(times) / window_s)
    once, sums, mass = np.empty((3, len(times)))
    _fading_sums(kept, values, once)
    _fading_sums(kept, once, sums)
    _fading_sums(kept, np.ones(len(times)), mass)
    return np.asarray(sums / mass)


@kernel
def _fading_sums(kept: Array, values: Array, sums: Array) -> None:
    """Sum the (n,) `values` around each, of which the (n − 1,) steps between them keep a share."""
    n = len(values)
    sums[0] = values[0]
    for k in range(1, n):
        sums[k] = values[k] + kept[k - 1] * sums[k - 1]
    carry = 0.0
    for k in range(n - 2, -1, -1):
        carry = kept[k] * (carry + values[k + 1])
        sums[k] += carry
