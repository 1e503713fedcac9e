"""Images that know where they lie in the scanner, and their resampling."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import AnyArray, Array, Image
from kalmotion.core.geometry import voxel_sizes
from kalmotion.core.poses import apply


class View(NamedTuple):
    """An image with its position in the scanner.

    Attributes
    ----------
    image
        (x, y, z) intensities, in any unit. A plane is an image one voxel thick.
    affine
        (4, 4) from voxel indices to scanner RAS+ [mm].
    """

    image: AnyArray
    affine: Array


def reduced(view: View, voxel_mm: float) -> View:
    """Downsample `view` by averaging blocks of whole voxels, about `voxel_mm` in size."""
    image = np.asarray(view.image, np.float32)
    factors = np.clip(np.round(voxel_mm / voxel_sizes(view.affine)), 1, image.shape).astype(int)
    for axis, factor in enumerate(factors):
        rows = np.moveaxis(image, axis, 0)
        end = len(rows) // factor * factor
        total = np.asarray(sum(rows[i:end:factor] for i in range(factor)), np.float32)
        image = np.moveaxis(total / np.float32(factor), 0, axis)
    blocks = np.diag([*factors, 1.0])
    blocks[:3, 3] = (factors - 1) / 2
    return View(np.ascontiguousarray(image), view.affine @ blocks)


def blurred(view: View, sigma_mm: float) -> AnyArray:
    """A finite image at a resolution of `sigma_mm`, counting the blur that its voxels have."""
    own_blur = 0.4  # [voxels] about the SD of a Gaussian that is one voxel wide at half maximum
    sigmas = np.sqrt(np.maximum((sigma_mm / voxel_sizes(view.affine)) ** 2 - own_blur**2, 0))
    matrices = [
        ndimage.gaussian_filter(np.eye(n), (sigma, 0), mode="nearest", truncate=3)
        for n, sigma in zip(view.image.shape, sigmas, strict=True)
    ]
    return _along_each_axis(view.image, matrices)


def resampled(view: View, shape: tuple[int, ...], affine: Array) -> Image:
    """Resample an image linearly, holding its edge values beyond its own grid.

    Parameters
    ----------
    view
        The (x, y, z) image, which must be finite, and its affine.
    shape
        Size of the new grid [voxels].
    affine
        (4, 4) from the new grid's indices to scanner RAS+ [mm].
    """
    matrix = np.linalg.solve(view.affine, affine)
    axes = np.abs(matrix[:3, :3]).argmax(1)  # of the new grid, that each of the old ones runs along
    steps = matrix[range(3), axes]
    if len(set(axes)) < 3 or np.abs(matrix[:3, :3]).sum() > (1 + 1e-9) * np.abs(steps).sum():
        return np.asarray(
            ndimage.affine_transform(view.image, matrix, 0, shape, order=1, mode="nearest")
        )
    matrices = []
    for n, axis, step, start in zip(view.image.shape, axes, steps, matrix[:3, 3], strict=True):
        places = np.clip(start + step * np.arange(shape[axis]), 0, n - 1)
        matrices.append(np.maximum(1 - np.abs(places[:, None] - np.arange(n)), 0))
    return _along_each_axis(view.image, matrices).transpose(np.argsort(axes))


def _along_each_axis(image: AnyArray, matrices: list[Array]) -> AnyArray:
    """An (x, y, z) image with a matrix applied along each axis, which is faster than filtering."""
    kind = np.result_type(image, np.float32)
    x, y, z = (matrix.astype(kind) for matrix in matrices)
    rows = x @ np.ascontiguousarray(image, kind).reshape(len(image), -1)
    return np.asarray(y @ rows.reshape(len(x), *image.shape[1:]) @ z.T)


def centre_of(mask: View) -> Array:
    """(3,) centre of mass [mm] of a boolean view."""
    return np.asarray(apply(mask.affine, np.argwhere(mask.image).mean(0, keepdims=True))[0])


def radius_of(mask: View) -> float:
    """Radius [mm] of the solid sphere that has a boolean view's middle second moment."""
    points = apply(mask.affine, np.argwhere(mask.image))
    spread = np.cov(points.T, bias=True) + np.eye(3) * voxel_sizes(mask.affine).min() ** 2 / 12
    return float(np.sqrt(5 * np.linalg.eigvalsh(spread)[1]))
