"""The head position that a run is corrected to: its own, one volume's, or another image's.

Only the poses change. The series is still made from its raw slices, in one interpolation.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kalmotion import bold
from kalmotion.bold.options import ReferenceOptions
from kalmotion.bold.tracking.alignment import moved_mask, rereferenced
from kalmotion.core.arrays import Array
from kalmotion.core.errors import InputError
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.core.poses import invert, to_parameters
from kalmotion.core.track import Track
from kalmotion.io.bids.names import output_name
from kalmotion.io.bids.sidecars import Metadata, read_sidecar, write_sidecar
from kalmotion.io.images.bold_run import Run
from kalmotion.io.images.distortion import distortion_warnings
from kalmotion.io.images.nifti import Header, read_header, read_volume, write_image
from kalmotion.io.poses.pose_table import write_track
from kalmotion.steps.bold import loading
from kalmotion.steps.bold.transforms import locate_reference, plain_correction
from kalmotion.steps.declare import checks, step
from kalmotion.steps.roi import spare

_LOG = logging.getLogger(__name__)
_MOST_LOST = 0.1  # of the brain; a move of one slice costs a slab of 18 about 0.06
# Of the variance, on real scans: 0.8 for one head under two protocols, at most 0.55 for two heads,
# and 0.43 for the head's own T1w, with which the registration is not to be trusted.
_LEAST_MATCH = 0.65


@dataclass(frozen=True)
class PosedRun:
    """Poses for the slices of a run, and its brain mask in their reference position."""

    motion_file: Annotated[Path, "pose table with a row for every slice of every volume"]
    mask_file: Annotated[Path | None, "the brain mask, in the reference position of those poses"]


@step(memory_gb=loading.memory_gb)
def set_reference(
    bold_file: Annotated[StrPath, "4D BOLD series as acquired, with its BIDS sidecars"],
    pose_file: Annotated[StrPath, "pose table with a row for every slice of every volume"],
    reference_file: Annotated[
        StrPath | None, "image of the same head, in the position to correct to"
    ] = None,
    mask_file: Annotated[StrPath | None, "brain mask, on the series' grid"] = None,
    weights_file: Annotated[StrPath | None, "weights of the brain, on the series' grid"] = None,
    *,
    out_dir: StrPath,
    options: ReferenceOptions | None = None,
) -> PosedRun:
    """Restate a run's poses from the head's position in one volume, or in another image.

    If neither is given, the table and the mask are passed on as they are.
    """
    bold_file, pose_file, out_dir = Path(bold_file), Path(pose_file), Path(out_dir)
    reference_file, mask_file = optional_path(reference_file), optional_path(mask_file)
    options = options or ReferenceOptions()
    volume = options.reference_volume
    if volume is None and reference_file is None:
        return PosedRun(pose_file, mask_file)
    run = _open(bold_file, reference_file, options)
    track, _ = loading.load_run_track(pose_file, run)
    if reference_file:
        correction = plain_correction(run, track, optional_path(weights_file), options, out_dir)
        (pose, match), header = locate_reference(correction, reference_file)
        if match < _LEAST_MATCH:
            raise InputError(
                f"{reference_file} cannot be the reference of {bold_file.name}, which explains "
                f"only {match:.0%} of it; give an EPI image of the same head, or --reference run."
            )
        warnings = _about_reference(run, header)
        position = f"The head's position in {reference_file.name}"
    else:
        pose = _volume_pose(track, pose_file, volume or 0)
        warnings = []
        position = f"The head's mean pose in volume {volume}"
    moved_file = write_moved_mask(mask_file, run, invert(pose), out_dir)
    if mask_file and moved_file:
        warnings += _lost_brain(mask_file, moved_file, run)
    changes = {
        "ReferencePosition": position,
        "ReferenceImage": reference_file.name if reference_file else None,
        "ReferenceVolume": volume,
        "ReferenceOffset": to_parameters(pose, track.centre),
    }
    restated = rereferenced(track, invert(pose))
    path = write_derived_track(restated, pose_file, run, out_dir, changes, warnings)
    return PosedRun(path, moved_file)


@checks(set_reference)
def check_set_reference(
    bold_file: Path,
    pose_file: Path | None = None,
    reference_file: Path | None = None,
    mask_file: Path | None = None,
    weights_file: Path | None = None,
    *,
    options: ReferenceOptions | None = None,
) -> list[str]:
    """The warnings of :func:`set_reference` that headers reveal."""
    run = _open(bold_file, reference_file, options or ReferenceOptions())
    return _about_reference(run, read_header(reference_file)) if reference_file else []


def _about_reference(run: Run, reference: Header) -> list[str]:
    return [*reference.warnings, *distortion_warnings(run.header, reference)]


def write_derived_track(
    track: Track,
    pose_file: Path,
    run: Run,
    out_dir: Path,
    changes: Mapping[str, Any],
    warnings: list[str],
) -> Path:
    """Write the poses of `run` that were made from `pose_file`, and log the `warnings`.

    The new sidecar is that of `pose_file`, with `changes`.
    """
    for warning in warnings:
        _LOG.warning(warning)
    sidecar = read_sidecar(pose_file)
    path = out_dir / output_name(run.header.path, "timeseries", ".tsv", desc="slicemotion")
    return write_track(
        spare(pose_file, path),
        track,
        method=str(sidecar.get("Method", "unknown")),
        metadata={**sidecar, **changes},
        warnings=warnings,
    )


def write_moved_mask(mask_file: Path | None, run: Run, pose: Array, out_dir: Path) -> Path | None:
    """Write the mask of a head at the (4, 4) `pose`, put back in the reference position."""
    if mask_file is None:
        return None
    mask, header = read_volume(mask_file)
    loading.check_grid(header, run.header)
    path = out_dir / output_name(run.header.path, "mask", ".nii.gz", desc="brain")
    write_image(spare(mask_file, path), moved_mask(mask > 0.5, header.affine, pose), run.header)
    sidecar = read_sidecar(mask_file)
    write_sidecar(
        path, {"Type": "Brain", **sidecar, "MaskPose": (mask_pose(sidecar) @ pose).ravel()}
    )
    return path


def mask_pose(sidecar: Metadata) -> Array:
    """The (4, 4) pose from which a mask has been moved, by its `sidecar`."""
    stated = sidecar.numbers("MaskPose")
    return np.eye(4) if stated is None or stated.size != 16 else stated.reshape(4, 4)


def _open(bold_file: Path, reference_file: Path | None, options: ReferenceOptions) -> Run:
    run = loading.open_run(bold_file, options)
    volume = options.reference_volume
    if volume is not None and reference_file:
        raise InputError(f"{bold_file} has both a reference volume and an image; give one.")
    if volume is not None and volume >= run.header.volumes:
        raise InputError(
            f"{bold_file} has no volume {volume} to be the reference; give one from 0 to "
            f"{run.header.volumes - 1}."
        )
    return run


def _lost_brain(mask_file: Path, moved_file: Path, run: Run) -> list[str]:
    before, after = (np.count_nonzero(read_volume(p)[0] > 0.5) for p in (mask_file, moved_file))
    if after >= (1 - _MOST_LOST) * before:
        return []
    return [
        f"{run.header.path.name}: in the reference position, {1 - after / before:.0%} of the brain "
        "that was measured lies beyond the run's grid, and is lost. --reference run keeps it."
    ]


def _volume_pose(track: Track, pose_file: Path, volume: int) -> Array:
    noise = read_sidecar(pose_file).numbers("NoiseVolumes")
    if noise is not None and volume in noise:
        raise InputError(
            f"{pose_file.name}: volume {volume} holds no image; choose another as the reference."
        )
    return np.asarray(bold.volume_poses(track)[volume])
