"""The noise of a fit, from its residuals: how it differs between volumes, and how it persists.

Residuals are smaller than the noise, and less persistent, by what the design took from them. Both
estimates allow for that.
"""

from collections.abc import Iterator

import numpy as np

from kalmotion.core.arrays import AnyArray, Array
from kalmotion.core.parallel import spans

_POINTS = 20_000  # that are fitted at once, and from which the weights are estimated
_ROUNDS = 4
# A volume keeps a weight of 1 up to this multiple of this quantile of the variances. Smaller
# differences are mostly the brain's own activity, and weights that followed them would shrink the
# residuals but not the error: with no margin, a calm real run had 8% false positives for 5%.
_MARGIN, _QUIET = 2.0, 0.25
_LARGEST_RHO = 0.9


def residual_weights(values: AnyArray, design: Array, *, margin: float = _MARGIN) -> Array:
    """(volumes,) inverse noise variances of (volumes, points) `values`, 1 for a quiet volume.

    A volume's variance is its mean squared residual, each point's in units of its own noise, over
    one less its leverage. Weights and fit are refined in turn. `design` must have full rank.
    A volume is quiet up to `margin` times the lower quartile of the variances.
    """
    from nilearn.glm import OLSModel

    sample = np.asarray(values[:, :: -(-values.shape[1] // _POINTS)], float)
    weights = np.ones(len(values))
    for _ in range(_ROUNDS):
        root = np.sqrt(weights)[:, None]
        squares = OLSModel(root * design).fit(root * sample).residuals ** 2
        free = 1 - (np.linalg.qr(root * design)[0] ** 2).sum(1)
        told = free > 1e-6  # a volume with a regressor of its own leaves no residual
        shares = (squares / squares.mean(0).clip(1e-20)).mean(1)
        variances = (shares[told] / free[told] / weights[told]).clip(1e-20)
        weights[told] = (margin * np.quantile(variances, _QUIET) / variances).clip(max=1)
    return weights


def residual_blocks(values: AnyArray, design: Array) -> Iterator[tuple[slice, Array]]:
    """The residuals of (volumes, points) `values`, a span of points at a time to spare memory."""
    from nilearn.glm import OLSModel

    model = OLSModel(design)
    for block in spans(values.shape[1], _POINTS):
        yield block, model.fit(values[:, block]).residuals


def autocorrelations(values: AnyArray, design: Array) -> Array:
    """(points,) AR(1) coefficients of the noise in (volumes, points) `values`.

    Each is the coefficient whose noise would leave residuals with the observed lag-one correlation.
    First those are drawn towards their mean, by the share of their spread that is chance.
    """
    count = len(design)
    observed = np.empty(values.shape[1])
    for block, left in residual_blocks(values, design):
        observed[block] = (left[1:] * left[:-1]).sum(0) / (left**2).sum(0).clip(1e-20)
    mean = observed.mean()
    chance = (1 - mean**2) / (count - design.shape[1])
    observed = mean + max(1 - chance / max(observed.var(), 1e-12), 0) * (observed - mean)

    basis = np.linalg.qr(design)[0]
    leaving = np.eye(count) - basis @ basis.T
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count))).ravel()
    candidates = np.linspace(-_LARGEST_RHO, _LARGEST_RHO, 37)
    powers = candidates[:, None] ** np.arange(count)
    products = powers @ np.bincount(lags, (leaving[1:].T @ leaving[:-1]).ravel())
    squares = powers @ np.bincount(lags, leaving.ravel())
    return np.asarray(np.interp(observed, np.maximum.accumulate(products / squares), candidates))
