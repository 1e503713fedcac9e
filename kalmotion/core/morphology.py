"""Binary morphology. Whole shifted copies have ten times SciPy's speed, for a small ball."""

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import Array, Image, Mask


def ball(radius_mm: float, sizes: Array) -> Mask:
    """The voxels within `radius_mm` of the middle one, for (3,) voxel `sizes` [mm]."""
    reach = (radius_mm / sizes).astype(int)
    offsets = np.moveaxis(np.indices(tuple(2 * reach + 1)), 0, -1) - reach
    return np.asarray(np.linalg.norm(offsets * sizes, axis=-1) <= radius_mm)


def dilated(mask: Mask, structure: Mask) -> Mask:
    """`mask` widened by a symmetric `structure` with sides of odd length."""
    padded = np.pad(np.ascontiguousarray(mask), [(side // 2,) * 2 for side in structure.shape])
    result = np.zeros(mask.shape, bool)
    for corner in np.argwhere(structure):
        result |= padded[tuple(map(slice, corner, corner + mask.shape))]
    return result


def eroded(mask: Mask, structure: Mask) -> Mask:
    """`mask` narrowed by the same, but not from the edges of its grid."""
    return ~dilated(~mask, structure)


def distances(region: Mask, sizes: Array) -> Image:
    """Each voxel's distance [mm] from the nearest outside `region`, for (3,) voxel `sizes` [mm].

    SciPy finds that voxel. Its own distances, in double precision, take longer.
    """
    nearest = ndimage.distance_transform_edt(
        region, sizes, return_distances=False, return_indices=True
    )
    squares = np.zeros(region.shape, np.float32)
    for found, own, size in zip(nearest, np.indices(region.shape, "i4", True), sizes, strict=True):
        squares += np.square(np.multiply(found - own, size, dtype=np.float32))
    return np.sqrt(squares)


def box_around(mask: Mask) -> tuple[slice, ...]:
    """The least box that holds `mask` and a rim of one voxel, as far as its grid goes."""
    (tight,) = ndimage.find_objects(mask.astype(np.uint8)) or [(slice(0, 0),) * 3]
    return tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
