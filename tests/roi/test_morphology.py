"""The shortcuts of the brain mask, against SciPy's general routines."""

import numpy as np
import pytest
from scipy import ndimage

from kalmotion.core.morphology import ball, dilated, eroded
from kalmotion.roi import View
from kalmotion.roi.region import signed_distance

SIZES = np.array([2.0, 2.5, 4.0])


@pytest.mark.parametrize("shape", [(20, 17, 9), (20, 17, 1)])
@pytest.mark.parametrize("radius_mm", [1, 4.5, 7])
def test_dilation_and_erosion_are_scipys(shape, radius_mm):
    sparse, structure = np.random.default_rng(0).random(shape) < 0.02, ball(radius_mm, SIZES)
    assert np.array_equal(dilated(sparse, structure), ndimage.binary_dilation(sparse, structure))
    expected = ndimage.binary_erosion(~sparse, structure, border_value=1)
    assert np.array_equal(eroded(~sparse, structure), expected)


@pytest.mark.parametrize("box", [np.s_[5:12, 4:13, 2:6], np.s_[:12, 4:, :], np.s_[:, :, 1:]])
def test_depth_is_that_of_the_whole_grid_wherever_the_region_lies(box):
    inside = np.zeros((20, 17, 9), bool)
    inside[box] = True
    found = signed_distance(View(inside.astype(np.float32), np.diag([*SIZES, 1]))).image
    depth = ndimage.distance_transform_edt(inside, SIZES) - SIZES.min() / 2
    np.testing.assert_allclose(-found[inside], depth[inside], rtol=1e-6)
