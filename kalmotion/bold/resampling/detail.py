"""What the template cannot hold: detail finer than a voxel, and each tissue's own T1.

A magnitude image is not band-limited, so at sharp edges a voxel depends on where, *within* a voxel,
the head lies. No interpolation undoes that aliasing, but it is periodic in the shift: each voxel
gets a sine per axis, under a prior set by the template's local sharpness. Only the part of those
maps that is itself sharp is kept, so that a smooth activation cannot be taken for aliasing. Every
fitted term takes some signal with it, so the size of each prior is learnt from the run.

Spin history likewise gets a smooth map of its scale, since fluid recovers more slowly than brain.
"""

import numpy as np
from scipy import ndimage

from kalmotion.bold.model.columns import Columns
from kalmotion.bold.resampling import detail_sums
from kalmotion.bold.resampling.detail_sums import COUNT, PRODUCTS, RESIDUAL, ROUNDING, SUMS, TERMS
from kalmotion.core.arrays import Array, Image
from kalmotion.core.interpolation.blocks import aligned_zeros, padded
from kalmotion.core.interpolation.simd import WIDTH
from kalmotion.core.parallel import spans, thread_map

# These values are empirical.
_PRIOR = np.array([0.35, 0.35, 0.2, 0.3], np.float32)  # SDs, over sharpness or brightness
_SCALE_RANGE = 1e-3, 16.0  # by which a run's own evidence may multiply the variances of `_PRIOR`
_SAMPLE = 2000  # voxels from which it is judged
_TISSUE = 0.4  # brightness that they have at least


class DetailFit:
    """Regressions of each voxel's residuals on four terms: three sines and the spin history."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        slices, ny, nx = shape
        self._sums = aligned_zeros(ny, slices, padded(nx) // WIDTH, SUMS, WIDTH)

    def add(self, volumes: Columns, slice_weights: Array) -> None:
        """Take in the residuals of several volumes, with (volumes, slices) weights."""
        weights = np.ascontiguousarray(slice_weights)
        thread_map(
            lambda rows: detail_sums.gather(*volumes, weights, rows.start, rows.stop, self._sums),
            spans(len(self._sums), 4),
        )

    def solve(self, image: Image, share: float = 1.0) -> Image:
        """(4, slices, y, x) a `share` of what each term adds to the template `image`."""

        def prior(term: int) -> Image:
            if term == 3:
                return image * image
            sharpness = ndimage.correlate1d(image, [-0.25, 0.5, -0.25], 2 - term)
            return np.asarray(ndimage.uniform_filter(sharpness * sharpness, (1, 3, 3)))

        def regress(y: int) -> None:
            band, right = np.empty((4, 4, WIDTH), np.float32), np.empty((4, WIDTH), np.float32)
            detail_sums.solve(self._sums, priors, y, band, right, maps)

        def keep(term: int) -> None:
            smooth = ndimage.gaussian_filter(maps[term], (term == 3, 1, 1), radius=2)
            maps[term] = share * (smooth if term == 3 else maps[term] - smooth)

        priors = np.stack(thread_map(prior, range(4))) * _PRIOR[:, None, None, None] ** 2
        priors *= _prior_scales(self._sums, priors, image)[:, None, None, None]
        maps = np.empty_like(priors)
        thread_map(regress, range(len(self._sums)))
        thread_map(keep, range(4))
        return maps


def _prior_scales(all_sums: Image, priors: Image, image: Image) -> Image:
    """(4,) factors on the `priors` (4, slices, y, x) that make the residuals likeliest.

    This is MacKay's fixed point: the energy of the fitted amounts over their effective number.
    """
    tissue = np.argwhere(image > _TISSUE)
    s, y, x = tissue[:: 1 + len(tissue) // _SAMPLE].T
    sums = all_sums[y, s, x // WIDTH, :, x % WIDTH].astype(float)
    prior = priors[:, s, y, x].T + 1e-12
    count = sums[:, COUNT, None] + 1e-3
    means = sums[:, TERMS : TERMS + 5] / count
    rows, columns = np.triu_indices(5)
    products = np.empty((len(sums), 5, 5))
    products[:, rows, columns] = products[:, columns, rows] = sums[:, PRODUCTS:]
    products[:, :4, :4] *= 1 + ROUNDING * np.eye(4)
    products -= count[..., None] * means[:, :, None] * means[:, None]
    noise = np.maximum(products[:, RESIDUAL, RESIDUAL, None] / count, 1e-8)
    information = products[:, :4, :4] / noise[..., None]
    gradient = products[:, :4, RESIDUAL] / noise
    scales = np.ones(4)
    for _ in range(8):
        variances = prior * scales
        cov = np.linalg.inv(information + np.eye(4) / variances[:, None])
        energy = (np.einsum("nij,nj->ni", cov, gradient) ** 2 / variances).sum(0)
        determined = (1 - np.einsum("nii->ni", cov) / variances).sum(0).clip(0)
        scales = np.clip(scales * (energy + 1) / (determined + 1), *_SCALE_RANGE)
    return scales.astype(np.float32)
