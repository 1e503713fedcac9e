"""The quick order statistics, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kalmotion.core.robust import middle_images, quantile, running_median

SEEDED = settings(derandomize=True, max_examples=40, deadline=None)


@SEEDED
@given(st.integers(1, 9), st.floats(0, 1), st.sampled_from([None, 0, 1]))
def test_quantiles_are_numpys_and_leave_their_input_alone(count, share, axis):
    values = np.random.default_rng(count).integers(5, size=(count, 4)).astype(float)
    values.flags.writeable = False
    assert_allclose(quantile(values, share, axis), np.quantile(values, share, axis), atol=1e-12)


@SEEDED
@given(st.integers(1, 16), st.booleans())
def test_middle_images_are_the_middle_of_a_sort(count, with_gaps):
    rng = np.random.default_rng(count)
    images = rng.integers(-9, 9, (count, 5, 6), np.int16)
    if with_gaps:
        images = np.where(rng.random(images.shape) < 0.4, np.nan, images)
    images.flags.writeable = False
    expected = np.sort(images, 0)[(count - 1) // 2 : count // 2 + 1]
    assert_array_equal(middle_images(list(images)), expected)


@pytest.mark.parametrize("mode", ["reflect", "mirror"])
@pytest.mark.parametrize("count", [2, 11, 21, 40])
def test_a_running_median_may_be_as_wide_as_its_values_or_wider(count, mode):
    values = np.random.default_rng(0).normal(size=count)
    period = np.r_[values, values[::-1] if mode == "reflect" else values[-2:0:-1]]
    windows = period.take(np.arange(count)[:, None] + np.arange(-10, 11), mode="wrap")
    assert_array_equal(running_median(values, 21, mode), np.median(windows, 1))
