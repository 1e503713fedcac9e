"""The iterated smoother: the states of all excitations at once, given a template."""

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.bold.tracking.continuity import without_contrast_shear
from kalmotion.bold.tracking.evidence import SliceFit, Target
from kalmotion.bold.tracking.guide import Guide
from kalmotion.bold.tracking.normal_equations import LEAST_VARIANCE
from kalmotion.bold.tracking.strays import find_strays, little_brain
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.filtering.kalman import Evidence
from kalmotion.core.filtering.patterns import periodic_part
from kalmotion.core.filtering.smoother import ProcessNoise, robust_smooth
from kalmotion.core.parallel import kernel
from kalmotion.core.poses import invert, to_matrices, to_parameters

# These were chosen by trial on the project's simulator and on real runs of nodding and shaking.
_MEMORY_S = 0.5  # time constant of the head's velocity
_WINDOW_S = 0.25  # span over which the process noise is estimated
_START_NOISE = 0.01  # process noise [radii²/s³] to start from
_SHAKING_NOISE = 1.0  # that of a shaking head
_POOR_MISFIT = 4.0  # misfit beyond which the pose, and not noise, is taken to be at fault
_ALWAYS_GOOD = 0.015**2  # residual variance of a blurred slice that is never a poor fit
_ALWAYS_POOR = 0.06**2  # and one that always is
_PIECE = 2000  # excitations that one thread smooths
_FEW = 10.0  # pixels, too few to tell a good fit from a bad one
_FREEDOM = 6.0  # of the Student-t distribution of an excitation's error
_LEAST_INFORMATION = 1e2  # information below which a direction counts as not measured


class Trajectory:
    """The states of a run's excitations in time order, with all that the smoother has learnt.

    Neighbouring pixels share their errors, so a fit claims more information than it has. The
    likelihood is therefore tempered, by a factor learnt from the fits' scatter about the path.

    Attributes
    ----------
    times, states, cov
        (n,) times [s], (n, 6) states [brain radii] and their (n, 6, 6) covariances.
    fit
        Each excitation's last linearised fit to the template.
    measured, strays
        (n,) excitations that show a head, and those whose evidence is set aside.
    noise
        The process noise learnt so far.
    tempering
        The share of the information that is used, from 0 to 1.
    contrast_errors
        (groups − 1,) RMS errors of the templates synthesised for the other contrasts.
    """

    def __init__(self, stack: Stack, states: Array) -> None:
        self.stack = stack
        self.times = stack.times.ravel()
        self.guide: Guide | None = None
        count = len(self.times)
        self.states = states
        self.cov = np.zeros((count, 6, 6))
        self.fit = SliceFit.unknown(count)
        self.measured = np.repeat(stack.measured, stack.times.shape[1])
        self.noise = ProcessNoise(_START_NOISE * np.eye(6), np.ones(count - 1), _MEMORY_S)
        self.tempering = 0.2
        self._student_weights = np.ones(count)
        self._linearised = states.copy()
        self._banded = np.zeros(count, bool)
        self.strays = np.zeros(count, bool)
        self.contrast_errors = np.zeros(stack.contrasts - 1)
        self._window_s = max(_WINDOW_S, 3 * float(np.median(np.diff(self.times))))

    @property
    def usual(self) -> Array:
        """The residual variance that each excitation has when it fits well."""
        stack = self.stack
        variance = self.fit.variance.reshape(stack.times.shape)
        groups = [np.quantile(variance[stack.members(g)], 0.25, 0) for g in range(stack.contrasts)]
        return np.asarray(np.array(groups).clip(LEAST_VARIANCE)[stack.contrast].ravel())

    @property
    def misfit(self) -> Array:
        """Each excitation's residual variance over its usual one; 1 where nothing was measured."""
        return np.where(self.fit.mass > 1, self.fit.variance / self.usual, 1.0)

    @property
    def seen(self) -> Array:
        """The share of each excitation's usual pixels that lie on known parts of the template."""
        mass = self.fit.mass.reshape(self.stack.times.shape)
        return np.asarray((mass / (np.quantile(mass, 0.75, axis=0) + _FEW)).ravel())

    @property
    def poorly_fitted(self) -> Mask:
        """Excitations that fit so badly that their state is probably far off."""
        limit = np.clip(_POOR_MISFIT * self.usual, _ALWAYS_GOOD, _ALWAYS_POOR)
        per_volume = self.stack.times.shape[1]
        steady = np.repeat(self.stack.steady, per_volume)
        if self.stack.contrasts > 1:  # a synthesised template may never fit well
            limit = np.maximum(
                limit, 2 * self.usual * np.repeat(self.stack.contrast > 0, per_volume)
            )
        return np.asarray((self.fit.variance > limit) & (self.seen > 0.5) & steady)

    def measure(self, target: Target, which: Mask) -> None:
        """Linearise the chosen excitations at their present states."""
        rows = np.flatnonzero(which)
        self.fit.replace(rows, target.fit(rows, self.states[rows], self.fit.variance[rows]))
        self._linearised[rows] = self.states[rows]

    def refine(self, target: Target, *, passes: int, tolerance: float) -> None:
        """Measure and smooth, then repeat for whatever moved by more than `tolerance` [radii].

        Against a blurred target, the process noise is raised wherever the fit is poor. Otherwise a
        path that is too smooth would fit badly, and down-weight the slices that could correct it.
        At most `passes` rounds of measuring and smoothing are made.
        """
        stale = self.measured
        searching = target.points.sigma.any()
        self.strays[:] = False  # their evidence is taken anew, where their neighbours have put them
        for done in range(passes):
            self.measure(target, stale)
            poorly_fitted = self.poorly_fitted & searching
            if searching:
                self._banded |= poorly_fitted
                self._raise_process_noise(poorly_fitted)
            self.smooth(iterations=1 if done or searching else 4)
            moved = np.linalg.norm(self.states - self._linearised, axis=1)
            stale = self.measured & (moved > tolerance)
            if not stale.any() or (stale.mean() < 0.05 and not (stale & poorly_fitted).any()):
                break
            target.bands = self.bands()
        if not searching:
            self._release_strays(target)

    def bands(self) -> Image:
        """(excitations, 2) the direction across bands of spin history, where any are suspected."""
        if not self._banded.any():
            return np.zeros((len(self.states), 2), np.float32)
        tilt = self.states[:, 4] - 1j * self.states[:, 3]
        squares = np.diff(tilt, prepend=tilt[0]) ** 2  # these average as directions without a sign
        window = np.hanning(2 * self.stack.times.shape[1] + 1)
        nearby = np.convolve(squares, window / window.sum())[len(window) // 2 :][: len(tilt)]
        angle = np.angle(nearby + squares.mean() - 1e-12) / 2
        return np.asarray(np.c_[np.cos(angle), np.sin(angle)] * self._banded[:, None], np.float32)

    def recentre(self) -> None:
        """Make the run's median pose the reference position."""
        by_volume = self.states.reshape(self.stack.volumes, -1, 6)
        middle = np.median(by_volume[self.stack.steady].reshape(-1, 6), 0)
        self.states = to_parameters(to_matrices(self.states) @ invert(to_matrices(middle)))

    def unshear(self) -> None:
        """Remove what repeats with every volume: that is the template's shear, and not motion."""
        if self.stack.contrasts > 1:
            self.states = without_contrast_shear(
                self.stack, self.states, self.noise, self.contrast_errors
            )
            return
        per_volume = self.stack.times.shape[1]
        pattern = periodic_part(self.times, self.states, self.noise, per_volume)
        self.states = self.states - np.tile(pattern, (self.stack.volumes, 1))

    def _raise_process_noise(self, where: Mask) -> None:
        near = np.convolve(where, np.ones(4))[2 : len(where) + 1] > 0
        activity = self.noise.activity
        activity[near] = np.maximum(activity[near], _SHAKING_NOISE / _START_NOISE)

    def _release_strays(self, target: Target) -> None:
        """Let slices with little brain follow their neighbours, where the two disagree."""
        weak = little_brain(self.stack, target.template.image) | (self.seen < 0.5)
        evidence = Evidence(*self._weighted())
        found = find_strays(
            self.times,
            self.states,
            self._linearised,
            evidence,
            self.noise,
            weak,
            self._window_s,
            _PIECE,
        )
        if found.any():
            self.strays = found
            self.smooth(iterations=4)
            self.measure(target, found & self.measured)

    def _weighted(self) -> tuple[Array, Array]:
        """The information and gradient of each fit, times its tempering and robust weights."""
        variance = self.fit.variance
        floor = max(0.3 * float(np.median(variance[self.measured])), LEAST_VARIANCE)
        weight = self.tempering / np.maximum(variance, floor) / np.sqrt(np.maximum(self.misfit, 1))
        weight *= self._student_weights * ~self.strays
        information, gradient = self.fit.evidence
        return information * weight[:, None, None], gradient * weight[:, None]

    def smooth(self, iterations: int) -> None:
        """Estimate the states from the present fits, and the process noise, `iterations` times."""
        information, gradient = self._weighted()
        evidence = Evidence(information, gradient)
        if self.guide:
            evidence = self.guide.added_to(evidence, self._linearised)
        self.states, self.cov, self.noise = robust_smooth(
            self.times,
            self._linearised,
            evidence,
            self.noise,
            window_s=self._window_s,
            iterations=iterations,
            piece=_PIECE,
        )
        moved = self.states - self._linearised
        chi_square, rank, leverage = found = np.zeros((3, len(moved)))
        _scatter(information, gradient, moved, self.cov, np.empty((6, 7)), found)
        ratio = ((rank - leverage).sum() + 1) / (chi_square.sum() + 1)
        self.tempering = float(np.clip(self.tempering * np.clip(ratio, 0.3, 3), 0.003, 1))
        self._student_weights = (_FREEDOM + rank) / (
            _FREEDOM + (chi_square + leverage) / self._student_weights
        )


@kernel
def _scatter(
    information: Array, gradient: Array, moved: Array, cov: Array, work: Array, out: Array
) -> None:
    """How far each excitation's own estimate lies from the smoothed path.

    Parameters
    ----------
    information, gradient
        (n, 6, 6) [radii⁻²] and (n, 6) [radii⁻¹] the weighted evidence.
    moved
        (n, 6) the smoothed states less those at which the evidence was taken [radii].
    cov
        (n, 6, 6) covariances of the smoothed states [radii²].
    work
        (6, 7) room to work in.
    out
        (3, n) zeros, which get the χ² of the residual, the number of directions that the
        excitation measures, and its leverage on the path.
    """
    chi_square, rank, leverage = out[0], out[1], out[2]
    for k in range(len(gradient)):
        for i in range(6):
            work[i, 6] = gradient[k, i]
            for j in range(6):
                work[i, j] = information[k, i, j] + _LEAST_INFORMATION * (i == j)
                work[i, 6] -= information[k, i, j] * moved[k, j]
                leverage[k] += information[k, i, j] * cov[k, i, j]
        for i in range(6):
            chi_square[k] += work[i, 6] ** 2 / work[i, i]
            rank[k] += 1 - _LEAST_INFORMATION / work[i, i]
            for row in range(i + 1, 6):
                for j in range(i + 1, 7):
                    work[row, j] -= work[row, i] * work[i, j] / work[i, i]
