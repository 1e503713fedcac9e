"""The brain as a region of scanner space."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from kalmotion.core.arrays import AnyArray, Array, Image, Mask
from kalmotion.core.geometry import voxel_sizes
from kalmotion.core.interpolation.views import View, centre_of, radius_of, resampled
from kalmotion.core.morphology import box_around, distances
from kalmotion.core.parallel import thread_map
from kalmotion.core.poses import apply

_MARGIN = 1 / 9  # of the brain's radius: 8 mm in an adult
_FADE = 1 / 12  # the width over which weights fall from 1 to 0
_NO_ATLAS = (
    "No head atlas was given or found in TemplateFlow's cache, so the brain mask comes from the "
    "image itself. The command kalmotion-fetch-atlas fills the cache."
)


@dataclass(frozen=True, eq=False)
class BrainRoi:
    """A brain, which can be asked for its mask or weights on any grid.

    Attributes
    ----------
    distance
        Distance from the brain's surface [mm], negative inside, and constant beyond its grid.
    source
        Whether an atlas or the image alone gave the brain, or the user did.
    method
        The same, in a sentence.
    match
        The share of the image's variance about the brain's surface that the atlas explained, if
        one was tried.
    warnings
        Why the mask may be wrong.
    """

    distance: View
    source: Literal["atlas", "image", "given"]
    method: str
    match: float | None = None
    warnings: tuple[str, ...] = ()

    @cached_property
    def centre(self) -> Array:
        """(3,) the brain's centre of mass [mm]."""
        return centre_of(View(self.distance.image < 0, self.distance.affine))

    @cached_property
    def radius_mm(self) -> float:
        """Radius of the sphere as wide as the brain. Even a thin slab reveals it."""
        return radius_of(View(self.distance.image < 0, self.distance.affine))

    @property
    def margin_mm(self) -> float:
        """The widening of the weights, unless another is asked for."""
        return _MARGIN * self.radius_mm

    def weights_at(self, points: ArrayLike, margin_mm: float | None = None) -> Image:
        """Soft brain weights at points: 1 inside, ½ at the margin, and 0 further out.

        Parameters
        ----------
        points
            (..., 3) positions in scanner RAS+ [mm].
        margin_mm
            How far the weights reach beyond the brain; by default the ROI's own margin.
        """
        points = np.asarray(points, float)
        to_grid = np.asarray(np.linalg.inv(self.distance.affine), float)
        indices = apply(to_grid, points.reshape(-1, 3))
        distance = ndimage.map_coordinates(self.distance.image, indices.T, order=1, mode="nearest")
        return self._faded(distance, margin_mm).reshape(points.shape[:-1])

    def weights(
        self, shape: tuple[int, ...], affine: Array, margin_mm: float | None = None
    ) -> Image:
        """The weights of :meth:`weights_at` on a grid.

        Parameters
        ----------
        shape
            Size (x, y, z) of the grid, and of the result [voxels].
        affine
            (4, 4) from voxel indices to scanner RAS+ [mm].
        margin_mm
            How far the weights reach beyond the brain; by default the ROI's own margin.
        """
        return self._faded(self._distance_on(shape, affine), margin_mm)

    def mask(self, shape: tuple[int, ...], affine: Array) -> Mask:
        """The brain on a grid, without any margin.

        Parameters
        ----------
        shape
            Size (x, y, z) of the grid, and of the result [voxels].
        affine
            (4, 4) from voxel indices to scanner RAS+ [mm].
        """
        return self._distance_on(shape, affine) < 0

    def describe(self) -> dict[str, Any]:
        """How the brain was found, as entries of a sidecar."""
        entries: dict[str, Any] = {"MaskSource": self.source, "MaskMethod": self.method}
        if self.match is not None:
            entries["AtlasMatch"] = round(self.match, 3)
        elif self.source == "image":
            entries["MaskNote"] = _NO_ATLAS
        return entries | {"BrainRadius": float(f"{self.radius_mm:.4g}")}

    @cached_property
    def _last_resampled(self) -> dict[tuple[Any, ...], Image]:
        return {}

    def _distance_on(self, shape: tuple[int, ...], affine: Array) -> Image:
        """The distance on a grid. The last is kept, as a mask and weights usually share a grid."""
        key = (*shape, *np.ravel(affine))
        if (distance := self._last_resampled.get(key)) is None:
            distance = resampled(self.distance, shape, affine)
            self._last_resampled.clear()
            self._last_resampled[key] = distance
        return distance

    def _faded(self, distance: AnyArray, margin_mm: float | None) -> Image:
        margin_mm = self.margin_mm if margin_mm is None else margin_mm
        ramp = np.clip(0.5 + (margin_mm - distance) / (_FADE * self.radius_mm), 0, 1)
        return np.asarray(ramp**2 * (3 - 2 * ramp), np.float32)


def signed_distance(fraction: View) -> View:
    """Distance [mm] from the surface of a region given as the share of each voxel that it fills."""
    inside = fraction.image > 0.5
    sizes = voxel_sizes(fraction.affine)
    if inside.all():
        return View(np.full(inside.shape, -sizes @ inside.shape, np.float32), fraction.affine)
    # Depth needs only the region's own box, with a rim of what lies outside it.
    box = box_around(inside)
    across, depth = thread_map(partial(distances, sizes=sizes), [~inside, inside[box]])
    across[box] -= depth
    distance = across + (np.where(inside, 1.5, -0.5) - fraction.image) * sizes.min()
    return View(distance.astype(np.float32), fraction.affine)
