"""Slips of a marker on the skin: movements in its log that the k-space data contradict.

A marker that has slipped by G reports ``P · G`` for the head's pose P. Each movement in the log is
a candidate, and gives a slip's time and its likeliest direction. The seam that this time leaves in
k-space (:mod:`kalmotion.kspace.consistency`) tells how much of the movement was the head's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kalmotion.core.arrays import Array, Mask
from kalmotion.core.kspace.readouts import KSpace
from kalmotion.core.parallel import thread_map
from kalmotion.core.poses import invert, rms_displacement, to_matrices, to_parameters
from kalmotion.core.robust import running_median
from kalmotion.core.track import Track
from kalmotion.kspace.consistency import Block, calibrate, seam_rows
from kalmotion.kspace.motion import HEAD_RADIUS_MM, residual_poses
from kalmotion.kspace.sampling import middle_sampling

_AS_MM = np.repeat([1.0, np.sqrt(0.4) * HEAD_RADIUS_MM], 3)  # RMS displacement per parameter
_STEP_S = 0.02
_SPEED_WINDOW_S = 0.2
_SLOWEST_LOG_S = 0.25  # between rows; navigators are slower, and cannot slip
_SWAY_WINDOWS_S = (8.0, 2.0)  # each shows the movements that take up to half of it
_LEAST_SPEED = 0.5  # [mm/s] a slower slip changes too little across one seam
_MOVING = 0.2  # of a movement's peak speed
_MOST_MOVES = 40
_FEW = 3  # slips
_LEAST_MM = 0.5
_LEAST_SHARE = 1 / 3  # of the movement; a smaller error may be that of the marker's calibration
_MOST_MISFIT = 0.9  # the share of a seam's squared misfit that removing a slip may leave
_WORTH_A_FIT = 0.02  # the share of it that a slip in the direction of the move must explain
_CHANCE = 0.003  # and the share that one parameter explained in simulated seams without a slip
_TIGHT_MM, _LOOSE_MM = 0.1, 2.0  # how far a parameter lies from its guess: usually, and at worst
_PROBE_MM = 0.1
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Slip:
    """A lasting shift of a marker against the head.

    Attributes
    ----------
    times, progress
        (n,) times on the scan's clock [s], and the share of the slip that had happened by each.
    parameters
        (6,) of the pose G [mm, rad], where the log reports ``P · G`` for the head's pose P.
    centre
        (3,) their centre of rotation, in scanner RAS+ [mm].
    """

    times: Array
    progress: Array
    parameters: Array
    centre: Array

    @property
    def span_s(self) -> tuple[float, float]:
        """When it began and ended."""
        return round(float(self.times[0]), 3), round(float(self.times[-1]), 3)

    @property
    def size_mm(self) -> float:
        """The RMS displacement of a head-sized sphere."""
        pose = to_matrices(self.parameters, self.centre)
        return float(rms_displacement(np.eye(4), pose, self.centre, HEAD_RADIUS_MM))

    def undone(self, poses: Array, onsets: Array) -> Array:
        """(n, 4, 4) `poses` at (n,) `onsets` [s], without the slip."""
        shares = np.interp(onsets, self.times, self.progress)[:, None]
        return np.asarray(poses @ invert(to_matrices(shares * self.parameters, self.centre)))


def without_slips(track: Track, slips: Sequence[Slip]) -> Track:
    """`track` with `slips` undone, in the order that :func:`find_slips` gave them."""
    poses = track.matrices
    for slip in slips:
        poses = slip.undone(poses, track.onsets)
    return replace(track, parameters=to_parameters(poses, track.centre))


def find_slips(scan: KSpace, track: Track, applied: Track | None, kept: Mask) -> list[Slip]:
    """The slips in `track` that the middle slice of the scan's first image shows, clearest first.

    There are none if the data contradict most of many movements: that log is wrong as a whole.

    Parameters
    ----------
    track, applied
        The log's poses on the scan's clock, and those that a prospectively corrected scan followed.
    kept
        (n,) which of the scan's readouts may be used.
    """
    layout, onsets = scan.layout, scan.layout.lines.onsets
    known = np.unique(track.onsets[np.isfinite(track.parameters).all(1)])
    if len(known) < 2 or np.median(np.diff(known)) > _SLOWEST_LOG_S:
        return []
    part = middle_sampling(layout, kept)
    moves = _moves(track, layout.duration_s, layout.centre)
    seams = [(move, *seam_rows(layout, part, move.span_s)) for move in moves]
    seams = [(move, rows, on_seam) for move, rows, on_seam in seams if rows.size]
    poses = residual_poses(track, applied, onsets)
    if not seams or (first := calibrate(scan, part, poses)) is None:
        return []
    receiver = first

    def fit(index: int) -> tuple[float, Slip]:
        move, rows, on_seam = seams[index]
        block = Block(scan, receiver, rows, on_seam)
        share, slip = _fit(move, lambda each: block.misfit(each.undone(poses[rows], onsets[rows])))
        if share < _MOST_MISFIT:
            share = block.misfit_ratio(slip.undone(poses[rows], onsets[rows]), poses[rows])
        return share, slip

    # One slip spoils the seams of its neighbours too, so the others are tried again without it.
    slips: list[Slip] = []
    suspects = list(range(len(seams)))
    while suspects:
        fits = dict(zip(suspects, thread_map(fit, suspects), strict=True))
        suspects = sorted((i for i in fits if fits[i][0] < _MOST_MISFIT), key=lambda i: fits[i][0])
        if len(suspects) > max(_FEW, len(seams) / 2):
            return []
        if suspects:
            index = suspects.pop(0)
            move, slip = seams[index][0], fits[index][1]
            # Near k = 0 the coil maps have absorbed some of the slip, so they are made again.
            likely = move if _alike(move, slip, 1 / 2) else slip
            receiver = calibrate(scan, part, likely.undone(poses, onsets)) or receiver
            share, again = fit(index)
            slips.append(again if share < _MOST_MISFIT else slip)
            poses = slips[-1].undone(poses, onsets)
    return slips


def _moves(track: Track, duration_s: float, centre: Array) -> list[Slip]:
    """The log's movements during the scan, the fastest first, each as if it were all slip.

    A movement is a departure from the velocity around it, which shows it in a head that sways.
    """
    from scipy import ndimage

    times = np.arange(0, duration_s + 2 * _STEP_S, _STEP_S)
    poses = track.at(times)
    steps = to_parameters(invert(poses[:-1]) @ poses[1:], centre)
    smooth = ndimage.uniform_filter1d(steps, round(_SPEED_WINDOW_S / _STEP_S) + 1, axis=0)
    found: list[tuple[float, Slip]] = []
    for span_s in _SWAY_WINDOWS_S:
        sway = np.stack([_sway(column, round(span_s / _STEP_S)) for column in smooth.T], 1)
        speeds = np.linalg.norm((smooth - sway) * _AS_MM, axis=1) / _STEP_S
        for speed, first, last in _bursts(speeds, round(span_s / 4 / _STEP_S)):
            path = np.cumsum(np.r_[np.zeros((1, 6)), (steps - sway)[first : last + 1]], 0)
            along = path * _AS_MM**2 @ path[-1]
            if along[-1] > (_LEAST_MM if speed > 2 * _LEAST_SPEED else 2 * _LEAST_MM) ** 2:
                progress = np.clip(along / along[-1], 0, 1)
                move = Slip(times[first : last + 2], progress, path[-1], centre)
                if not any(_alike(move, other, _LEAST_SHARE) for _, other in found):
                    found.append((speed, move))
    return [move for _, move in sorted(found, key=lambda each: -each[0])[:_MOST_MOVES]]


def _sway(velocity: Array, width: int) -> Array:
    """(n,) `velocity` without its bursts, which take under half of `width` samples.

    On a slope a burst drags a running median along, so the median is taken again without the slope.
    """
    from scipy import ndimage

    sway = np.zeros_like(velocity)
    for _ in range(_ROUNDS):
        sway += running_median(velocity - sway, width)
        sway = ndimage.uniform_filter1d(sway, width // 3)
    return sway


def _bursts(speeds: Array, reach: int) -> Iterator[tuple[float, int, int]]:
    """The peak, and the first and last index, of each burst in (n,) `speeds` [mm/s]."""
    speeds = speeds.copy()
    while (height := float(speeds.max())) > _LEAST_SPEED:
        peak = int(speeds.argmax())
        slow = np.flatnonzero(speeds < _MOVING * height)
        first = int(slow[slow < peak].max(initial=max(peak - reach, 0)))
        last = int(slow[slow > peak].min(initial=min(peak + reach, len(speeds) - 1)))
        speeds[first : last + 1] = 0
        yield height, first, last


def _alike(first: Slip, second: Slip, share: float) -> bool:
    overlap = first.times[0] < second.times[-1] and second.times[0] < first.times[-1]
    apart_mm = np.linalg.norm((first.parameters - second.parameters) * _AS_MM)
    return bool(overlap and apart_mm < share * first.size_mm)


def _fit(move: Slip, misfit_without: Callable[[Slip], Array]) -> tuple[float, Slip]:
    """The slip that fits a seam best, after the share of squared misfit that it leaves.

    That share is 1 if the slip is too small to count. The fit is by Gauss-Newton, from none of the
    `move` or all of it: far from k = 0 the misfit has a minimum at every whole turn of phase.
    """

    def misfit(values_mm: Array) -> Array:
        return misfit_without(replace(move, parameters=values_mm / _AS_MM))

    whole = move.parameters * _AS_MM
    least_mm = max(_LEAST_MM, _LEAST_SHARE * float(np.linalg.norm(whole)))
    as_logged, as_still = misfit(0 * whole), misfit(whole)
    start = as_logged @ as_logged
    values, left = whole, as_still
    if start <= (1 + _WORTH_A_FIT) * (as_still @ as_still):
        values, left = 0 * whole, as_logged
        slope = misfit(_PROBE_MM * whole / np.linalg.norm(whole)) - left
        if (slope @ left) ** 2 <= _WORTH_A_FIT * start * (slope @ slope):
            return 1.0, move
    guess = values
    for _ in range(_ROUNDS):
        slopes = np.array([misfit(values + probe) - left for probe in _PROBE_MM * np.eye(6)])
        slopes /= _PROBE_MM
        change = _shrunk(slopes, slopes.T @ (values - guess) - left, _CHANCE * float(left @ left))
        tried = misfit(guess + change)
        if tried @ tried >= left @ left:
            break
        step_mm = np.linalg.norm(guess + change - values)
        values, left = guess + change, tried
        if step_mm < 2 * _PROBE_MM or np.linalg.norm(values) < least_mm / 2:
            break
    slip = replace(move, parameters=values / _AS_MM)
    return (float(left @ left / start) if slip.size_mm >= least_mm else 1.0), slip


def _shrunk(slopes: Array, target: Array, variance: float) -> Array:
    """(6,) the x [mm] that fits ``x @ slopes`` to (m,) `target`, under a heavy-tailed prior at 0.

    What the data cannot tell stays at 0, but a clear departure is hardly held back.
    """
    information, gradient = slopes @ slopes.T, slopes @ target
    spread = _LOOSE_MM**2
    for _ in range(10):
        change = np.linalg.lstsq(information + variance / spread * np.eye(6), gradient)[0]
        spread = _TIGHT_MM**2 + float(change @ change) / 6
    return np.asarray(change)
