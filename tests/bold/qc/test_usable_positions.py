"""The usable share of a run whose head settles in two positions."""

import numpy as np
import pytest

from kalmotion.bold.qc.usable import STILL_NOISE, Reading, usable_shares

POSITION = np.repeat([0, 1], 3)
ONSETS = 3.0 * np.arange(6)


def readings(damage, thermal):
    """Patches that differ by 10% between the positions, and by `damage` [%] in each volume."""
    rng = np.random.default_rng(0)
    means = 10 * POSITION[:, None] * rng.normal(size=2000)
    means += np.array(damage)[:, None] * rng.normal(size=means.shape)
    return [Reading(own, thermal[each]) for own, each in zip(means, POSITION, strict=True)]


def test_a_brief_stay_is_not_charged_with_the_step():
    assert usable_shares(readings([0.3] * 6, (0.1, 0.1)), ONSETS, None, POSITION).min() == 1


def test_distortion_does_not_pass_for_thermal_noise_and_excuse_damage():
    shares = usable_shares(readings([0, 0, 0, 3, 0, 0], (0.1, 1.5)), ONSETS, None, POSITION)
    assert shares[3] == pytest.approx(STILL_NOISE**2 / (3**2 / 2), rel=0.1)
    assert np.delete(shares, 3).min() == 1
