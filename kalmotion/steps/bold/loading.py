"""Reading that the BOLD steps share, with the checks that the files belong together."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from kalmotion.bold.options import RunOptions
from kalmotion.bold.screening.volumes import Screening, check_dummy_scans, screen_volumes
from kalmotion.core.arrays import Image
from kalmotion.core.errors import InputError, blaming
from kalmotion.core.parallel import thread_map
from kalmotion.core.track import Track
from kalmotion.core.wording import listed
from kalmotion.io.bids.names import parse_name
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.images.bold_content import computed_volumes, stated_contrasts
from kalmotion.io.images.bold_run import Run, read_run
from kalmotion.io.images.bold_timing import slice_axis
from kalmotion.io.images.nifti import Header, read_header, read_volume
from kalmotion.io.images.series import Series, read_series
from kalmotion.io.images.stated_timing import StatedTiming
from kalmotion.io.poses.grid import check_pose_grid
from kalmotion.io.poses.pose_table import read_scanner_track
from kalmotion.steps.fingerprint import fingerprint

_BASE_GB = 0.6
_USUAL_GB = 2.0
_SCREENED: WeakKeyDictionary[Series, dict[tuple[Any, ...], Screening]] = WeakKeyDictionary()


def memory_gb(inputs: Mapping[str, Any]) -> float:
    """Peak memory of a step that holds ``bold_file``. Echoes and phases take its place."""
    try:
        series_gb = 4 * math.prod(read_header(inputs["bold_file"]).shape) / 1e9
    except (KeyError, InputError):  # not known yet, or to be refused
        return _USUAL_GB
    return _BASE_GB + 1.5 * series_gb


def open_run(path: Path, options: RunOptions) -> Run:
    """A run's header and sidecars, checked against `options`."""
    stated = StatedTiming(
        options.repetition_time_s, options.slice_timing, options.multiband, options.slice_axis
    )
    run = read_run(path, ignore_slice_timing=options.ignore_slice_timing, stated=stated)
    with blaming(path):
        check_dummy_scans(options.dummy_scans or 0, run.header.volumes)
    return run


def load_screened(
    path: Path, dummy_scans: int | None, axis: int | None = None
) -> tuple[Series, Screening, list[str]]:
    """A run's voxels, what they hold, and warnings about that. A run's steps share the work."""
    series = read_series(path)
    sidecar = read_sidecar(path)
    volumes = series.header.volumes
    with blaming(path):
        axis = slice_axis(series.header, sidecar)[0] if axis is None else axis
        labels = stated_contrasts(path, sidecar, volumes)
        computed = computed_volumes(path, volumes)
        if parse_name(path).suffix == "asl":  # whose bright first volume is an M0 image
            dummy_scans = dummy_scans or 0
        key = dummy_scans, axis, computed.tobytes(), None if labels is None else labels.tobytes()
        known = _SCREENED.setdefault(series, {})
        if key not in known:
            found = screen_volumes(
                series.data, dummy_scans, slice_axis=axis, labels=labels, excluded=computed
            )
            known[key] = found._replace(warnings=(*found.warnings, *_not_finite(series)))
    warnings = list(known[key].warnings)
    if computed.any():
        warnings.append(
            f"aslcontext.tsv lists {listed(np.flatnonzero(computed), 'volume')} (from 0) as "
            "differences, maps or noise. They are flagged, and passed on without correction."
        )
    return series, known[key], [f"{path.name}: {warning}" for warning in warnings]


def _not_finite(series: Series) -> Iterator[str]:
    if series.data.dtype.kind == "f":
        volumes = np.moveaxis(series.data, 3, 0)
        if missing := sum(thread_map(lambda one: np.count_nonzero(np.isnan(one)), volumes)):
            yield (
                f"{missing} values are NaN or infinite. They count as missing, and are filled from "
                "the rest of the run."
            )


def check_grid(other: Header, header: Header, *, series: bool = False) -> None:
    """Refuse `other` unless it has the grid of `header` and, for a `series`, its length."""
    axes = 4 if series else 3
    if other.shape[:axes] != header.shape[:axes]:
        cause = f"has shape {other.shape}, but {header.path.name} has shape {header.shape}"
    elif not np.allclose(other.affine, header.affine, atol=0.01 * abs(header.affine[:3, :3]).max()):
        cause = f"has another affine than {header.path.name}"
    else:
        return
    raise InputError(f"{other.path} {cause}; check that they belong to one run.")


def load_map(path: Path | None, header: Header) -> Image | None:
    """A mask or weights on the run's grid, if given."""
    if path is None:
        return None
    values, own = read_volume(path)
    check_grid(own, header)
    values = np.nan_to_num(values).clip(0)
    if not values.any():
        raise InputError(f"{path} is zero everywhere; give a map of the brain, or none.")
    return np.asarray(values / values.max())


def load_run_track(path: Path, run: Run) -> tuple[Track, list[str]]:
    """The poses of the slices of `run`, and warnings about the grid on which they were measured."""
    return load_slice_track(path, run), check_pose_grid(path, run.header)


def load_slice_track(path: Path, run: Run | None = None) -> Track:
    """A pose table with one known pose for each slice of each volume, in time order."""
    track = _read_once(path, fingerprint("poses", {"file": path}))
    volume, slice_ = track.columns.get("volume"), track.columns.get("slice")
    if volume is None or slice_ is None or "f" in (volume.dtype.kind, slice_.dtype.kind):
        raise InputError(f"{path} lacks whole numbers in volume and slice; use track_slices.")
    volumes, slices = int(volume.max()) + 1, int(slice_.max()) + 1
    if run:
        _check_slice_axis(path, run)
        volumes, slices = run.header.volumes, run.header.shape[run.acquisition.slice_axis]
    if not (
        len(track) == volumes * slices
        and np.array_equal(np.sort(volume * slices + slice_), np.arange(len(track)))
        and 0 <= slice_.min() <= slice_.max() < slices
        and np.isfinite(track.parameters).all()
    ):
        raise InputError(
            f"{path} has {len(track)} rows, not one known pose for each of {slices} slices in "
            f"{volumes} volumes; check that it belongs to this run."
        )
    order = np.lexsort((track.onsets, volume))
    return replace(
        track,
        onsets=track.onsets[order],
        parameters=track.parameters[order],
        sd=None if track.sd is None else track.sd[order],
        columns={name: values[order] for name, values in track.columns.items()},
    )


def _check_slice_axis(pose_file: Path, run: Run) -> None:
    axis = "ijk"[run.acquisition.slice_axis]
    if (saved := read_sidecar(pose_file).get("SliceEncodingAxis", axis)) != axis:
        raise InputError(
            f"{pose_file} is of slices along another axis, {saved}, than those of "
            f"{run.header.path.name}, {axis}; give a series that is stored the same way, or its "
            "slice axis by --slice-axis."
        )


@lru_cache(1)
def _read_once(path: Path, key: str) -> Track:
    """A pose table, which several steps ask for in turn. `key` changes with it or its sidecar."""
    return read_scanner_track(path)


def earlier_warnings(*paths: Path | None) -> list[str]:
    """The warnings in the sidecars of files that earlier steps made."""
    listed = (read_sidecar(path).get("Warnings") for path in paths if path)
    return [str(warning) for each in listed if isinstance(each, list) for warning in each]
