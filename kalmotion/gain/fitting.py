"""One analysis, and its fit to many responses at once.

``kalmotion.analysis`` fits the same weighted model, but one design at a time, and with an AR(1)
coefficient for each voxel. That would take hours for all the analyses and sham tasks of a run.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from kalmotion.analysis.design import independent
from kalmotion.analysis.noise import autocorrelations
from kalmotion.core.arrays import Array

_FEWEST_DEGREES = 10  # of freedom
_NOISE_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Analysis:
    """A nuisance model."""

    name: str
    columns: Array  # (volumes, terms)
    weights: Array  # (volumes,) 0 leaves a volume out

    def adding(self, columns: Array, words: str = "") -> "Analysis":
        """The same with more `columns`, which `words` name."""
        name = f"{self.name}, {words}" if words else self.name
        return replace(self, name=name, columns=np.c_[self.columns, columns])

    @property
    def is_feasible(self) -> bool:
        """Whether it leaves enough degrees of freedom for anyone to use it."""
        used = self.columns[self.weights > 0]
        return bool(len(used) - independent(used).sum() >= _FEWEST_DEGREES)


class WeightedFit:
    """Weighted least squares with an analysis's nuisance terms, for any response of interest.

    Given (volumes, points) `noise`, the fit allows for its autocorrelation, with one AR(1)
    coefficient for all points.
    """

    def __init__(self, analysis: Analysis, noise: Array | None = None) -> None:
        self._used = analysis.weights > 0
        self._roots = np.sqrt(analysis.weights[self._used])[:, None]
        self.rho = 0.0
        self.basis = self._orthonormal(analysis.columns)
        if noise is not None:
            self.rho = float(np.median(autocorrelations(self._whiten(thinned(noise)), self.basis)))
            self.basis = self._orthonormal(analysis.columns)

    def residuals(self, values: Array) -> Array:
        """(used volumes, columns) what the nuisance terms leave of (volumes, columns) `values`."""
        white = self._whiten(values)
        return np.asarray(white - self.basis @ (self.basis.T @ white))

    def effects(self, tasks: Array, values: Array) -> Array:
        """(tasks, points) the size of each of the (volumes, tasks) responses, fitted alone."""
        own = self.residuals(tasks)
        return np.asarray((own / (own**2).sum(0)).T @ self._whiten(values))

    def thresholds(self, tasks: Array, values: Array, p: float) -> Array:
        """(tasks, points) the effects beyond which a two-sided t test passes at `p`."""
        own, left = (np.linalg.norm(self.residuals(x), axis=0) for x in (tasks, values))
        freedom = len(self.basis) - self.basis.shape[1] - 1
        t = stats.t.isf(p / 2, freedom)
        least_correlation = t / np.sqrt(freedom + t**2)
        return np.asarray(np.outer(least_correlation / own, left))

    def _whiten(self, values: Array) -> Array:
        weighted = self._roots * values[self._used]
        first = np.sqrt(1 - self.rho**2) * weighted[:1]
        return np.concatenate([first, weighted[1:] - self.rho * weighted[:-1]])

    def _orthonormal(self, columns: Array) -> Array:
        white = self._whiten(columns)
        return np.asarray(np.linalg.qr(white[:, independent(white)])[0])


def thinned(values: Array) -> Array:
    """Enough of (volumes, points) `values` to estimate their noise from."""
    return values[:, :: -(-values.shape[1] // _NOISE_POINTS)]
