"""A sensor's track as evidence on the slices' poses.

A sensor is good at what is fast, and the images at what is slow: markers slip and gyros drift. So
the track is tied to the images' own poses by a running median, and is weighted by how well the two
then agree. Its clock has been corrected already, in :mod:`kalmotion.bold.tracking.guidance`.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from kalmotion.bold.model.stack import Stack
from kalmotion.core.arrays import Array
from kalmotion.core.filtering.kalman import Evidence
from kalmotion.core.poses import ORIGIN, invert, to_matrices, to_parameters
from kalmotion.core.robust import MAD_TO_SD, running_median
from kalmotion.core.track import Track

TIE_S = 20.0  # span of the running median: many movements, but little drift of a gyro
_SMALLEST_SD = 1e-4  # brain radii, or 6 µm: below the noise of any sensor that we know


def tied(sensor: Array, images: Array, span: int, centre: ArrayLike = ORIGIN) -> Array:
    """A sensor's poses with the reference position and the slow changes of the images' poses.

    Parameters
    ----------
    sensor
        (n, 4, 4) the sensor's poses.
    images
        (n, 6) parameters of the images' poses at the same times, in the same unit of length.
    span
        Rows in the running median.
    centre
        (3,) centre of rotation of `images`, and of the result.

    Returns
    -------
    Array
        (n, 6) parameters, in the units of `images`.
    """
    references = to_parameters(invert(sensor) @ to_matrices(images, centre), centre)
    own = to_parameters(sensor @ to_matrices(np.median(references, 0), centre), centre)
    slow = [running_median(apart, span) for apart in (images - own).T]
    return np.asarray(own + np.stack(slow, 1))


class Guide:
    """The states that `track` implies for the excitations of `stack`, and their precision."""

    def __init__(self, track: Track, stack: Stack) -> None:
        times = stack.times.ravel() - stack.times[0, 0]
        self._poses = to_matrices(stack.states(track.at(times)))
        self._covered = (times >= track.onsets.min()) & (times <= track.onsets.max())
        self._given = np.repeat([np.isfinite(track.parameters[:, :3]).any(), True], 3)
        self._span = 2 * int(TIE_S / 2 * (len(times) - 1) / times[-1]) + 1

    def tie(self, states: Array, cov: Array) -> None:
        """Align the sensor with the images' (n, 6) `states`, and learn how well they agree.

        `cov` is the (n, 6, 6) covariance of `states`. Lengths are in brain radii, angles in rad.
        """
        self.states = tied(self._poses, states, self._span)
        squares = (states - self.states) ** 2
        spread = MAD_TO_SD**2 * np.median(squares, 0) + np.median(np.diagonal(cov, 0, 1, 2), 0)
        least = spread + _SMALLEST_SD**2
        nearby = ndimage.uniform_filter1d(squares, max(self._span // 20, 1), axis=0)
        self._precision = self._covered[:, None] * self._given / np.maximum(nearby, least)

    def added_to(self, evidence: Evidence, points: Array) -> Evidence:
        """`evidence`, which was linearised at the (n, 6) states `points`, plus the sensor's."""
        return Evidence(
            evidence.information + self._precision[:, :, None] * np.eye(6),
            evidence.gradient + self._precision * (self.states - points),
        )
