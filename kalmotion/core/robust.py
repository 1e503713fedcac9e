"""Statistics that are robust to outliers."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from kalmotion.core.arrays import AnyArray

MAD_TO_SD = 1.4826  # a normal distribution's SD over its median absolute deviation


def robust_sd(deviations: AnyArray, axis: int | None = None) -> Any:
    """Estimate a standard deviation from the median absolute deviation.

    Parameters
    ----------
    deviations
        Differences from a centre, of any shape and unit. No median is subtracted here.
    axis
        The axis to reduce; all of them by default.
    """
    return MAD_TO_SD * np.median(np.abs(deviations), axis)


def quantile(values: AnyArray, share: float, axis: int | None = None) -> Any:
    """``np.quantile`` of `values` without NaN. It sorts them, which NumPy does far faster.

    Parameters
    ----------
    values
        Of any shape and unit.
    share
        Of the values that lie below the result, from 0 to 1.
    axis
        The axis to reduce; all of them by default.
    """
    ordered = values.flatten() if axis is None else np.moveaxis(values, axis, -1).copy()
    ordered.sort()
    place = share * (ordered.shape[-1] - 1)
    low, high = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
    return low + (high - low) * (place % 1)


def running_median(
    values: AnyArray, width: int, mode: Literal["reflect", "mirror"] = "reflect"
) -> AnyArray:
    """``scipy.ndimage.median_filter`` of (n,) `values`, which may be no more than `width`.

    SciPy 1.15, which fMRIPrep's image has, corrupts memory for some windows that are as wide as
    the array or wider. So the array is extended first, as that `mode` would extend it.
    """
    from scipy.ndimage import median_filter

    extended = np.pad(values, width, "symmetric" if mode == "reflect" else "reflect")
    return np.asarray(median_filter(extended, width)[width:-width])


def middle_images(images: Sequence[AnyArray]) -> list[AnyArray]:
    """The middle value of each voxel in a few images, or the middle two. NaN counts as highest.

    Parameters
    ----------
    images
        Of one shape. They are compared whole, as sorting so few values at a time is slow.
    """
    ranked = list(images)
    lower, upper = (len(ranked) - 1) // 2, len(ranked) // 2
    for last in range(len(ranked) - 1, lower - 1, -1):
        for k in range(last):
            a, b = ranked[k : k + 2]
            ranked[k : k + 2] = np.fmin(a, b), np.maximum(a, b)
    return ranked[lower : upper + 1]
