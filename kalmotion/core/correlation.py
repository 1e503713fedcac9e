"""How alike images are, whatever their brightness."""

import numpy as np

from kalmotion.core.arrays import AnyArray, Array, Image

SAME_POSITION = 0.15  # of a volume left unexplained by another, as by a shift of half a voxel


def standardised(images: AnyArray) -> Image:
    """(n, values) each of n `images` with mean 0 and length 1, so products are correlations."""
    rows = images.reshape(len(images), -1)
    rows = rows - rows.mean(1, keepdims=True)
    lengths = np.sqrt(np.vecdot(rows, rows))[:, None]
    return np.asarray(rows / np.where(lengths > 0, lengths, 1), np.float32)


def unexplained(correlations: AnyArray) -> Array:
    """The share of one image's SD that another does not explain, for each of the `correlations`."""
    return np.asarray(np.sqrt(np.clip(1 - np.nan_to_num(correlations) ** 2, 0, 1)), float)
