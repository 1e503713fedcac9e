"""Poses that were saved earlier, or measured by other means, laid onto the slices of a series."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np

from kalmotion.bold.options import RunOptions
from kalmotion.core.arrays import Array
from kalmotion.core.errors import InputError, blaming
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.core.poses import apply, to_matrices
from kalmotion.core.track import Track
from kalmotion.io.bids.names import parse_name
from kalmotion.io.images.bold_run import Run
from kalmotion.io.images.nifti import read_volume
from kalmotion.io.poses.grid import check_pose_grid, grid_keys, recorded_grid
from kalmotion.io.poses.pose_table import read_scanner_track
from kalmotion.steps.bold import loading
from kalmotion.steps.bold.reference import PosedRun, write_derived_track, write_moved_mask
from kalmotion.steps.declare import checks, step

_SAME_TIME_S = 0.005  # scanners round slice times to 2.5 ms
_MOST_OFF_CENTRE = 0.2  # of the brain's RMS radius; 11 mm in an adult


@step()
def assign_poses(
    bold_file: Annotated[StrPath, "4D BOLD series as acquired, with its BIDS sidecars"],
    pose_file: Annotated[StrPath, "saved poses: per slice, per volume, or on the scan's clock"],
    mask_file: Annotated[StrPath | None, "brain mask, on the series' grid"] = None,
    *,
    out_dir: StrPath,
    options: RunOptions | None = None,
) -> PosedRun:
    """Give each slice of a series its pose from a saved table, so that no tracking is needed."""
    bold_file, pose_file, out_dir = Path(bold_file), Path(pose_file), Path(out_dir)
    run = _open(bold_file, options or RunOptions())
    track, warnings = _for_slices(pose_file, run)
    usual = to_matrices(np.median(track.parameters, 0), track.centre)
    if mask_file and "misfit" in track.columns and recorded_grid(pose_file) is None:
        warnings += _misplaced(apply(usual, [track.centre])[0], Path(mask_file), pose_file, run)
    changes = {"PosesFrom": pose_file.name, "SliceEncodingAxis": "ijk"[run.acquisition.slice_axis]}
    path = write_derived_track(
        track, pose_file, run, out_dir, changes | grid_keys(run.header), warnings
    )
    return PosedRun(path, write_moved_mask(optional_path(mask_file), run, usual, out_dir))


@checks(assign_poses)
def check_assign_poses(
    bold_file: Path,
    pose_file: Path | None = None,
    mask_file: Path | None = None,
    *,
    options: RunOptions | None = None,
) -> list[str]:
    """The warnings of :func:`assign_poses`, which reads no voxels to find them."""
    run = _open(bold_file, options or RunOptions())
    return _for_slices(pose_file, run)[1] if pose_file else []


def timing_of(pose_file: Path) -> tuple[float, Array] | None:
    """The TR and the (slices,) slice times [s] in a table of slices whose volumes are regular."""
    if "slice" not in read_scanner_track(pose_file).columns:
        return None
    onsets = _by_slice(loading.load_slice_track(pose_file))
    steps_s = np.diff(onsets[:, 0])
    if not steps_s.size or np.ptp(steps_s) > _SAME_TIME_S or not np.ptp(onsets[0]):
        return None
    return round(float(steps_s.mean()), 6), onsets[0] - onsets[0].min()


def _open(bold_file: Path, options: RunOptions) -> Run:
    if parse_name(bold_file).entities.get("part") == "phase":
        raise InputError(
            f"{bold_file} is phase, which cannot be interpolated alone; give the magnitude, with "
            "this among its phase_files."
        )
    return loading.open_run(bold_file, options)


def _for_slices(pose_file: Path, run: Run) -> tuple[Track, list[str]]:
    """A pose for every slice of `run`, and warnings."""
    saved = read_scanner_track(pose_file)
    if "slice" in saved.columns:
        track, warnings = loading.load_run_track(pose_file, run)
        _check_same_slices(track, pose_file, run)
        return track, warnings
    times = _slice_onsets(run)
    order = np.argsort(times, axis=None, kind="stable")
    volume, slice_ = np.unravel_index(order, times.shape)
    onsets = times.ravel()[order]
    with blaming(pose_file):
        poses = saved.at(_sampling_times(saved, run, times).ravel()[order])
    track = Track.from_matrices(onsets, poses, saved.centre)
    warnings = check_pose_grid(pose_file, run.header) if "volume" in saved.columns else []
    if np.isnan(saved.parameters[:, :3]).all():
        warnings.append(f"{pose_file.name} holds no translations, so only turns are corrected.")
    return replace(track, columns={"volume": volume, "slice": slice_}), warnings


def _sampling_times(saved: Track, run: Run, times: Array) -> Array:
    """(volumes, slices) when to read `saved`, a table by volume or on the scan's clock [s]."""
    name, volumes = run.header.path.name, run.header.volumes
    if "volume" in saved.columns:
        if not np.array_equal(saved.columns["volume"], np.arange(volumes)):
            raise InputError(
                f"its {len(saved)} rows are not one for each of the {volumes} volumes of {name}; "
                "check that they belong together."
            )
        if (np.diff(saved.onsets) <= 0).any():
            raise InputError("its onsets do not rise with its volumes; give each volume's own.")
        return np.broadcast_to(saved.onsets[:, None], times.shape)
    if not run.has_slice_times:
        times = times + run.step_s / 2
    first_s = saved.onsets.min()
    last_s = saved.onsets.max()
    if first_s > times.min() + run.step_s or last_s < times.max() - run.step_s:
        raise InputError(
            f"its poses run from {first_s:g} to {last_s:g} s, and the slices of {name} from 0 to "
            f"{times.max():g} s; give poses that cover the series, on its clock."
        )
    return times


def _check_same_slices(track: Track, pose_file: Path, run: Run) -> None:
    """Refuse a table whose slices were acquired at other times."""
    saved = _by_slice(track)
    own = _slice_onsets(run)
    same = np.allclose(saved[0], own[0], rtol=0, atol=_SAME_TIME_S)
    same &= np.allclose(saved, own, rtol=1e-3, atol=_SAME_TIME_S)
    if run.has_slice_times and np.ptp(saved[0]) and not same:
        raise InputError(
            f"{pose_file} is of slices with other times than those of "
            f"{run.header.path.name}; give a series of the same acquisition, stored the same way."
        )


def _misplaced(centre: Array, mask_file: Path, pose_file: Path, run: Run) -> list[str]:
    """A warning if the brain is not at the (3,) `centre` [mm] about which tracking turned it.

    That centre is all that a table without its sidecar says of its grid.
    """
    mask, header = read_volume(mask_file)
    points = apply(header.affine, np.argwhere(mask > 0.5))
    off_mm = np.linalg.norm(points.mean(0) - centre)
    if off_mm <= _MOST_OFF_CENTRE * np.sqrt(points.var(0).sum()):
        return []
    return [
        f"{run.header.path.name}: its brain lies {off_mm:.0f} mm from where {pose_file.name} was "
        "measured. If another program has changed its geometry (the affine), these poses move it "
        "wrongly; restore its header, or correct it without saved poses."
    ]


def _by_slice(track: Track) -> Array:
    """(volumes, slices) the onsets [s] in a table of slices."""
    volume, slice_ = track.columns["volume"], track.columns["slice"]
    return track.onsets[np.lexsort((slice_, volume))].reshape(volume.max() + 1, -1)


def _slice_onsets(run: Run) -> Array:
    """(volumes, slices) when each slice was acquired or, if that is unknown, its volume [s]."""
    acquisition = run.acquisition
    unknown = np.zeros(run.header.shape[acquisition.slice_axis])
    offsets = unknown if acquisition.slice_times is None else acquisition.slice_times
    return np.add.outer(acquisition.volume_onsets, offsets)
