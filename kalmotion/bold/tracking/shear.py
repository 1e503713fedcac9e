"""Patterns of poses that are locked to the repetition, as no head is, and so are not motion.

If the template's slices are offset from one another (*sheared*), each slice fits best at a slightly
different pose, in the same way in every volume. The pattern differs a little between contrasts, is
another in each position of the head, and drifts as the scanner warms. See "Shear" in
docs/bold-method.md.
"""

from dataclasses import dataclass

import numpy as np

from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.core.arrays import Array, Indices
from kalmotion.core.filtering.patterns import repeating_part
from kalmotion.core.filtering.smoother import ProcessNoise


@dataclass(frozen=True)
class Shear:
    """The stage that finds those patterns. Each has a mean of zero over a volume.

    Attributes
    ----------
    span
        Share of the stack over which the offsets of slices are alike.
    contrast_sd
        SD of a contrast's own pattern [radii], per unit error of its synthesised template.
    spacing, reach
        Volumes between estimates of the drifting pattern, and the spacings that each draws on.
        Closer ones let jerks leak into them.
    quiet
        Process noise, over the usual, of the quiet spells of real runs.
    """

    span: float = 0.3
    contrast_sd: float = 0.1
    spacing: int = 10
    reach: float = 1.5
    quiet: float = 0.002

    def lasting(self, path: Trajectory, noise: ProcessNoise | None = None) -> Array:
        """(excitations, 6) the pattern of each position, plus that of each later contrast.

        Steps count the less, the higher their process `noise`; by default, the path's own.
        """
        stack, per_volume = path.stack, path.stack.times.shape[1]
        labels: Indices = (stack.group[:, None] * per_volume + np.arange(per_volume)).ravel()
        contrast, position = stack.kinds
        sd = np.r_[0, self.contrast_sd * path.contrast_errors + 1e-4]
        groups = np.equal.outer(contrast, contrast) * np.outer(sd, sd)
        prior = np.kron(groups + np.equal.outer(position, position), self._prior(path))
        given = path.times, path.states, noise or path.noise, labels, prior
        return repeating_part(*given).take(labels, 0)

    def drifting(self, path: Trajectory) -> Array:
        """(excitations, 6) the pattern that repeats in all the volumes near each."""
        volumes, per_volume = path.stack.times.shape
        shear, prior = np.zeros((volumes, per_volume, 6)), self._prior(path)
        if volumes < 2 * self.spacing:
            return shear.reshape(-1, 6)
        # Without the floor, a few moments that the smoother drew flat would decide for the rest.
        activity = np.maximum(path.noise.activity, self.quiet)
        centres, step = np.linspace(0, volumes - 1, round(volumes / self.spacing) + 1, retstep=True)
        for centre in centres:
            distances = np.abs(np.arange(volumes) - centre) / step
            near = np.flatnonzero(distances < self.reach)
            rows = np.arange(near[0] * per_volume, (near[-1] + 1) * per_volume)
            taper = np.repeat(np.cos(np.pi / 2 * distances[near] / self.reach) ** 2, per_volume)
            noise = path.noise._replace(activity=activity[rows[:-1]] / taper[1:])
            given = path.times[rows], path.states[rows], noise, rows % per_volume, prior
            # One quiet volume's worth of belief in no shear decides where none is quiet.
            quiet = np.sum(self.quiet / noise.activity) / per_volume
            shares = (1 - distances[near, None, None]).clip(0) * quiet / (quiet + 1)
            shear[near] += shares * repeating_part(*given)
        return shear.reshape(-1, 6)

    def _prior(self, path: Trajectory) -> Array:
        """(excitations, excitations) covariance of one pattern [radii²], which hardly binds."""
        depth = np.unique(path.stack.excitation_of, return_index=True)[1] / path.stack.shape[0]
        centring = np.eye(len(depth)) - 1 / len(depth)
        return np.asarray(centring @ np.exp(-np.abs(depth[:, None] - depth) / self.span) @ centring)
