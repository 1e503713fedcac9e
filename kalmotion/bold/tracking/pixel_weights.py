"""How much a pixel counts in tracking, by where in the head it falls."""

import numpy as np
from scipy import ndimage

from kalmotion.bold.model.rows import OVERHANG
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.tracking.normal_equations import LEAST_VARIANCE
from kalmotion.core.arrays import Array, Image
from kalmotion.core.robust import quantile

_FULL_SUPPORT = 4.0  # slices that must have seen a place for the template to count fully there
_TISSUE = 0.4  # of the brain's brightness
_OUTLINE = 0.11  # brain radii (two voxels) from the air


def weighted_spline(stack: Stack, template: Template, sigma: Array) -> tuple[Image, Image]:
    """A template's 3D spline, and the (knots, y, x) weights of the pixels that fall on it.

    `sigma` (2,) is the SD of the blur in plane, along y and x [voxels].
    """
    blurred = bool(sigma.any())
    precision = _precision(stack, template, blurred)
    if stack.masked is not None:
        template, precision = _past_the_mask(template, precision)
    if stack.clipped and not blurred:
        precision *= _interior(stack, template)
    return (template.blurred(sigma) if blurred else template).coefficients, precision


def _precision(stack: Stack, template: Template, blurred: bool) -> Image:
    """(knots, y, x) weight of a sample by where in the head it falls; 1 in ordinary brain."""
    roi = stack.widened_roi(0.04)
    roi = np.repeat(np.pad(roi, [(OVERHANG,), (0,), (0,)], "edge"), 2, 0)
    roi = (roi[1:] + roi[:-1]) * np.float32(0.5)
    # Between slices that never moved the template is interpolated; past the last, it is a guess.
    seen = _around(template.support)
    enough = min(
        _FULL_SUPPORT, 0.5 * float(quantile(seen[2 * OVERHANG : -2 * OVERHANG, ::3, ::3], 0.5))
    )
    known = np.square(np.clip(seen / max(enough, 1e-3), 0, 1))
    known[:, [0, -1]] = known[:, :, [0, -1]] = 0
    if blurred:  # in a search, brain that a trial pose moves out of the ROI must still count
        return np.asarray(known * np.maximum(roi, 0.5), np.float32)
    weight = known * roi
    squares = _around(template.variance * template.support)
    variance = squares[::2, ::2] / (seen[::2, ::2] + 1e-6)
    typical = variance[weight[::2, ::2] > 0.5 * weight.max()]
    usual = quantile(typical, 0.5) if typical.size else LEAST_VARIANCE
    ratio = (squares / max(float(usual), LEAST_VARIANCE) + _FULL_SUPPORT) / (seen + _FULL_SUPPORT)
    # Only half of the variance is taken from the map, which is noisy where few slices have been.
    return np.asarray(2 * weight / (ratio + 1), np.float32)


def _past_the_mask(template: Template, precision: Image) -> tuple[Template, Image]:
    """The template continued flat beyond what was seen, and no weight on the pixels at its edge.

    The drop to zero at a mask would otherwise ring, and pass for the sharpest edge of the head.
    """
    seen = _around(template.support)
    known = seen > 0.1 * np.median(seen[seen > 0])
    nearest = ndimage.distance_transform_edt(
        ~known, (0.5, 1, 1), return_distances=False, return_indices=True
    )
    continued = Template(template.columns[tuple(nearest)], template.support, template.variance)
    return continued, precision * ndimage.binary_erosion(known)


def _interior(stack: Stack, template: Template) -> Image:
    """(knots, y, x) weights that leave out the head's outline.

    Clipping flattens the tissue and leaves the outline to decide. But that is where EPI is most
    distorted: it shows only 0.83 of a real nod, where the interior alone shows 0.96.
    """
    head = ndimage.binary_fill_holes(template.columns > _TISSUE)
    box = 2 * np.maximum(np.round(_OUTLINE / stack.voxel_sizes), 1).astype(int) + 1
    return np.where(ndimage.minimum_filter(head, box), np.float32(1), np.float32(0.02))


def _around(values: Image) -> Image:
    """Sums over about one slice in depth."""
    sums = values.copy()
    sums[1:] += values[:-1] / 2
    sums[:-1] += values[1:] / 2
    return sums
