"""Local affine registration of tissue maps to samples of an image, in any contrast.

The samples are modelled as a non-negative sum of the maps. That stays true under blurring, which a
joint histogram does not, so an 8 mm navigator is treated like a T1w image. Gauss-Newton finds the
transform and the tissues' brightness together, under a Cauchy loss.
"""

from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array, Image
from kalmotion.core.parallel import kernel
from kalmotion.core.poses import apply

# Lengths are in brain radii, and intensities in units of the local brightness.
_OUTLIER = 0.2
_STIFFNESS = 0.25
_DAMPING = 2e-3
_OVERSHOOT = 1.5  # reweighted steps fall short
_LONGEST_STEP = 0.15
# Projects a flattened 3 x 3 matrix on its change of shape: symmetric, with no change of volume.
_STRAINS = (np.eye(9) + np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)) / 2
_STRAINS -= np.outer(np.eye(3), np.eye(3)) / 3


class Problem(NamedTuple):
    """(n,) `values` at (n, 3) scanner `points`, and (x, y, z, tissues) maps to explain them.

    `to_grid` (4, 4) takes the model's coordinates to the maps' indices.
    """

    points: Array
    values: Array
    tissues: Image
    to_grid: Array


class Fit(NamedTuple):
    """A (4, 4) map from scanner to model, its `cost`, and the share of variance `explained`."""

    cost: float
    to_model: Array
    explained: float


def descend(start: Array, problem: Problem, steps: int) -> Fit:
    """Gauss-Newton from `start`, with a penalty on changing the head's proportions."""
    points, values, tissues, to_grid = problem
    to_model = start
    weights = np.ones(len(values))
    for step in range(steps + 1):
        maps, slopes = _interpolate(tissues, apply(to_grid @ to_model, points))
        brightness = _non_negative_fit(maps, values, weights)
        residuals = values - maps @ brightness
        weights = 1 / (1 + (residuals / _OUTLIER) ** 2)
        squares, axes = np.linalg.eigh(to_model[:3, :3] @ to_model[:3, :3].T)
        strain = _STRAINS @ ((axes * np.log(squares) / 2) @ axes.T).ravel()
        if step == steps:
            break
        gradients = (slopes.reshape(-1, len(brightness)) @ brightness).reshape(-1, 3)
        gradients = gradients @ to_grid[:3, :3]
        linear = np.einsum("ni,nj->nij", gradients, apply(to_model, points))
        jacobian = np.hstack([linear.reshape(-1, 9), gradients, maps[:, brightness > 0]])
        weighted = jacobian.T * (weights / len(weights))
        information, gradient = weighted @ jacobian, weighted @ residuals
        information[:9, :9] += _STIFFNESS * _STRAINS
        gradient[:9] -= _STIFFNESS * strain
        damping = np.where(np.arange(len(gradient)) < 12, _DAMPING, 1e-9)
        change = np.linalg.solve(information + np.diag(damping), gradient)[:12] * _OVERSHOOT
        change *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(change).max())
        update = np.eye(4)
        update[:3] += np.column_stack([change[:9].reshape(3, 3), change[9:]])
        to_model = update @ to_model
    cost = -(_OUTLIER**2) * np.log(weights).mean() + _STIFFNESS * strain @ strain
    return Fit(float(cost), to_model, float(1 - np.mean(residuals**2) / max(values.var(), 1e-9)))


def _non_negative_fit(columns: Array, values: Array, weights: Array) -> Array:
    """Weighted least squares, dropping columns until no coefficient is negative."""
    weighted = columns.T * weights
    gram, target = (
        weighted @ columns + 1e-6 * len(values) * np.eye(len(weighted)),
        weighted @ values,
    )
    while (coefficients := np.linalg.solve(gram, target)).min() < 0:
        worst = coefficients.argmin()
        gram[worst] = gram[:, worst] = target[worst] = 0
        gram[worst, worst] = 1
    return np.asarray(coefficients)


def _interpolate(maps: Image, indices: Array) -> tuple[Array, Array]:
    """Trilinear values (n, maps + 1) and slopes (n, 3, maps + 1); the extra map is a constant."""
    values = np.ones((len(indices), maps.shape[3] + 1))
    slopes = np.zeros((len(indices), 3, maps.shape[3] + 1))
    _trilinear(maps, indices, values, slopes)
    return values, slopes


@kernel
def _trilinear(maps: Image, indices: Array, values: Array, slopes: Array) -> None:
    count = maps.shape[3]
    for n in range(len(indices)):
        x = min(max(indices[n, 0], 0.0), maps.shape[0] - 1.001)
        y = min(max(indices[n, 1], 0.0), maps.shape[1] - 1.001)
        z = min(max(indices[n, 2], 0.0), maps.shape[2] - 1.001)
        i, j, k = int(x), int(y), int(z)
        x, y, z = x - i, y - j, z - k
        for m in range(count):
            rise00 = maps[i, j, k + 1, m] - maps[i, j, k, m]
            rise01 = maps[i, j + 1, k + 1, m] - maps[i, j + 1, k, m]
            rise10 = maps[i + 1, j, k + 1, m] - maps[i + 1, j, k, m]
            rise11 = maps[i + 1, j + 1, k + 1, m] - maps[i + 1, j + 1, k, m]
            v00, v01 = maps[i, j, k, m] + z * rise00, maps[i, j + 1, k, m] + z * rise01
            v10, v11 = maps[i + 1, j, k, m] + z * rise10, maps[i + 1, j + 1, k, m] + z * rise11
            v0, v1 = v00 + y * (v01 - v00), v10 + y * (v11 - v10)
            rise0, rise1 = rise00 + y * (rise01 - rise00), rise10 + y * (rise11 - rise10)
            values[n, m] = v0 + x * (v1 - v0)
            slopes[n, 0, m] = v1 - v0
            slopes[n, 1, m] = (1 - x) * (v01 - v00) + x * (v11 - v10)
            slopes[n, 2, m] = rise0 + x * (rise1 - rise0)
