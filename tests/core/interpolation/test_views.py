"""Blurring and resampling by matrices, against SciPy's general routines."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from kalmotion.core.interpolation.views import View, blurred, resampled

AFFINE = np.array([[2.0, 0, 0, -3], [0, 3, 0, 1], [0, 0, 8, 5], [0, 0, 0, 1]])


@pytest.fixture(params=[(9, 7, 5), (9, 7, 1)])
def view(request):
    return View(np.random.default_rng(0).random(request.param, np.float32), AFFINE)


def test_blurring_adds_what_the_voxels_lack(view):
    sigmas = np.sqrt([1.5**2 - 0.16, 1 - 0.16, 0])
    expected = ndimage.gaussian_filter(view.image, sigmas, mode="nearest", truncate=3)
    assert_allclose(blurred(view, 3.0), expected, atol=1e-6)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
@pytest.mark.parametrize("shear", [0, 0.01])
def test_resampling_is_trilinear_in_any_order_and_direction_of_axes(view, axes, shear):
    to_old = np.eye(4)
    to_old[:3, :3] = np.diag([0.7, -1.3, 0.4])[:, axes] + shear
    to_old[:3, 3] = -1.2, 7.1, 0.3
    shape = 13, 8, 6
    places = np.tensordot(to_old[:3], [*np.indices(shape), np.ones(shape)], 1)
    expected = ndimage.map_coordinates(view.image, places, order=1, mode="nearest")
    assert_allclose(resampled(view, shape, AFFINE @ to_old), expected, atol=1e-6)
