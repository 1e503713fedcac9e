"""Zeros that were never measured: empty slices, unfinished volumes and a fixed mask."""

import numpy as np

from kalmotion.bold.screening.thumbnails import tissue_level
from kalmotion.core.arrays import AnyArray, Image, Mask
from kalmotion.core.morphology import ball, dilated

_TISSUE = 0.4  # of the head's median intensity
_LOST_SHARE = 0.5  # of a slice's usual pixels that must be zero, for zeros to count as missing
_LOST_AREA = 0.1  # of a slice; a moving head may leave a smaller patch by itself
_CUT_SHARE = 0.1  # of the head's surface; the scanners' own zeros touch up to 4% in real runs
_VOLUMES = 9  # that are read whole


def incomplete_slices(thumbnails: Image) -> Mask:
    """(volumes, slices) slices that are zero over much of what they show in other volumes.

    `thumbnails` is (volumes, slices, rows, columns). A slice that is zero throughout the run counts
    too, if it lies between slices that are not.
    """
    filled = (thumbnails != 0).mean((2, 3))
    usual = np.quantile(filled, 0.75, axis=0, method="higher")
    lost = usual - filled
    incomplete = (lost > _LOST_AREA) & ((lost > _LOST_SHARE * usual) | (usual > 0.9))
    if incomplete.any():  # air that a dim volume rounds to zero is not missing
        image = np.quantile(np.abs(thumbnails[:: 1 + len(thumbnails) // 16]), 0.75, axis=0)
        tissue = image > _TISSUE * tissue_level(image)
        for volume, s in np.argwhere(incomplete & ((filled > 0) | (usual <= 0.9))):
            gone = thumbnails[volume, s][tissue[s]] == 0
            incomplete[volume, s] = gone.sum() > _LOST_AREA * gone.size
    shown = usual > _LOST_AREA
    between = np.maximum.accumulate(shown) & np.maximum.accumulate(shown[::-1])[::-1]
    return np.asarray(incomplete | ((usual == 0) & between))


def fixed_mask(series: AnyArray, volumes: Mask, dead: Mask, slice_axis: int) -> Mask | None:
    """(x, y, z) the voxels that are zero throughout, if their edge runs through bright tissue.

    Such an edge stays with the scanner while the head moves. Zeros that meet only air or scalp,
    as many scanners write them, do no harm, and give None.

    Parameters
    ----------
    series
        (x, y, z, volume) values.
    volumes
        (volume,) those to look at.
    dead
        (slices,) slices that are already known to be missing throughout.
    slice_axis
        The array axis along which slices are stacked.
    """
    candidates = np.flatnonzero(volumes)
    chosen = candidates[np.unique(np.linspace(0, len(candidates) - 1, _VOLUMES).astype(int))]
    zero = np.logical_and.reduce([series[..., volume] == 0 for volume in chosen])
    np.moveaxis(zero, slice_axis, 0)[dead] = False
    if zero.mean() < 0.005:
        return None
    image = np.nan_to_num(series[..., chosen[len(chosen) // 2]], posinf=0, neginf=0)
    tissue = image > _TISSUE * tissue_level(image[::2, ::2])
    neighbours = ball(1, np.ones(3))
    surface = tissue & dilated(~tissue, neighbours)
    cut = tissue & dilated(zero, neighbours)
    return zero if cut.sum() > _CUT_SHARE * surface.sum() else None
