"""A corrected series with all that a weighted fit of it needs."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np

from kalmotion.analysis import design
from kalmotion.analysis.companions import find_confounds
from kalmotion.analysis.noise import residual_weights
from kalmotion.analysis.regressors import Purpose, read_regressors
from kalmotion.analysis.spaces import Space, read_series
from kalmotion.analysis.timing import volume_times
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import InputError
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.io.bids.events import read_events
from kalmotion.io.bids.names import parse_name
from kalmotion.io.text.documents import require_file

Weighting = Literal["precision", "residual", "none"]

_LOG = logging.getLogger(__name__)
_FEWEST_DEGREES = 3  # of freedom, from which noise and its persistence can be estimated at all


@dataclass(frozen=True, eq=False)
class WeightedRun:
    """Data and design with their rows scaled, so that an ordinary fit of them is a weighted one."""

    values: Image  # (used volumes, points) percent of the mean, times the roots of the weights
    means: Image  # (points,) the intensities that are 100 percent
    matrix: Array  # (used volumes, columns) the design, times the same
    kept: Mask  # (columns,) those that are independent
    columns: dict[str, Array]  # (volumes,) the design as it was
    times: Array  # (volumes,) [s]
    weights: Array  # (volumes,) 0 where unused
    space: Space
    warnings: tuple[str, ...]

    @property
    def degrees_of_freedom(self) -> int:
        """The used volumes, less the rank of the design."""
        return len(self.matrix) - int(self.kept.sum())

    @property
    def lengths(self) -> Array:
        """(independent columns,) their lengths."""
        return np.asarray(np.linalg.norm(self.matrix[:, self.kept], axis=0))

    @property
    def basis(self) -> Array:
        """The independent columns at unit length, so that their units cannot upset the fit."""
        return self.matrix[:, self.kept] / self.lengths


def load_weighted(
    bold_file: StrPath,
    task: tuple[StrPath, str] | None,
    *,
    weighting: Weighting,
    smoothing_fwhm_mm: float,
    high_pass_s: float,
    extra_regressors: Sequence[str],
    start_time_s: float | None,
    confounds_file: StrPath | None,
    mask_file: StrPath | None,
    low_pass_hz: float = np.inf,
) -> WeightedRun:
    """Read a series and build its model. `task` is the events file and the response, or None."""
    path = Path(bold_file)
    _check_call(path, weighting)
    purpose: Purpose = "task" if task else "rest"
    table = read_regressors(
        confounds_file or find_confounds(path), purpose, extra_regressors=extra_regressors
    )
    used = table.usable
    _check_degrees(path, int(used.sum()), 1)
    values, space = read_series(path, optional_path(mask_file), smoothing_fwhm_mm, used)
    times, warnings = volume_times(path, len(used), start_time_s)
    columns = (
        design.drift(times, high_pass_s) | design.fast_waves(times, low_pass_hz) | table.columns
    )
    conditions: dict[str, Array] = {}
    if task:
        conditions, more = design.responses(read_events(Path(task[0])), times, task[1])
        if taken := conditions.keys() & columns.keys():
            raise InputError(f"{task[0]}: {min(taken)} names a nuisance regressor; rename it.")
        columns, warnings = columns | conditions, warnings + more
    matrix = np.column_stack(list(columns.values()))[used]
    kept = design.independent(matrix)
    _check_degrees(path, len(matrix), int(kept.sum()))
    if lost := [n for n, k in zip(columns, kept, strict=True) if n in conditions and not k]:
        warnings.append(
            f"In the usable volumes of {path.name}, these conditions have no response, or one that "
            f"other columns of the design explain wholly: {', '.join(lost)}."
        )

    weights = used.astype(float)
    if weighting == "precision" and table.weights is not None:
        weights *= table.weights
    elif weighting != "none":
        if weighting == "precision":
            warnings.append(
                f"The confounds of {path.name} have no precision_weight, "
                "so the weights come from the residuals."
            )
        basis = matrix[:, kept] / np.linalg.norm(matrix[:, kept], axis=0)
        weights[used] = residual_weights(values, basis)
    root = np.sqrt(weights[used])[:, None]
    shares = (weights[used] / weights.sum()).astype(np.float32)
    means = shares @ np.abs(values)  # interpolation can leave a dark voxel negative
    values -= shares @ values
    values *= 100 / means
    values *= root
    for warning in warnings:
        _LOG.warning(warning)
    told = (*table.warnings, *warnings)
    return WeightedRun(values, means, root * matrix, kept, columns, times, weights, space, told)


def _check_call(path: Path, weighting: str) -> None:
    if find_spec("nilearn") is None:
        raise InputError("kalmotion.analysis fits its models with nilearn; pip install nilearn.")
    if weighting not in ("precision", "residual", "none"):
        raise InputError(f"weights is {weighting!r:.40}; give 'precision', 'residual' or 'none'.")
    require_file(path)
    if parse_name(path).is_asl_or_complex:
        raise InputError(f"{path} needs a model of its own; give a BOLD or CBV magnitude series.")


def _check_degrees(path: Path, volumes: int, regressors: int) -> None:
    if volumes < regressors + _FEWEST_DEGREES:
        raise InputError(
            f"{path} has {volumes} usable volumes, and its model needs at least "
            f"{regressors + _FEWEST_DEGREES}; leave the run out, or model less."
        )
