"""One pose per volume: as a method, as the start of the others, and as a summary of a track."""

import numpy as np

from kalmotion.bold.kernels.slice_fit import LEAST_VARIANCE, SliceFit
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.tracking.target import Target
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import InputError
from kalmotion.core.parallel import thread_map
from kalmotion.core.poses import to_matrices
from kalmotion.core.robust import middle_images
from kalmotion.core.track import Track

_DAMPING = 100.0  # information that holds a direction which a volume does not measure


def volume_poses(track: Track) -> Array:
    """Average the poses of each volume's slices.

    Parameters
    ----------
    track
        A pose for every slice, with the column ``volume``, as :func:`track_slices` returns it.

    Returns
    -------
    Array
        (volumes, 4, 4) poses, in scanner RAS+ [mm].
    """
    if "volume" not in track.columns:
        raise InputError("the poses have no volume column; give a table from BOLD tracking.")
    volume = np.asarray(track.columns["volume"], int)
    sums = [np.bincount(volume, column) for column in track.parameters.T]
    return to_matrices(np.stack(sums, 1) / np.bincount(volume)[:, None], track.centre)


def register_volumes(
    target: Target, start: Array, iterations: int, tolerance: float, only: Mask | bool = True
) -> tuple[Array, Array, SliceFit]:
    """Gauss-Newton from the (volumes, 6) states `start`, until steps are under `tolerance` [radii].

    Returns the states, their (volumes, 6, 6) covariances and the last fit of every excitation.
    Volumes of noise, and those that `only` (volumes,) leaves out, take the state of the nearest
    that was registered.
    """
    volumes, per_volume = target.stack.times.shape
    states, cov, fit = (
        start.copy(),
        np.zeros((volumes, 6, 6)),
        SliceFit.unknown(volumes * per_volume),
    )
    measured = active = np.flatnonzero(target.stack.measured & only)
    for done in range(iterations):
        rows = (active[:, None] * per_volume + np.arange(per_volume)).ravel()
        found = target.fit(rows, np.repeat(states[active], per_volume, 0), fit.variance[rows])
        fit.replace(rows, found)
        variance = found.variance.reshape(-1, per_volume)
        weight = 1 / np.maximum(variance, np.median(variance, 1, keepdims=True)).clip(
            LEAST_VARIANCE
        )
        information = np.einsum(
            "vs,vsij->vij", weight, found.information.reshape(-1, per_volume, 6, 6)
        )
        gradient = np.einsum("vs,vsi->vi", weight, found.gradient.reshape(-1, per_volume, 6))
        cov[active] = np.linalg.inv(information + _DAMPING * np.eye(6))
        step = np.einsum("vij,vj->vi", cov[active], gradient)
        states[active] += step
        if done:  # the first pass has no robust weights yet
            active = active[np.linalg.norm(step, axis=1) > tolerance]
        if not active.size:
            break
    nearest = np.interp(np.arange(volumes), measured, np.arange(len(measured))).round().astype(int)
    cov[~target.stack.measured] = np.eye(6) / _DAMPING
    return states[measured[nearest]], cov, fit


def quietest(stack: Stack) -> int:
    """The volume most like its neighbours, so that it holds little motion, and like the run."""
    steady = stack.members()
    whole = stack.missing[steady].sum(1) == stack.missing[steady].sum(1).min()
    steady = steady[whole]

    def thumbnail(v: int) -> Image:
        thinned = stack.series[v, ::2, ::4, ::4].astype(np.float32).ravel()
        return np.where(np.isfinite(thinned), thinned, np.float32(0))

    def distances(k: int) -> tuple[float, float]:
        own = thumbnails[k]
        return np.abs(own - thumbnails[k - 1]).mean(), np.abs(own - usual).mean()

    thumbnails = thread_map(thumbnail, steady)
    usual = np.mean(middle_images(thumbnails[:: 1 + len(steady) // 16]), 0)
    steps, distance = np.array(thread_map(distances, range(len(steady)))).T
    steps = np.pad(steps[1:], 1, "edge") if len(steps) > 1 else np.zeros(2)
    return int(steady[np.argmin(steps[1:] + steps[:-1] + distance)])
