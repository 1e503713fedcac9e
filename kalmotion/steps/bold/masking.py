"""The brain mask and the weights of a run, in the position that it is corrected to."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from scipy import ndimage

from kalmotion import bold
from kalmotion.bold.options import RunOptions
from kalmotion.bold.resampling.preview import quick_reference
from kalmotion.core.errors import blaming
from kalmotion.core.geometry import voxel_sizes
from kalmotion.core.interpolation.views import View, radius_of
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.core.poses import rms_displacement, to_matrices
from kalmotion.io.atlas import load_atlas
from kalmotion.io.bids.sidecars import read_sidecar, write_sidecar
from kalmotion.io.images.nifti import write_image
from kalmotion.roi import RoiOptions, find_brain
from kalmotion.steps.bold import loading
from kalmotion.steps.bold.reference import mask_pose
from kalmotion.steps.declare import step
from kalmotion.steps.roi import BrainMask, brain_files, spare, write_brain

__all__ = ["FitMaskOptions"]

_LOG = logging.getLogger(__name__)
# In brain radii. A shift by the first leaves a Dice of 0.98. Beyond the second, enough tissue
# enters or leaves the field of view to change the corrected image's own mask.
_MISPLACED, _FAR = 0.025, 0.07
_NEGLIGIBLE = 0.3  # voxels; the weights fade over about two


@dataclass(frozen=True, kw_only=True)
class FitMaskOptions(RoiOptions, RunOptions):
    """How the brain is found in a corrected run."""


@step(memory_gb=loading.memory_gb)
def fit_mask(
    bold_file: Annotated[StrPath, "4D BOLD series as acquired, with its BIDS sidecars"],
    pose_file: Annotated[StrPath, "pose table with a row for every slice of every volume"],
    mask_file: Annotated[StrPath, "brain mask, in the reference position of those poses"],
    weights_file: Annotated[StrPath, "weights of the brain, as mask_brain made them"],
    atlas_file: Annotated[StrPath | None, "head atlas, in place of TemplateFlow's"] = None,
    atlas_mask_file: Annotated[StrPath | None, "brain mask of the atlas"] = None,
    *,
    out_dir: StrPath,
    options: FitMaskOptions | None = None,
) -> BrainMask:
    """Fit the brain mask and the weights of a run to the position that it is corrected to.

    If the volumes that gave the mask lie elsewhere, or a quarter of all lie far from it, the
    brain is found again in the corrected image. Otherwise, and for a mask of the user's own, the
    weights follow any move that an earlier step made of the mask.
    """
    bold_file, pose_file, out_dir = Path(bold_file), Path(pose_file), Path(out_dir)
    mask_file, weights_file = Path(mask_file), Path(weights_file)
    options = options or FitMaskOptions()
    run = loading.open_run(bold_file, options)
    grid, made = run.header, brain_files(bold_file, out_dir)
    track, _ = loading.load_run_track(pose_file, run)
    weights = loading.load_map(weights_file, grid)
    assert weights is not None
    radius_mm = radius_of(View(weights > 0.99, grid.affine))
    apart_mm = partial(rms_displacement, centre=track.centre, radius_mm=radius_mm)
    sidecar = read_sidecar(mask_file)
    moved = mask_pose(sidecar)
    if apart_mm(np.eye(4), moved) > _NEGLIGIBLE * voxel_sizes(grid.affine).min():
        spare(weights_file, made.weights_file)
        to_voxels = np.linalg.solve(grid.affine, moved @ grid.affine)
        weights = ndimage.affine_transform(weights, to_voxels, order=1, mode="nearest")
        write_sidecar(made.weights_file, read_sidecar(weights_file))
        weights_file = write_image(made.weights_file, weights, grid)

    if (sources := sidecar.numbers("MaskVolumes")) is None:
        return BrainMask(mask_file, weights_file)
    axis = run.acquisition.slice_axis
    series, screening, _ = loading.load_screened(bold_file, options.dummy_scans, axis)
    rows = np.isin(track.columns["volume"], sources)
    misplaced_mm = apart_mm(moved, to_matrices(np.median(track.parameters[rows], 0), track.centre))
    away_mm = np.percentile(apart_mm(moved, bold.volume_poses(track)[screening.usable]), 75)
    if away_mm <= _FAR * radius_mm and misplaced_mm <= _MISPLACED * radius_mm:
        return BrainMask(mask_file, weights_file)

    spare(mask_file, made.mask_file)
    files = optional_path(atlas_file), optional_path(atlas_mask_file)
    atlas = load_atlas(*files, options.atlas_template)
    with blaming(bold_file):
        image = quick_reference(series.data, run.acquisition, track, weights, screening)
        roi = find_brain([(image, grid.affine)], atlas)
    for warning in roi.warnings:
        if warning not in loading.earlier_warnings(mask_file):
            _LOG.warning("%s: %s", bold_file.name, warning)
    return write_brain(roi, grid, out_dir, options.roi_margin_mm, {"MaskImage": "corrected"})
