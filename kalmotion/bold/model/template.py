"""The head at rest, as the slices would see it at any depth.

The template is a cubic spline on a grid twice as fine as the series. In plane it is band-limited,
as an MR image is. Across the slices it holds whatever detail the moving slices have revealed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmotion.bold.model.prediction import predict
from kalmotion.bold.model.rows import OVERHANG, gaussian, interpolator, row_interpolators
from kalmotion.core.arrays import Array, Image, Indices
from kalmotion.core.parallel import spans, thread_map


@dataclass(frozen=True, eq=False)
class Template:
    """Arrays of (knots, y, x), with a knot every half slice.

    Attributes
    ----------
    columns
        Spline coefficients along z, under each pixel.
    support
        How many slices have been seen near each knot.
    variance
        Mean square of their residuals.
    """

    columns: Image
    support: Image
    variance: Image

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Template":
        """Nothing known yet of a stack of `shape`."""
        zeros = np.zeros((2 * (shape[0] + 2 * OVERHANG) - 1, *shape[1:]), np.float32)
        return cls(zeros, zeros, zeros)

    @cached_property
    def coefficients(self) -> Image:
        """(knots, ·, ·) the 3D spline. Voxel 0 is at twice (`OVERHANG`, `MARGIN`, `MARGIN`)."""
        _, ny, nx = self.columns.shape
        return self._transformed(interpolator(ny), interpolator(nx).T)

    @cached_property
    def in_runs(self) -> Image:
        """The same spline, stored as :mod:`kalmotion.bold.model.rows` reads it."""
        _, ny, nx = self.columns.shape
        return self._transformed(*row_interpolators(ny, nx))

    @cached_property
    def image(self) -> Image:
        """(slices, y, x) the template on the series' grid."""
        first, stop = 2 * OVERHANG, len(self.columns) - 2 * OVERHANG
        below, own, above = (self.columns[first + k : stop + k : 2] for k in (-1, 0, 1))
        return np.asarray(own + (below + above - 2 * own) * np.float32(1 / 6))

    def blurred(self, sigma: Array) -> "Template":
        """The template for slices blurred in plane by a Gaussian of SD `sigma` (y, x) [voxels]."""
        _, ny, nx = self.columns.shape
        columns = self._transformed(gaussian(ny, sigma[0]), gaussian(nx, sigma[1]).T)
        return Template(columns, self.support, self.variance)

    def predict(
        self, maps: Array, fields: Image, extents: Indices | None = None
    ) -> tuple[Image, Image]:
        """One volume as it should have been acquired: (slices, y, x) values, and their gains.

        With the `extents` of :func:`row_extents`, the values beyond them are left at 0.
        """
        return predict(self.in_runs, maps, fields, (len(maps), *self.columns.shape[1:]), extents)

    def _transformed(self, along_y: Image, along_x: Image) -> Image:
        """``along_y @ plane @ along_x`` for the plane at each knot."""
        out = np.empty((len(self.columns), len(along_y), along_x.shape[1]), np.float32)

        def transform(knots: slice) -> None:
            np.matmul(along_y, self.columns[knots] @ along_x, out=out[knots])

        thread_map(transform, spans(len(out), 4))
        return out
