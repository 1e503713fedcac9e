"""Find the head again where the smoother's linearisation has failed.

Through each stretch of badly fitting excitations an iterated EKF runs forwards, then backwards.
Where it too fails, a Gaussian particle filter searches widely and hands its mean to the EKF.
Lengths are in brain radii, so 0.25 is about 15 mm or 15° for an adult.
"""

from typing import Any

import numpy as np

from kalmotion.bold.tracking.evidence import Target
from kalmotion.bold.tracking.following import follow
from kalmotion.bold.tracking.normal_equations import SUMMARY, normal_equations
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.core.arrays import Array, Indices
from kalmotion.core.filtering.kalman import Belief
from kalmotion.core.filtering.particles import particle_update
from kalmotion.core.parallel import thread_map

# These were chosen by trial on the real run of a shaking head, and on simulated jerks.
_WALK_SD = 0.06  # of the step from one excitation to the next, as the EKF expects it
_JERK_SD = 0.15  # and as the particle filter does
_MOMENTUM = 0.6  # share of the last step that is expected again
_EKF_RMS = 0.03  # residual beyond which the EKF is run
_PARTICLE_RMS = 0.06  # and beyond which the particle filter is
_PARTICLES = 96
_ROUNDS = 4
_THINNING = 3  # particles are only ranked, for which one point in this many is enough
_EFFECTIVE_SAMPLES = 40.0  # effective sample size of the residuals of a blurred slice
_STEP_PRIOR = 10.0  # weight of the heavy-tailed prior on a step
_LOG_UNSEEN = np.log(20)  # misfit charged for pixels that a state pushes off the template


def recover(path: Trajectory, target: Target, rng: np.random.Generator) -> int:
    """Move the lost excitations of `path` to better states, and return how many were found.

    `target` is a blurred template, and `rng` gives the particles.
    """
    bends = np.linalg.norm(np.diff(path.states, 2, axis=0), axis=1)
    leaping = np.pad(bends > 2 * _JERK_SD, 1)[: len(path.states)] & path.measured
    lost = np.flatnonzero(leaping | (path.poorly_fitted & (path.fit.variance > _EKF_RMS**2)))
    if not lost.size:
        return 0
    # An excitation draws on the two before it, so stretches that far apart are independent.
    stretches = sorted(np.split(lost, 1 + np.flatnonzero(np.diff(lost) > 2)), key=len, reverse=True)
    usual = path.usual
    targets = target, target.thinned(_THINNING)

    def search(each: tuple[Indices, np.random.Generator]) -> int:
        stretch, own_rng = each
        filters = _Search(path, usual, targets, own_rng)
        return filters.sweep(stretch, 1) + filters.sweep(stretch[::-1], -1)

    return sum(thread_map(search, zip(stretches, rng.spawn(len(stretches)), strict=True)))


class _Search:
    def __init__(
        self,
        path: Trajectory,
        usual: Array,
        targets: tuple[Target, Target],
        rng: np.random.Generator,
    ) -> None:
        self.states = path.states
        self.variance = path.fit.variance
        self.usual = usual
        self.target, self.thinned = targets
        self.rng = rng
        self.room = self.target.room()

    def sweep(self, lost: Indices, step: int) -> int:
        found = 0
        for k in lost:
            if self.variance[k] > 2 * self.usual[k] and 0 <= k - 2 * step < len(self.states):
                found += self._improve(int(k), step)
        return found

    def _improve(self, k: int, step: int) -> bool:
        before = self.states[k - step]
        guess = before + _MOMENTUM * (before - self.states[k - 2 * step])
        candidates, costs = self._follow(k, before, guess, [self.states[k]])
        if step == 1 and costs.min() > np.log(max(8, _PARTICLE_RMS**2 / self.usual[k])):
            candidates, costs = self._follow(k, before, self._search(k, before), [*candidates])
        # A real jerk is one large step, whereas a false match needs two: away and back again.
        around = np.array([guess, self.states[min(max(k + step, 0), len(self.states) - 1)]])
        leaps = ((candidates[:, None] - around) ** 2).sum(2) / _WALK_SD**2
        fitted = self.variance[(k + step) % len(self.states)] < _EKF_RMS**2
        best = np.argmin(
            _EFFECTIVE_SAMPLES * costs + _STEP_PRIOR * np.log1p(leaps / 3) @ [1, fitted]
        )
        self.states[k], self.variance[k] = candidates[best], self.usual[k] * np.exp(costs[best])
        return bool(costs[best] < costs[0] - 0.2)

    def _follow(
        self, k: int, neighbour: Array, start: Array, earlier: list[Array]
    ) -> tuple[Array, Array]:
        """The `earlier` candidates and the iterated EKF's update from `start`, and their costs."""
        states = np.array([neighbour, *earlier, start])
        scene, asked, out = self._arguments(self.target, k, states)
        follow(scene, asked, self.room, out, start, (_WALK_SD, self.variance[k], self.usual[k]))
        return asked[2][1:], self._costs(k, out)

    def _search(self, k: int, neighbour: Array) -> Array:
        """The mean of the particle filter, which starts from the state of a `neighbour`."""
        states = np.tile(neighbour, (1 + _PARTICLES, 1))
        scene, asked, out = self._arguments(self.thinned, k, states)

        def score(particles: Array) -> Array:
            asked[2][1:] = particles
            normal_equations(scene, asked, False, self.room, out)
            return -self._costs(k, out)

        belief = Belief(neighbour, _JERK_SD**2 * np.eye(6))
        for _ in range(_ROUNDS):
            belief = particle_update(belief, score, count=_PARTICLES, rng=self.rng)
        return belief.mean

    def _arguments(self, target: Target, k: int, states: Array) -> tuple[Any, Any, Array]:
        """Those of the kernels, to try excitation `k` at a neighbour's state and then at others."""
        expected = np.full(len(states), 4 * self.usual[k])
        expected[0] = self.usual[k]
        asked = target.asked(np.full(len(states), k), states, expected)
        scene = target.scene(asked[0][0], target.stack.excitation_of)
        return scene, asked, np.empty((len(states), 7, 7))

    def _costs(self, k: int, out: Array) -> Array:
        """The log misfit at each state but the first, from the `out` of :meth:`_arguments`.

        What lies beyond the template at the first, the neighbour's, is not held against any.
        """
        variance, mass = out[1:, SUMMARY, 0], out[1:, SUMMARY, 1]
        unseen = np.maximum(1 - mass / max(out[0, SUMMARY, 1], 1e-6), 0)
        misfit = np.log(np.maximum(variance / self.usual[k], 0.5))
        return np.asarray(misfit + unseen * np.maximum(_LOG_UNSEEN - misfit, 0))
