"""Compile the later kernels of a BOLD run into the cache: ``python -m kalmotion.bold.precompile``.

Numba compiles on one core. On a first run, the App starts this in a second process while it
compiles the first kernels itself. Each kernel is simply run on a tiny series.
"""

import numpy as np

from kalmotion.bold.model.columns import Columns
from kalmotion.bold.model.posing import rigid_placement
from kalmotion.bold.model.spin import add_spin_history
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.resampling import detail_sums
from kalmotion.bold.resampling.bands import Bands
from kalmotion.bold.resampling.detail import DetailFit
from kalmotion.bold.resampling.kriging import krige
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.core.acquisition import Acquisition


def compile_later_kernels() -> None:
    """Those of tracking come in the order of their use, and then the rest, from the last back."""
    series = np.random.default_rng(0).uniform(1, 2, (8, 8, 4, 2))
    stack = Stack(series, Acquisition(np.eye(4), np.arange(2.0), np.arange(4) / 4))
    placement = rigid_placement(stack, np.zeros((2, 4, 6)))
    path = Trajectory(stack, np.zeros((8, 6)))
    path.fit.evidence.information[:] = np.eye(6)
    path.smooth(iterations=1)
    Template.blank(stack.shape).predict(*placement.of(0))
    add_spin_history(stack, placement.maps, placement.fields)

    image = stack.volume(0)
    batch = Columns(*(np.zeros_like(array) for array in Columns.empty((1, *stack.shape))))
    krige(batch.part(0))
    detail_sums.subtract(*batch.part(0), np.stack([image] * 4))
    fit = DetailFit(stack.shape)
    fit.solve(image)
    fit.add(batch, np.ones((1, 4)))
    bands = Bands(stack, placement)
    bands.share[:] = 1
    bands.fit(0, image, image)


if __name__ == "__main__":
    compile_later_kernels()
