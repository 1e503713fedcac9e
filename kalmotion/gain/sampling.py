"""The values of a corrected series that are scored: smoothed voxels, and the means of regions."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import Array, Image, Indices, Mask
from kalmotion.io.images.nifti import Header, read_header, read_volumes

_SMOOTHING_VOXELS = 2.0  # FWHM
_OVERHANG_VOXELS = 0.01
_POINTS = 4000
_SD_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def always_in_view(poses: Array, header: Header) -> Mask:
    """(x, y, z) the voxels that stay within the scanned box in all of the (n, 4, 4) `poses`.

    The volume-wise tool darkens the others whenever they leave it, so its users mask them out.
    """
    shape = header.shape[:3]
    voxels = np.indices(shape, np.float32).reshape(3, -1)
    half = (np.array(shape, np.float32)[:, None] - 1) / 2
    seen = np.ones(voxels.shape[1], bool)
    for to_scan in (np.linalg.inv(header.affine) @ poses @ header.affine).astype(np.float32):
        places = to_scan[:3, :3] @ voxels + to_scan[:3, 3:]
        seen &= (np.abs(places - half) <= half + _OVERHANG_VOXELS).all(0)
    return seen.reshape(shape)


def sample(voxels: Mask, rng: np.random.Generator) -> Mask:
    """A few thousand of the (x, y, z) `voxels`. After smoothing, more would add little."""
    return np.asarray(voxels & (rng.random(voxels.shape) < _POINTS / voxels.sum()))


@dataclass(frozen=True, eq=False)
class SeriesReader:
    """Reads series on one grid. Voxels that are not `seen` do not leak into their neighbours."""

    seen: Mask  # (x, y, z)
    usable: Mask  # (volumes,)

    def smoothed(self, volumes: Iterable[Image], *masks: Mask) -> list[Array]:
        """(volumes, points) values after smoothing, at the points of each of the `masks`."""
        points = np.any(masks, 0)
        share = self._smooth(np.ones(self.seen.shape, np.float32))[points]
        values = np.array([self._smooth(volume)[points] / share for volume in volumes])
        return [values[:, mask[points]].astype(float) for mask in masks]

    def voxels(self, series: Path, *masks: Mask) -> list[Array]:
        """The same for a file, in percent of each point's usual value."""
        return list(map(self._percent, self.smoothed(read_volumes(read_header(series)), *masks)))

    def regions(self, series: Path, regions: Indices, within: Mask) -> Array:
        """(volumes, regions) unsmoothed means over the voxels `within` [percent]."""
        labels, volumes = regions[within], read_volumes(read_header(series))
        sums = [np.bincount(labels, np.nan_to_num(volume[within])) for volume in volumes]
        return self._percent(np.array(sums, float))

    def _smooth(self, volume: Image) -> Image:
        masked = np.where(self.seen, np.nan_to_num(volume), 0)
        sd = _SMOOTHING_VOXELS * _SD_PER_FWHM
        return np.asarray(ndimage.gaussian_filter(masked, sd, mode="constant"))

    def _percent(self, values: Array) -> Array:
        usual = np.median(np.abs(values[self.usable]), 0)
        return np.asarray(100 * values / np.where(usual > 0, usual, 1) - 100)
