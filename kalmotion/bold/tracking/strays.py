"""Slices with too little brain to be placed on their own.

The cap of the head looks alike at many poses, so its fit can settle far off and still be sharp. The
smoother would follow it, and learn a process noise to match. So the path is also found without such
slices, and one that lies far outside what that path allows loses its evidence.
"""

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.filtering.kalman import Evidence
from kalmotion.core.filtering.smoother import ProcessNoise, robust_smooth

_LITTLE = 0.45  # of the brain's area in the fullest excitation; the strays seen had up to 0.38
_TISSUE = 0.3  # of the brain's brightness
_FAR = 0.03  # brain radii (2 mm); nearer than this, a slice is at most imprecise
_GATE = 40.0  # χ² of 6 degrees of freedom; sound slices of a shaking head reached 28, strays 60 on
_ITERATIONS = 6


def little_brain(stack: Stack, image: Image) -> Mask:
    """(excitations,) those that hold little of the brain in the (slices, y, x) `image`."""
    area = np.bincount(stack.excitation_of, ((stack.roi > 0.5) & (image > _TISSUE)).sum((1, 2)))
    return np.tile(area < _LITTLE * area.max(), stack.volumes)


def find_strays(
    times: Array,
    states: Array,
    points: Array,
    evidence: Evidence,
    noise: ProcessNoise,
    weak: Mask,
    window_s: float,
    piece: int | None = None,
) -> Mask:
    """(n,) the `weak` excitations whose states the others contradict.

    Parameters
    ----------
    times, states
        (n,) times [s] and (n, 6) smoothed states of all excitations.
    points, evidence
        (n, 6) where the evidence was taken, and that evidence as the smoother weighs it.
    noise, window_s
        The process noise to start from, and the span [s] over which it is learnt.
    weak
        (n,) excitations that hold little brain.
    piece
        As for :func:`robust_smooth`.
    """
    strays = np.zeros(len(times), bool)
    if weak.mean() > 0.5 or not weak.any():
        return strays
    between = np.stack([np.interp(times[weak], times[~weak], own) for own in states[~weak].T], 1)
    if np.linalg.norm(states[weak] - between, axis=1).max() < _FAR:
        return strays
    others = Evidence(
        evidence.information * ~weak[:, None, None], evidence.gradient * ~weak[:, None]
    )
    # The process noise that a stray has raised is brought down to that of the slices around it.
    kept = ~(weak[1:] | weak[:-1] | np.r_[False, weak[:-2]])
    if not kept.any():
        return strays
    activity = np.exp(np.interp(times[1:], times[1:][kept], np.log(noise.activity[kept])))
    expected, cov, _ = robust_smooth(
        times,
        points,
        others,
        noise._replace(activity=activity),
        window_s=window_s,
        iterations=_ITERATIONS,
        piece=piece,
    )
    apart = (states - expected)[weak]
    squares = np.vecdot(apart, np.linalg.solve(cov[weak], apart[..., None])[..., 0])
    strays[weak] = (squares > _GATE) & (np.linalg.norm(apart, axis=1) > _FAR)
    return strays
