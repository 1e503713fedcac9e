"""The Gaussian particle filter's measurement update, for scores that have no linearisation.

The belief stays a Gaussian between steps (Kotecha and Djurić, 2003), so these functions mix freely
with those of :mod:`kalmotion.core.filtering.kalman`, whose `predict` is the time update.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from kalmotion.core.arrays import Array
from kalmotion.core.filtering.kalman import Belief


def draw(belief: Belief, count: int, rng: np.random.Generator) -> Array:
    """Sample particles in mirrored pairs, so that a flat score leaves the mean where it was.

    Parameters
    ----------
    belief
        Mean (d,) and covariance (d, d), which may be singular.
    count, rng
        The number of particles, and the source of random numbers.

    Returns
    -------
    Array
        (count, d) particles.
    """
    sd = np.sqrt(np.diag(belief.cov))
    unit = np.where(sd > 0, sd, 1.0)  # factorising correlations keeps mm and radians apart
    variances, axes = np.linalg.eigh(belief.cov / np.outer(unit, unit))
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * sd
    steps = rng.standard_normal((count // 2, len(sd))) @ root
    return np.asarray(belief.mean + np.vstack([steps, -steps, np.zeros((count % 2, len(sd)))]))


def equalised_weights(scores: Array, dimension: int, *, sharpness: float = 1.0) -> Array:
    """(count,) weights that sum to 1 and depend only on the order of `scores` (Chen et al., 2016).

    Their histogram is that of a Gaussian's density at its own samples: the particle that a share q
    of the others outscores gets ``exp(−sharpness · r² / 2)``, with r² the q-quantile of χ² in
    `dimension` degrees of freedom. Ties share a weight. NaN ranks below every score.

    Parameters
    ----------
    scores
        (count,) score of each particle, in any unit; higher is better.
    dimension
        Number of elements in the state.
    sharpness
        Exponent of the weights; larger values favour the best particles more.
    """
    losses = np.where(np.isnan(scores), np.inf, -scores)
    ordered = np.sort(losses)
    halves = ordered.searchsorted(losses) + ordered.searchsorted(losses, "right")  # of its rank
    radii_squared = _chi_square_quantiles(2 * len(scores), dimension)[halves]
    weights = np.exp(-sharpness / 2 * (radii_squared - radii_squared.min()))
    return np.asarray(weights / weights.sum())


@lru_cache(8)
def _chi_square_quantiles(count: int, dimension: int) -> Array:
    """(count,) the quantiles at 0, 1 / count, 2 / count and so on."""
    from scipy.special import chdtri  # slow to import, and most runs do without it

    return np.asarray(chdtri(dimension, 1 - np.arange(count) / count))


def tempered_weights(log_likelihoods: Array, least_effective: float) -> Array:
    """Importance weights, with enough likelihood tempering to keep an effective sample size.

    Parameters
    ----------
    log_likelihoods
        (count,) log-likelihoods of particles drawn from the prior [nats]. NaN gets no weight.
    least_effective
        The effective sample size ``1 / Σ w²`` to keep, from 1 to count.

    Returns
    -------
    Array
        (count,) weights that sum to 1: the likelihood to the largest power in 1, 0.8, 0.8², …
        that keeps that size.
    """
    valid = np.isfinite(log_likelihoods)
    if not valid.any():
        return np.full(len(valid), 1 / len(valid))
    relative = np.where(valid, log_likelihoods - log_likelihoods[valid].max(), -np.inf)
    for power in 0.8 ** np.arange(100):
        weights = np.exp(power * relative)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= least_effective:
            break
    return np.asarray(weights)


def moments(particles: Array, weights: Array) -> Belief:
    """The Gaussian with the weighted mean and covariance of the particles.

    Parameters
    ----------
    particles
        (count, d) states.
    weights
        (count,) weights that sum to 1.
    """
    mean = weights @ particles
    spread = (particles - mean) * np.sqrt(weights)[:, None]
    return Belief(mean, spread.T @ spread)


def particle_update(
    prior: Belief,
    score: Callable[[Array], Array],
    *,
    count: int,
    rng: np.random.Generator,
    sharpness: float = 1.0,
) -> Belief:
    """Condition a belief on a score, with weights made from its ranks.

    Around a round peak, one update divides the covariance by ``1 + sharpness``, whatever the peak's
    own width. Repeating it with the same score therefore searches a wide prior.

    Parameters
    ----------
    prior
        Mean (d,) and covariance (d, d).
    score
        Maps (count, d) states to (count,) scores, higher being better.
    count, rng
        The number of particles, and their source.
    sharpness
        Exponent of the weights; see :func:`equalised_weights`.
    """
    particles = draw(prior, count, rng)
    weights = equalised_weights(score(particles), len(prior.mean), sharpness=sharpness)
    return moments(particles, weights)
