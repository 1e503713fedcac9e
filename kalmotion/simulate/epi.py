"""A 2D EPI scanner: thick slices of a moving head, with the artefacts that real runs show."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from kalmotion.core.acquisition import Acquisition
from kalmotion.core.arrays import AnyArray, Array, Image
from kalmotion.core.interpolation import splines
from kalmotion.core.parallel import thread_map
from kalmotion.core.poses import apply, invert, to_matrices
from kalmotion.simulate.anatomy import Head
from kalmotion.simulate.movement import Movement

_DEPTHS = np.linspace(-0.6, 0.6, 5)  # samples across a slice, in slice spacings
_T1_S = 1.25  # assumed for brain tissue at 3 T
_FLUID_T1_S = 4.0  # assumed for cerebrospinal fluid


@dataclass(frozen=True)
class Protocol:
    """What is acquired. Slices are the last axis, and phase is encoded along the second.

    Attributes
    ----------
    shape, voxel_mm
        Size of a volume [voxels], and of a voxel.
    volumes, tr_s, flip_deg
        Number of volumes, repetition time and flip angle.
    multiband, order
        Number of slices that are excited together, and the order of the excitations.
    tilt_deg
        Rotation of the stack about x, y and z.
    """

    shape: tuple[int, int, int] = (56, 64, 36)
    voxel_mm: tuple[float, float, float] = (3.25, 3.25, 4.0)
    volumes: int = 40
    tr_s: float = 2.0
    flip_deg: float = 80.0
    multiband: int = 1
    order: Literal["interleaved", "ascending", "descending"] = "interleaved"
    tilt_deg: tuple[float, float, float] = (-8.0, 0.0, 0.0)

    def acquisition(self, centre: Array) -> Acquisition:
        """The stack about `centre` [mm]. A tilt of 90° makes it coronal or sagittal."""
        affine = to_matrices([0, 0, 0, *np.radians(self.tilt_deg)]) @ np.diag([*self.voxel_mm, 1])
        affine[:3, 3] = centre - affine[:3, :3] @ (np.array(self.shape) - 1) / 2
        excitations = np.arange(self.shape[2] // self.multiband)
        interleaved = np.r_[excitations[::2], excitations[1::2]]
        orders = {
            "ascending": excitations,
            "descending": excitations[::-1],
            "interleaved": interleaved,
        }
        rank = np.argsort(orders[self.order])
        slice_times = np.tile(rank * self.tr_s / len(excitations), self.multiband)
        onsets = np.arange(self.volumes, dtype=np.float64) * self.tr_s
        return Acquisition(affine, onsets, slice_times, 2, 1, self.voxel_mm[2], self.flip_deg)


@dataclass(frozen=True)
class Artefacts:
    """What goes wrong besides motion. The defaults are those of a good 3 T scan.

    Attributes
    ----------
    noise
        Thermal noise, as a share of the brain's mean signal.
    spin_history
        Whether earlier pulses leave tissue partly saturated, fluid for longer than brain.
    aliasing
        Whether the image is the magnitude of a truncated spectrum, and so not band-limited.
    receive
        Rise in the coil's sensitivity from the centre to 100 mm away; it does not move.
    distortion_mm
        Shift along the phase axis above the sinuses, per degree of nodding.
    signal_loss
        Share of the signal that is lost there, per degree of nodding.
    breathing_mm, drift_mm
        Shift of the whole image along the phase axis with each breath, and over the run.
    dropouts
        Share of slices that lose half the signal in their front half.
    """

    noise: float = 0.012
    spin_history: bool = True
    aliasing: bool = True
    receive: float = 0.2
    distortion_mm: float = 0.0
    signal_loss: float = 0.0
    breathing_mm: float = 0.0
    drift_mm: float = 0.0
    dropouts: float = 0.0


@dataclass(frozen=True, eq=False)
class Scanner:
    """Acquires EPI series of a head.

    Attributes
    ----------
    head, protocol, artefacts
        What is scanned, how, and with which imperfections.
    activation
        A map on the head's grid, and a function of time [s]. Their product is the relative change
        in signal.
    """

    head: Head
    protocol: Protocol = field(default_factory=Protocol)
    artefacts: Artefacts = field(default_factory=Artefacts)
    activation: tuple[Image, Callable[[Array], Array]] | None = None

    @property
    def acquisition(self) -> Acquisition:
        """Geometry and timing."""
        return self.protocol.acquisition(self.head.centre)

    @property
    def times(self) -> Array:
        """(volumes, slices) the moment of each slice [s]."""
        acquisition = self.acquisition
        assert acquisition.slice_times is not None
        return np.add.outer(acquisition.volume_onsets, acquisition.slice_times)

    def acquire(self, move: Movement, seed: int = 0) -> Image:
        """Simulate a run.

        Parameters
        ----------
        move
            The head's poses as a function of time [s].
        seed
            Seeds the noise and the dropouts.

        Returns
        -------
        Image
            (x, y, z, volume) magnitudes, with grey matter near 1000.
        """
        times = self.times
        affine = self.acquisition.affine
        rng = np.random.default_rng(seed)
        poses = move(times)
        anatomy = self.head.image("epi")
        grid_poses = np.linalg.inv(affine) @ poses @ affine
        to_anatomy = np.linalg.inv(self.head.affine) @ invert(poses) @ affine
        change = self.activation[0] * anatomy if self.activation else None
        course = self.activation[1](times) if self.activation else np.zeros_like(times)
        nx, ny, slices = self.protocol.shape
        # Points have their three coordinates first, as NumPy is slow along a short last axis.
        flat = np.mgrid[: 2 * nx, : 2 * ny] / 2

        def acquire_slice(v: int, s: int) -> Image:
            points = np.empty((3, len(_DEPTHS), 2 * nx, 2 * ny))
            points[:2] = flat[:, None]
            points[2] = s + _DEPTHS[:, None, None]
            scanner = _moved(affine, points[:, 2])
            points[1] -= (
                self._shift_mm(scanner, poses[v, s], times[v, s]) / self.protocol.voxel_mm[1]
            )
            inside = _moved(to_anatomy[v, s], points)
            signal = _sample(anatomy, inside)
            if change is not None:
                signal += course[v, s] * _sample(change, inside)
            if self.artefacts.spin_history:
                fluid = _sample(self.head.tissues["fluid"], inside[..., ::2, ::2])
                level = self._magnetisation(points[..., ::2, ::2], fluid, grid_poses, times, v, s)
                signal *= level.repeat(2, 1).repeat(2, 2)
            image = np.average(signal, 0, _profile(_DEPTHS))
            if self.artefacts.signal_loss:
                image *= np.exp(-self.artefacts.signal_loss * _field(scanner, poses[v, s]))
            return self._read_out(
                image * (1 + self.artefacts.receive * (scanner**2).sum(0) / 100**2)
            )

        def acquire_volume(v: int) -> Image:
            return np.stack([acquire_slice(v, s).T for s in range(slices)])

        series = np.stack(thread_map(acquire_volume, range(len(times))))
        series[rng.random(times.shape) < self.artefacts.dropouts, ny // 2 :] *= 0.5
        sigma = np.float32(self.artefacts.noise * anatomy[self.head.brain].mean())
        real, imaginary = sigma * rng.standard_normal((2, *series.shape), np.float32)
        return np.asarray(np.hypot(series + real, imaginary).T)

    def _shift_mm(self, scanner: Array, pose: Array, time_s: float) -> Array:
        """How far along the phase axis the signal at `scanner` points is misplaced."""
        artefacts = self.artefacts
        shift = artefacts.breathing_mm * np.sin(2 * np.pi * 0.3 * time_s)
        shift += artefacts.drift_mm * time_s / (self.protocol.volumes * self.protocol.tr_s)
        if artefacts.distortion_mm:
            shift += artefacts.distortion_mm * _field(scanner, pose)
        return np.asarray(shift)

    def _magnetisation(
        self, points: Array, fluid: Image, grid_poses: Array, times: Array, v: int, s: int
    ) -> Image:
        """Magnetisation at the `points` of a slice, over what a head at rest would have there."""
        tr_s = self.protocol.tr_s
        flip = np.radians(self.protocol.flip_deg)
        near = range(max(s - 4, 0), min(s + 5, times.shape[1]))
        pulses = [
            (times[0, s] - times[0, k] + back * tr_s, back, k) for back in range(3) for k in near
        ]
        pulses = sorted((pulse for pulse in pulses if pulse[0] > 1e-6), reverse=True)
        t1_s = np.float32(_T1_S) + np.float32(_FLUID_T1_S - _T1_S) * fluid
        levels = np.ones((2, *fluid.shape), np.float32)
        last = pulses[0][0]
        columns, to_head = points.reshape(3, -1), np.linalg.inv(grid_poses[v, s])
        for age, back, k in pulses:
            plane = (grid_poses[max(v - back, 0), k] @ to_head)[2]
            distance = (plane[:3] @ columns + plane[3] - k).astype(np.float32).reshape(fluid.shape)
            if abs(k - s) > 1 and np.abs(distance).min() > 1:
                continue
            levels = 1 - (1 - levels) * np.exp(np.float32(age - last) / t1_s)
            levels[0] *= np.cos(np.float32(flip) * _profile(distance))
            levels[1] *= np.cos(flip * _profile(s - k + _DEPTHS))[:, None, None]
            last = age
        moved, at_rest = 1 - (1 - levels) * np.exp(np.float32(-last) / t1_s)
        return np.asarray(moved / at_rest)

    def _read_out(self, fine: Array) -> Image:
        """Halve the resolution of a slice by truncating its spectrum."""
        nx, ny, _ = self.protocol.shape
        kept = np.ix_(*(fft.fftfreq(n, 1 / n).astype(int) for n in (nx, ny)))
        if not self.artefacts.aliasing:
            return np.asarray(
                fft.ifft2(fft.fft2(ndimage.gaussian_filter(fine, 1.5))[kept]).real / 4, np.float32
            )
        off_centre = np.exp(0.25j * np.pi * np.arange(2 * ny))  # as when the echo comes early
        return np.asarray(np.abs(fft.ifft2(fft.fft2(fine * off_centre)[kept])) / 4, np.float32)


def _moved(affine: Array, points: Array) -> Array:
    """Where a (4, 4) `affine` takes (3, ...) points."""
    moved = affine[:3, :3] @ points.reshape(3, -1)
    moved += affine[:3, 3:]
    return moved.reshape(points.shape)


def _field(scanner: Array, pose: Array) -> Array:
    """The change of the main field at (3, x, y) points: the nod [degrees] above the sinuses."""
    sinuses = apply(pose, [[0, 40, -20]]).reshape(3, 1, 1)
    near = np.exp(-((scanner - sinuses) ** 2).sum(0) / (2 * 25**2))
    return np.asarray(np.degrees(np.arcsin(pose[2, 1])) * near)


def _profile(distance: AnyArray) -> AnyArray:
    """The share of the flip angle at a `distance` [slice spacings] from a slice's centre."""
    square = (2 * np.minimum(np.abs(distance), 3)) ** 2
    return np.asarray(1 / (1 + square * square * square))


def _sample(volume: Image, points: Array) -> Image:
    """`volume`, lightly smoothed by a B-spline, at (3, ...) voxel indices."""
    rows = np.zeros((*points.shape[1:], 4), np.float32)
    rows[..., 2], rows[..., 1], rows[..., 0] = points
    out = np.empty(points.shape[1:], np.float32)
    unit = np.ones(4, np.float32)
    splines.sample(
        np.ascontiguousarray(volume), unit, 0 * unit, rows.reshape(-1, 4), out.reshape(-1)
    )
    return out
