"""The forward-backward smoother, with spikes judged from both sides."""

from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array, Mask
from kalmotion.core.filtering.kalman import Belief, Evidence
from kalmotion.core.filtering.smoother import ProcessNoise, robust_smooth, smooth
from kalmotion.core.robust import running_median
from kalmotion.tracker.filtering import BURST_S, GATE
from kalmotion.tracker.limits import within_limits
from kalmotion.tracker.model import MarkerDynamics
from kalmotion.tracker.noise import NOISE_FLOOR_MM2

# These are empirical, and not from the paper. benchmarks/tracker.py measures their effect.
_ROUNDS = 4  # of learning the measurement noise and rejecting spikes
_ITERATIONS = 3  # of the process noise, in each round
_START_PROCESS_NOISE = 10.0  # mm²/s³
_WINDOW_S = 0.1  # over which the process noise has one level
_LONG_GAP_S = 0.5
# A camera's noise is not white: at low frequencies it has several times the power that neighbouring
# samples show, which the smoother would take for motion. The benchmark tries this on a real log.
_NOISE_INFLATION = 3.0
_NOISE_WEIGHT = 10.0  # the noise that the filter learnt counts as this many samples


class SmoothedMarker(NamedTuple):
    """The result of :func:`smooth_marker`.

    Attributes
    ----------
    belief
        (n, d) coordinates at every sample [mm], and their (n, d, d) covariances [mm²].
    noise
        (d, d) covariance of a sample [mm²].
    rejected, limited
        (n,) which samples were spikes, and where the path was held to the limits on its motion.
    """

    belief: Belief
    noise: Array
    rejected: Mask
    limited: Mask


def smooth_marker(
    model: MarkerDynamics, times: Array, samples: Array, noise: Array
) -> SmoothedMarker:
    """Estimate the marker's coordinates at every sample, from all samples.

    Parameters
    ----------
    model
        The dynamics.
    times, samples
        (n,) increasing times [s], and (n, d) coordinates [mm] with NaN in gaps.
    noise
        (d, d) first estimate of a sample's covariance [mm²].
    """
    seen = np.isfinite(samples[:, 0])
    points = np.stack([np.interp(times, times[seen], column) for column in samples[seen].T], 1)
    no_samples = np.zeros(len(times), bool)
    level = _START_PROCESS_NOISE if model.adaptive else model.levels[0]
    process = ProcessNoise(np.eye(len(noise)), np.full(len(times) - 1, level), model.memory_s)
    if not model.adaptive:
        mean, cov, _ = smooth(times, points, _evidence(noise, seen), process)
        return SmoothedMarker(Belief(mean, cov), noise, no_samples, no_samples)

    step_s = float(np.median(np.diff(times)))
    kept = seen.copy()
    guess = noise
    kept[seen] = _near_median(samples[seen], noise, step_s)
    window_s = max(_WINDOW_S, 3 * step_s)
    for remaining in reversed(range(_ROUNDS)):
        evidence = _evidence(_NOISE_INFLATION * noise, kept)
        mean, cov, process = robust_smooth(
            times, points, evidence, process, window_s=window_s, iterations=_ITERATIONS
        )
        if remaining:
            residuals = points - mean
            fitted = cov / _NOISE_INFLATION
            scatter = residuals[kept].T @ residuals[kept] + fitted[kept].sum(0)
            inliers = seen & _within_gate(
                residuals, np.where(kept[:, None, None], -fitted, cov), noise
            )
            noise = (scatter + _NOISE_WEIGHT * guess) / (kept.sum() + _NOISE_WEIGHT)
            noise += NOISE_FLOOR_MM2 * np.eye(len(noise))
            kept = inliers if inliers.any() else kept
    if (in_gap := _in_long_gaps(times, kept)).any():
        activity = np.where(in_gap, process.activity[~in_gap].mean(), process.activity)
        mean, cov, _ = smooth(times, points, evidence, process._replace(activity=activity))
    path = within_limits(times, mean, model.max_speed, model.max_acceleration)
    moved = path - mean
    limited = (moved**2).sum(1) > NOISE_FLOOR_MM2
    belief = Belief(path, cov + moved[:, :, None] * moved[:, None])
    return SmoothedMarker(belief, noise, seen & ~kept, limited)


def _evidence(noise: Array, kept: Mask) -> Evidence:
    return Evidence(kept[:, None, None] * np.linalg.inv(noise), np.zeros((len(kept), len(noise))))


def _in_long_gaps(times: Array, kept: Mask) -> Mask:
    """(n − 1,) the steps within long gaps, which get the log's mean process noise."""
    used = np.r_[times[0], times[kept], times[-1]]
    spans = np.diff(used)[np.searchsorted(used, times[:-1], "right") - 1]
    in_gap = spans > max(_LONG_GAP_S, 3 * float(np.median(np.diff(times))))
    return np.asarray(in_gap & ~in_gap.all())


def _near_median(samples: Array, noise: Array, step_s: float) -> Mask:
    """(n,) samples near a running median, which follows steps and ramps but no spikes."""
    whitened = samples @ np.linalg.inv(np.linalg.cholesky(noise)).T
    width = 2 * int(np.clip(BURST_S / step_s, 2, 50)) + 1
    usual = np.stack([running_median(column, width, mode="mirror") for column in whitened.T], 1)
    near = ((whitened - usual) ** 2).sum(1) < GATE
    return np.asarray(near if near.mean() > 0.1 else np.ones_like(near))


def _within_gate(residuals: Array, change: Array, noise: Array) -> Mask:
    """(n,) whether each sample lies within the gate of where the other samples put it.

    The covariance of the (n, d) `residuals` [mm] is the (d, d) `noise` plus the (n, d, d) `change`
    [mm²], which is negative for samples that took part in the fit.
    """
    residual_cov = noise * (1 + 1e-6) + change
    scaled = np.linalg.solve(residual_cov, residuals[..., None])[..., 0]
    return np.asarray((scaled * residuals).sum(1) < GATE)
