"""The angle about B0 by gravity, less the same angle by the gyro. Head rotation cancels in it::

    discrepancy = sideways acceleration / g − ∫ error of the gyro dt + noise

Its noise is far from white, so fits to it are by generalised least squares, on its cosine spectrum.
"""

import math

import numpy as np

from kalmotion.core.arrays import Array
from kalmotion.core.robust import running_median
from kalmotion.inertial.model import BIAS_DRIFT
from kalmotion.inertial.readings import GRAVITY, Readings, directions
from kalmotion.inertial.triad import triad

BLOCK_S = 0.2  # samples are averaged over this, which keeps aliases of up to about 1 Hz
_FOLLOWED_HZ = 0.3  # the smoother follows errors of the accelerometer up to about here
_WIDEST_TURN = math.cos(math.radians(45))  # a sensor that turns further is on no head in a coil
_COUPLING_SD = 0.035  # rad/s of gyro bias per unit of the field's direction, as in the filter
SCALE_SD = 0.02  # of the gyro's scale and axes, as data sheets give for consumer parts
_BACKGROUND_BINS = 61  # of the spectrum, whose median is the level from which a peak must stand out
_CHI_SQUARE_MEDIAN = 0.455  # of one degree of freedom


class Discrepancy:
    """The discrepancy of a log, averaged over m blocks.

    Parameters
    ----------
    readings
        n complete and evenly spaced samples.
    running
        (n,) 1 while the sequence runs, else 0.

    Attributes
    ----------
    frame
        (3, 3) from the sensor's axes to the field frame, on average.
    is_on_a_head
        Whether the sensor turned little enough for all that follows to be defined.
    travel_rad
        RMS angle of the head from its mean orientation.
    angles
        (m,) the discrepancy [rad].
    hertz
        (m,) frequencies of its spectrum.
    field
        (m − 1, 3) direction of B0 in the sensor's axes, between blocks.
    unconfirmed
        (m − 1, 3) turns by the gyro from block to block, less those by the magnetometer [rad].
    """

    def __init__(self, readings: Readings, running: Array) -> None:
        self._times = readings.times - readings.times[0]
        self.running = running
        self._step_s = float(self._times[1])
        self._size = round(BLOCK_S / self._step_s)
        self.duration_s = float(self._times[-1])
        frames = triad(self.means(readings.acceleration), self.means(readings.field))
        self.frame = triad(frames[:, 1].mean(0)[None], frames[:, 2].mean(0)[None])[0]
        self.is_on_a_head = bool(np.einsum("kij,ij->ki", frames, self.frame).min() > _WIDEST_TURN)
        if not self.is_on_a_head:
            return
        self.travel_rad = float(np.sqrt(frames.var(0).sum() / 2))
        x, y, z = frames.swapaxes(0, 1)
        self.field = directions(z[1:] + z[:-1])
        turns = np.diff(self.means(readings.angular_rate.cumsum(0) * self._step_s), axis=0)
        by_gravity = ((x[:-1] * y[1:]).sum(1) - (x[1:] * y[:-1]).sum(1)) / 2
        self.angles = np.r_[0, (by_gravity - (self.field * turns).sum(1)).cumsum()]
        self.unconfirmed = (turns - np.cross(z[1:], z[:-1])) @ self.frame.T

        # Nuisance terms: a bias and its ramp, left free; then its coupling to the field and the
        # gyro's scale errors, each multiplied by its prior SD.
        block_s = self._size * self._step_s
        ones = np.ones((len(turns), 1))
        across = self.field @ self.frame[:2].T
        coupled = np.c_[across, (across**2).sum(1) / 2] * _COUPLING_SD * block_s
        scaled = np.c_[ones, across][:, :, None] * (turns @ self.frame.T)[:, None] * SCALE_SD
        sums = np.c_[ones, ones.cumsum(0), coupled, scaled.reshape(len(turns), -1)].cumsum(0)
        nuisance = np.c_[np.ones(len(frames)), np.pad(sums, ((1, 0), (0, 0)))]
        self._nuisance = _spectra(nuisance)
        self._priors = np.eye(nuisance.shape[1])[3:]

        self.hertz = np.arange(len(frames)).clip(0.5) / (2 * len(frames) * block_s)
        tilt_variance = np.diff(readings.acceleration @ self.frame[0]).var() / 2 / GRAVITY**2
        rate_variance = np.diff(readings.angular_rate @ self.frame[2]).var() / 2
        omega = 2 * np.pi * self.hertz
        white = (tilt_variance + rate_variance / omega**2) / self._size
        self._modelled = white + BIAS_DRIFT**2 / omega**4 / block_s
        self._sd = np.sqrt(self._modelled)

    def means(self, values: Array) -> Array:
        """(m, k) means over each block of (n, k) `values`."""
        count = len(values) // self._size
        return np.asarray(values[: count * self._size].reshape(count, self._size, -1).mean(1))

    def waves(self, hz: float) -> Array:
        """(n, 2) a cosine and a sine, which last while the sequence runs."""
        phases = 2 * np.pi * hz * self._times
        return np.asarray(np.c_[np.cos(phases), np.sin(phases)] * self.running[:, None])

    def integrals(self, hz: float) -> Array:
        """(m, 2) the angles [rad] that those waves make, as angular rates of 1 rad/s."""
        return self.means(self.waves(hz).cumsum(0) * self._step_s)

    def effects(self, hz: float) -> Array:
        """(m, k) the shapes that an alias in either sensor can add to the discrepancy."""
        waves = self.means(self.waves(hz))
        return waves if self.running.all() else np.c_[waves, self.integrals(hz)]

    def solve(self, values: Array, *designs: Array) -> tuple[Array, Array]:
        """Fit (m, k) `designs` and the nuisance terms to (m,) `values`.

        Returns the coefficients of the first design, and the whitened residual: its m frequencies,
        then a term for each prior.
        """
        system, norms = self._system(designs)
        wanted = np.r_[_spectra(values) / self._sd, np.zeros(len(self._priors))]
        coefficients = np.linalg.lstsq(system, wanted, 1e-8)[0]
        count = designs[0].shape[1] if designs else 0
        return (coefficients / norms)[:count], wanted - system @ coefficients

    def fit_variance(self, *designs: Array) -> float:
        """Mean variance [rad²] that noise gives to the fit of the first of `designs`."""
        system, norms = self._system(designs)
        solver = (np.linalg.pinv(system, 1e-8) / norms[:, None])[: designs[0].shape[1]]
        return float((designs[0] @ (solver @ solver.T) * designs[0]).sum(1).mean())

    def _system(self, designs: tuple[Array, ...]) -> tuple[Array, Array]:
        """The whitened columns, scaled to unit length, and the lengths that they had."""
        spectra = np.hstack([*map(_spectra, designs), self._nuisance]) / self._sd[:, None]
        priors = np.pad(self._priors, ((0, 0), (spectra.shape[1] - self._priors.shape[1], 0)))
        system = np.r_[spectra, priors]
        norms = np.linalg.norm(system, axis=0).clip(1e-30)
        return system / norms, norms

    def learn_background(self, *designs: Array) -> None:
        """Raise the noise level wherever the spectrum of what `designs` leave is broadly higher."""
        residual = self.solve(self.angles, *designs)[1][: len(self.angles)]
        power = (residual * self._sd) ** 2 / self._modelled
        ratios = running_median(power, _BACKGROUND_BINS, mode="reflect") / _CHI_SQUARE_MEDIAN
        self._sd = np.sqrt(self._modelled * ratios.clip(1))

    def excess_variance(self, residual: Array) -> float:
        """Variance [rad²] of the slow part of a whitened `residual` beyond thrice its model's."""
        slow = (self.hertz > 2 / self.duration_s) & (self.hertz < _FOLLOWED_HZ)
        slow &= self._modelled < 100 * self._modelled.min()  # slower ones drown in the drift
        excess = (residual[: len(slow)] * self._sd) ** 2 - 3 * self._modelled
        return max(float(excess[slow].sum()), 0.0) / len(slow)


def _spectra(values: Array) -> Array:
    from scipy.fft import dct

    return np.asarray(dct(values, norm="ortho", axis=0))
