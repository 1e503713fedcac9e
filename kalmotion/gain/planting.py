"""Known signals in known places, and the copy of a run that holds them.

The places are fixed in the scanner, and are wide beside the head's motion. Moving them with the
head would take one tool's poses for the truth, and so favour that tool.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import Array, Image, Indices, Mask
from kalmotion.core.geometry import voxel_sizes
from kalmotion.core.morphology import distances
from kalmotion.gain.signals import fluctuations
from kalmotion.io.bids.names import sidecar_path
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.images.nifti import Header, read_volumes, write_series
from kalmotion.io.text.documents import write_json

_EFFECT_PCT = 2.0  # of the signal, between task and rest, at the centre of a patch
_PATCH_WIDTH = 0.16  # FWHM, as a share of the cube root of the brain's volume: 18 mm in an adult
_REGIONS, _NETWORKS = 200, 7  # as in the usual atlases of the cortex
_REGION_PCT, _NETWORK_PCT, _GLOBAL_PCT = 0.5, 0.5, 0.3  # SDs, which sum to that of resting BOLD


@dataclass(frozen=True, eq=False)
class Planted:
    """Each voxel follows the time course of its region, scaled by its height."""

    regions: Indices  # (x, y, z) from 0
    heights: Image  # (x, y, z) from 0 to 1
    courses: Array  # (volumes, regions) [percent of the signal]

    def percent(self, volume: int) -> Image:
        """(x, y, z) what is added to one volume."""
        return np.asarray(self.heights * self.courses[volume][self.regions], np.float32)


def patches(brain: Mask, affine: Array, tasks: Array, rng: np.random.Generator) -> Planted:
    """A Gaussian patch for each of the (volumes, patches) `tasks`, spread over the `brain`."""
    sizes = voxel_sizes(affine)
    fwhm_mm = _PATCH_WIDTH * np.cbrt(brain.sum() * sizes.prod())
    depth = distances(np.pad(brain, 1), sizes)[1:-1, 1:-1, 1:-1]
    inner = depth >= min(fwhm_mm / 2, np.median(depth[brain]))
    regions, distance_mm = _around_centres(inner, sizes, tasks.shape[1], rng)
    heights = np.exp2(-((2 * distance_mm / fwhm_mm) ** 2)).astype(np.float32)
    return Planted(regions, heights, _EFFECT_PCT * tasks)


def networks(brain: Mask, affine: Array, times: Array, rng: np.random.Generator) -> Planted:
    """Regions that tile the `brain`, each with its own course, its network's and a global one."""
    regions, _ = _around_centres(brain, voxel_sizes(affine), _REGIONS, rng)
    courses = (
        _REGION_PCT * fluctuations(times, _REGIONS, rng)
        + _NETWORK_PCT * fluctuations(times, _NETWORKS, rng)[:, np.arange(_REGIONS) % _NETWORKS]
        + _GLOBAL_PCT * fluctuations(times, 1, rng)
    )
    # The rim lets the brain's edge keep its signal as the head moves.
    return Planted(regions, ndimage.binary_dilation(brain, iterations=2).astype("f4"), courses)


def write_copy(header: Header, folder: Path, planted: Planted | None = None) -> Path:
    """Copy a run and all its metadata into `folder` as float32, with any signal added."""

    def volumes() -> Iterator[Image]:
        for index, volume in enumerate(read_volumes(header)):
            yield np.nan_to_num(volume * (1 + planted.percent(index) / 100) if planted else volume)

    path = write_series(folder / "sub-copy_bold.nii", volumes(), header)
    write_json(sidecar_path(path), dict(read_sidecar(header.path)))
    return path


def _around_centres(
    within: Mask, sizes: Array, count: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """(x, y, z) the nearest of `count` centres spread over `within`, and its distance [mm].

    Each centre is the best of a few random voxels: the farthest from those before it.
    """
    voxels = np.argwhere(within)
    labels = np.full(within.shape, -1)
    room = np.full(len(voxels), np.inf)
    for label in range(count):
        free = np.flatnonzero(room > 0)
        tried = rng.choice(free, 10)
        centre = voxels[tried[room[tried].argmax()]]
        labels[tuple(centre)] = label
        room = np.minimum(room, np.linalg.norm((voxels - centre) * sizes, axis=1))
    distance_mm, nearest = ndimage.distance_transform_edt(labels < 0, sizes, return_indices=True)
    return labels[tuple(nearest)], distance_mm
