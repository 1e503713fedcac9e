"""The iterated EKF's update of one excitation, compiled, since recovery makes thousands of them.

It is :func:`kalmotion.core.filtering.kalman.iterated_update` for a prior that is alike in all six
directions.
"""

from typing import Any

from kalmotion.bold.tracking.normal_equations import LEAST_VARIANCE, SUMMARY, normal_equations
from kalmotion.core.arrays import Array
from kalmotion.core.parallel import kernel, subroutine

# These values are empirical.
_ITERATIONS = 8
_TOLERANCE_SD = 0.7  # the update ends once no element moves by more posterior SDs than this
_TEMPERING = 0.3  # share of a blurred slice's information that is used


@kernel
def follow(
    scene: Any, asked: Any, room: Any, out: Array, start: Array, noise: tuple[float, float, float]
) -> None:
    """Update the last state in `asked`, and then find the residuals at all its states.

    Parameters
    ----------
    scene, asked, room, out
        As for :func:`normal_equations`. All that is asked is of one excitation.
    start
        (6,) the mean of the prior [brain radii]. The first linearisation is at that last state.
    noise
        The SD of the prior, the residual variance expected at `start`, and that of a good fit,
        below which no more weight is given.
    """
    prior_sd, variance, usual = noise
    last = len(out) - 1
    own = asked[0][last:], asked[1][last:], asked[2][last:], asked[3][last:], asked[4][last:]
    _, _, states, expected, _ = own
    as_asked = expected[0]
    for _ in range(_ITERATIONS):
        expected[0] = variance if variance > LEAST_VARIANCE else LEAST_VARIANCE
        normal_equations(scene, own, True, room, out[:1])
        variance = out[0, SUMMARY, 0]
        weight = _TEMPERING / (variance if variance > usual else usual)
        system = out[0]
        for i in range(6):
            for j in range(7):
                system[i, j] *= weight
            system[i, i] += 1 / (prior_sd * prior_sd)
            system[i, 6] += (start[i] - states[0, i]) / (prior_sd * prior_sd)
        _invert_and_solve(system)
        converged = True
        for i in range(6):
            step = system[i, 6]
            states[0, i] += step
            converged &= step * step <= _TOLERANCE_SD * _TOLERANCE_SD * system[i, i]
        if converged:
            break
    expected[0] = as_asked
    normal_equations(scene, asked, False, room, out)


@subroutine
def _invert_and_solve(system: Array) -> None:
    """Gauss-Jordan elimination in place: (≥ 6, 7) ``[A, b]`` becomes ``[A⁻¹, A⁻¹ b]``."""
    for pivot in range(6):
        scale = 1 / system[pivot, pivot]
        system[pivot, pivot] = 1
        for j in range(7):
            system[pivot, j] *= scale
        for i in range(6):
            if i != pivot:
                factor = system[i, pivot]
                system[i, pivot] = 0
                for j in range(7):
                    system[i, j] -= factor * system[pivot, j]
