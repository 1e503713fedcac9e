"""A BOLD run and its poses in; the corrected series, reference, transforms and coverage out."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from kalmotion import bold
from kalmotion.bold.options import ReconstructionOptions
from kalmotion.bold.qc.confounds import is_slicewise, volume_positions, within_volume_motion
from kalmotion.bold.qc.precision import of_usual_contrast
from kalmotion.bold.qc.quality import Recorder
from kalmotion.bold.qc.usable import Gauge, usable_shares
from kalmotion.bold.screening.outcome import harm_warnings
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import InputError
from kalmotion.core.paths import StrPath, StrPaths, optional_path
from kalmotion.core.poses import rms_displacement
from kalmotion.core.track import Track
from kalmotion.io.bids.sidecars import read_sidecar, write_sidecar
from kalmotion.io.images.bold_content import volume_types
from kalmotion.io.images.bold_run import Run
from kalmotion.io.images.distortion import distortion_warnings
from kalmotion.io.images.nifti import read_header, write_image
from kalmotion.io.images.perfusion import is_asl
from kalmotion.io.images.series import read_series
from kalmotion.io.poses.itk import write_transforms
from kalmotion.io.poses.pose_table import write_track
from kalmotion.io.quality import QualityRecord, write_quality
from kalmotion.steps.bold import loading
from kalmotion.steps.bold.correction import RunCorrection
from kalmotion.steps.bold.perfusion import write_perfusion_files
from kalmotion.steps.bold.siblings import open_siblings, skipped
from kalmotion.steps.declare import checks, step

_LOG = logging.getLogger(__name__)
_REPAIRED = {"repaired": ("Share of the slice's weight that the model replaced; 0 is none", "")}
_SIDECARS: dict[str, dict[str, Any]] = {
    "boldref_file": {"Description": "The run's steady-state image, in the reference position"},
    "coverage_file": {"Description": "Voxels that were measured in every volume", "Type": "ROI"},
    "xfm_file": {"Description": "An ITK affine (LPS) per volume, from boldref points to its own"},
    "quality_file": {"Description": "DVARS, tSNR, carpet and worst volume, before and after"},
}


@dataclass(frozen=True)
class CorrectedBold:
    corrected_file: Annotated[Path, "corrected series, on the input's grid and in its units"]
    motion_file: Annotated[Path, "the pose table, with any repaired slices marked"]
    boldref_file: Annotated[Path, "image of the head in the reference position"]
    xfm_file: Annotated[Path, "one ITK transform per volume"]
    coverage_file: Annotated[Path, "mask of the voxels measured in every volume"]
    quality_file: Annotated[Path, "DVARS, tSNR and carpets, before and after"]
    corrected_echo_files: Annotated[list[Path], "corrected series of the other echoes"]
    corrected_phase_files: Annotated[list[Path], "corrected phase series"]
    singleband_file: Annotated[Path | None, "the sbref, aligned with the corrected series"]
    aligned_m0_files: Annotated[list[Path], "ASL's separate M0 scans, aligned likewise"] = field(
        default_factory=list, kw_only=True
    )
    aslcontext_file: Annotated[Path | None, "the type of each volume of an ASL series"] = field(
        default=None, kw_only=True
    )


class _Lead(NamedTuple):
    """What is left of the tracked series once it is written."""

    files: dict[str, Path]
    reference: Image
    brain: Mask
    repaired: Array
    details: dict[str, Any]
    warnings: list[str]


@step(memory_gb=loading.memory_gb)
def reconstruct_bold(
    bold_file: Annotated[StrPath, "4D BOLD series as acquired, with its BIDS sidecars"],
    pose_file: Annotated[StrPath, "pose table with a row for every slice of every volume"],
    mask_file: Annotated[StrPath | None, "brain mask for DVARS, on the series' grid"] = None,
    weights_file: Annotated[StrPath | None, "weights of the brain, on the series' grid"] = None,
    echo_files: Annotated[StrPaths | None, "magnitudes of the run's other echoes"] = None,
    phase_files: Annotated[StrPaths | None, "phase series of the run's echoes"] = None,
    sbref_file: Annotated[StrPath | None, "single-band reference of the run"] = None,
    m0_files: Annotated[StrPaths | None, "separate M0 scans of an ASL run"] = None,
    *,
    out_dir: StrPath,
    options: ReconstructionOptions | None = None,
) -> CorrectedBold:
    """Make the corrected series of a BOLD run from its displaced slices, interpolating once."""
    bold_file, pose_file, out_dir = Path(bold_file), Path(pose_file), Path(out_dir)
    echo_files = [Path(file) for file in echo_files or []]
    phase_files = [Path(file) for file in phase_files or []]
    mask_file, weights_file, sbref_file = map(optional_path, (mask_file, weights_file, sbref_file))
    options = options or ReconstructionOptions()
    run = loading.open_run(bold_file, options)
    siblings = open_siblings(run, echo_files, phase_files, options)
    track, about_grid = loading.load_run_track(pose_file, run)
    axis = run.acquisition.slice_axis
    screening, about_voxels = loading.load_screened(bold_file, options.dummy_scans, axis)[1:]
    warnings = [
        *run.warnings,
        *about_voxels,
        *_unmet(run, options),
        *siblings.warnings,
        *about_grid,
    ]
    if _unmet(run, options):
        options = replace(options, slice_time_ref=None)
    weights = loading.load_map(weights_file, run.header)
    correction = RunCorrection(run, track, weights, screening, options, out_dir)

    lead = _correct_lead(correction, loading.load_map(mask_file, run.header))
    written = [(lead.files["corrected_file"], run, lead.details)]
    repaired = lead.repaired
    warnings += lead.warnings
    for echo in siblings.echoes:
        path, lost, details = correction.write_echo(echo)
        written.append((path, echo, details))
        repaired = np.maximum(repaired, lost)
    for phase, magnitude_file in siblings.phases:
        try:
            written.append((correction.write_phase(phase, magnitude_file), phase, {}))
        except InputError as error:
            warnings.append(skipped(phase.header.path, error))
    singleband_file = None
    if sbref_file:
        try:
            singleband_file, found = correction.write_singleband(
                sbref_file, lead.reference, lead.brain
            )
            warnings += found
        except InputError as error:
            warnings.append(skipped(sbref_file, error))
    m0_scans = [Path(file) for file in m0_files or []]
    perfusion = write_perfusion_files(run, m0_scans, lead.reference, lead.brain, out_dir)
    warnings += perfusion.warnings

    earlier = loading.earlier_warnings(pose_file, weights_file, mask_file)
    for warning in dict.fromkeys(warning for warning in warnings if warning not in earlier):
        _LOG.warning(warning)
    for path, source, details in written:
        correction.describe(path, source, details, [*earlier, *warnings])
    if options.repair_outliers:
        pose_file = _mark_repaired(correction, pose_file, repaired)
    others = [path for path, _, _ in written[1:]]
    return CorrectedBold(
        **lead.files,
        motion_file=pose_file,
        corrected_echo_files=others[: len(siblings.echoes)],
        corrected_phase_files=others[len(siblings.echoes) :],
        singleband_file=singleband_file,
        aligned_m0_files=perfusion.m0_files,
        aslcontext_file=perfusion.context_file,
    )


@checks(reconstruct_bold)
def check_reconstruct_bold(
    bold_file: Path,
    pose_file: Path | None = None,
    mask_file: Path | None = None,
    weights_file: Path | None = None,
    echo_files: list[Path] | None = None,
    phase_files: list[Path] | None = None,
    sbref_file: Path | None = None,
    m0_files: list[Path] | None = None,
    *,
    options: ReconstructionOptions | None = None,
) -> list[str]:
    """The warnings of :func:`reconstruct_bold` that headers and sidecars reveal."""
    options = options or ReconstructionOptions()
    run = loading.open_run(bold_file, options)
    siblings = open_siblings(run, echo_files or [], phase_files or [], options)
    warnings = [*run.warnings, *_unmet(run, options), *siblings.warnings]
    for path in filter(None, (mask_file, weights_file)):
        loading.check_grid(read_header(path), run.header)
    if pose_file:
        warnings += loading.load_run_track(pose_file, run)[1]
    for path in filter(None, (sbref_file, *(m0_files or []))):
        try:
            warnings += distortion_warnings(run.header, read_header(path))
        except InputError as error:
            warnings.append(skipped(path, error))
    return warnings


def _unmet(run: Run, options: ReconstructionOptions) -> list[str]:
    """Why slice timing is not corrected, though that was asked for."""
    if options.slice_time_ref is None:
        return []
    if is_asl(run.header.path, run.sidecar):
        return [
            f"{run.header.path.name}: ASL is never shifted in time, which would mix label with "
            "control. SliceTiming is kept, as it gives each slice's delay after labelling."
        ]
    if run.has_slice_times:
        return []
    return [f"{run.header.path.name}: without slice times, slice timing is not corrected."]


def _correct_lead(correction: RunCorrection, mask: Image | None) -> _Lead:
    """Write the tracked series with all that describes it, and let go of its voxels."""
    run, screening = correction.run, correction.screening
    series = read_series(run.header.path)
    poses = bold.volume_poses(correction.track)
    model = correction.reconstruction(series.data)
    reference = model.reference * np.float32(series.scale)
    brain = reference > reference.mean() if mask is None else mask > 0.5
    worst = _worst_volume(correction.track, poses, _like_the_reference(correction))
    new_recorder = partial(Recorder, brain, screening.usable, worst, screening.content)
    recorder = new_recorder()
    recorder.add(series.data, series.scale)
    before = recorder.finish()
    recorder = new_recorder(Gauge(reference, brain, run.acquisition.slice_axis))
    corrected_file = correction.write_magnitude(run, model, series.scale, recorder)
    onsets, position = run.acquisition.volume_onsets, volume_positions(correction.track)
    shares = usable_shares(recorder.readings, onsets, screening.usable, position)
    record = QualityRecord(before, recorder.finish(), screening, worst, model.precision, shares)

    path, header = correction.path, run.header
    files = {
        "boldref_file": write_image(path("boldref", ".nii.gz", desc="hmc"), reference, header),
        "coverage_file": write_image(
            path("mask", ".nii.gz", desc="coverage"), model.coverage, header
        ),
        "xfm_file": write_transforms(correction.xfm_path, poses),
        "quality_file": write_quality(path("timeseries", ".npz", desc="quality"), record),
    }
    for name, file in files.items():
        write_sidecar(file, _SIDECARS[name])
    files["corrected_file"] = corrected_file
    harm = harm_warnings(record.before, record.after, brain, screening.usable)
    warnings = [f"{header.path.name}: {warning}" for warning in harm]
    return _Lead(files, reference, brain, model.repaired, model.details, warnings)


def _like_the_reference(correction: RunCorrection) -> Mask:
    """(volumes,) those that can be set beside the reference: no M0 image, or other odd contrast."""
    screening, header = correction.screening, correction.run.header
    alike = screening.usable
    types = volume_types(header.path, header.volumes)
    if types is not None and (others := alike & (types != "m0scan")).any():
        alike = others
    return of_usual_contrast(screening.content.contrast, alike) if screening.content else alike


def _worst_volume(track: Track, poses: Array, usable: Mask) -> int:
    """The volume whose slices lie furthest apart or, with one pose each, the furthest away."""
    radius_mm = 50.0
    if is_slicewise(track):
        motion, _ = within_volume_motion(track, poses, radius_mm)
    else:
        motion = rms_displacement(np.eye(4), poses, track.centre, radius_mm)
    return int(np.argmax(np.where(usable, motion, -1)))


def _mark_repaired(correction: RunCorrection, pose_file: Path, repaired: Array) -> Path:
    track = correction.track
    sidecar = read_sidecar(pose_file)
    lost = repaired[track.columns["volume"], track.columns["slice"]]
    return write_track(
        correction.path("timeseries", ".tsv", desc="slicemotion"),
        replace(track, columns={**track.columns, "repaired": lost}),
        method=str(sidecar.get("Method", "unknown")),
        columns=_REPAIRED,
        metadata=sidecar,
    )
