"""A run's poses as one ITK transform per volume, towards a reference image made elsewhere."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kalmotion import bold
from kalmotion.bold.options import ReconstructionOptions, RunOptions, TrackingOptions
from kalmotion.bold.tracking.alignment import Alignment, align
from kalmotion.core.errors import blaming
from kalmotion.core.interpolation.views import View
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.core.poses import invert
from kalmotion.core.track import Track
from kalmotion.io.bids.sidecars import write_sidecar
from kalmotion.io.images.bold_run import Run
from kalmotion.io.images.distortion import distortion_warnings
from kalmotion.io.images.nifti import Header, read_volume
from kalmotion.io.images.series import read_series
from kalmotion.io.poses.itk import write_transforms
from kalmotion.steps.bold import loading
from kalmotion.steps.bold.correction import RunCorrection
from kalmotion.steps.declare import step


@dataclass(frozen=True)
class Transforms:
    xfm_file: Annotated[Path, "one ITK transform per volume, from points of the reference"]


@step(memory_gb=loading.memory_gb)
def export_transforms(
    bold_file: Annotated[StrPath, "4D BOLD series as acquired, with its BIDS sidecars"],
    pose_file: Annotated[StrPath, "pose table with a row for every slice of every volume"],
    reference_file: Annotated[StrPath, "EPI image of the same head, to which volumes are aligned"],
    weights_file: Annotated[StrPath | None, "weights of the brain, on the series' grid"] = None,
    *,
    out_dir: StrPath,
    options: TrackingOptions | None = None,
) -> Transforms:
    """Write the transforms that align each volume of a run with a given reference image."""
    bold_file, pose_file, reference_file, out_dir = (
        Path(bold_file),
        Path(pose_file),
        Path(reference_file),
        Path(out_dir),
    )
    weights_file = optional_path(weights_file)
    options = options or TrackingOptions()
    run = loading.open_run(bold_file, options)
    track, about_grid = loading.load_run_track(pose_file, run)
    correction = plain_correction(run, track, weights_file, options, out_dir)
    (offset, _), header = locate_reference(correction, reference_file)
    path = write_transforms(correction.xfm_path, bold.volume_poses(track) @ invert(offset))
    description = f"An ITK affine (LPS) per volume, from points of {reference_file.name} to its own"
    warnings = [*loading.earlier_warnings(pose_file), *about_grid, *header.warnings]
    warnings += distortion_warnings(run.header, header)
    write_sidecar(path, {"Description": description}, warnings)
    return Transforms(path)


def plain_correction(
    run: Run, track: Track, weights_file: Path | None, options: RunOptions, out_dir: Path
) -> RunCorrection:
    """The correction of `run` by `track`, with the default settings."""
    axis = run.acquisition.slice_axis
    screening = loading.load_screened(run.header.path, options.dummy_scans, axis)[1]
    weights = loading.load_map(weights_file, run.header)
    return RunCorrection(run, track, weights, screening, ReconstructionOptions(), out_dir)


def locate_reference(correction: RunCorrection, reference_file: Path) -> tuple[Alignment, Header]:
    """The pose of the head in an image, from the run's own reference, and the image's header."""
    grid = correction.run.header
    ours = correction.reconstruction(read_series(grid.path).data).reference
    theirs, header = read_volume(reference_file)
    with blaming(reference_file):
        brain = ours > ours.mean() if correction.weights is None else correction.weights
        return align(View(ours, grid.affine), View(theirs, header.affine), brain), header
