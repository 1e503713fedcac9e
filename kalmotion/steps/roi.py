"""The brain ROI of an image file."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import AnyArray, Array
from kalmotion.core.errors import InputError, blaming
from kalmotion.core.parallel import spans, thread_map
from kalmotion.core.paths import StrPath, optional_path
from kalmotion.core.robust import middle_images
from kalmotion.io.atlas import load_atlas, locate_atlas
from kalmotion.io.bids.names import output_name
from kalmotion.io.bids.sidecars import write_sidecar
from kalmotion.io.images.nifti import Header, read_header, read_volume, write_image
from kalmotion.io.images.series import read_series
from kalmotion.roi import BrainRoi, RoiOptions, View, find_brain
from kalmotion.roi.region import signed_distance
from kalmotion.steps.declare import checks, step

logger = logging.getLogger(__name__)
_MEDIAN_VOLUMES = 15


@dataclass(frozen=True)
class BrainMask:
    """What :func:`mask_brain` writes, on the image's grid."""

    mask_file: Annotated[Path, "the brain, not widened"]
    weights_file: Annotated[Path, "soft weights from 0 to 1, widened to keep the brain's edge"]


def _memory_gb(inputs: Mapping[str, Any]) -> float:
    if not (image_file := inputs.get("image_file")):
        return 1.0
    shape = read_header(Path(image_file)).shape
    return 0.4 + 4e-9 * (prod(shape) + 6 * prod(shape[:3]))


@step(memory_gb=_memory_gb)
def mask_brain(
    image_file: Annotated[StrPath, "3D image or 4D series of a head, in any contrast"],
    atlas_file: Annotated[StrPath | None, "head atlas, in place of TemplateFlow's"] = None,
    atlas_mask_file: Annotated[StrPath | None, "brain mask of the atlas"] = None,
    mask_file: Annotated[StrPath | None, "brain mask of your own, on any grid"] = None,
    *,
    out_dir: StrPath,
    options: RoiOptions | None = None,
) -> BrainMask:
    """Find the brain, without eyes, jaw and neck, by an atlas or else from the image itself."""
    image_file, out_dir = Path(image_file), Path(out_dir)
    atlas_file, atlas_mask_file = optional_path(atlas_file), optional_path(atlas_mask_file)
    options = options or RoiOptions()
    image, header = _typical_volume(image_file)
    if mask_file:
        roi = _given_brain(Path(mask_file), header)
    else:
        atlas = load_atlas(atlas_file, atlas_mask_file, options.atlas_template)
        with blaming(image_file):
            roi = find_brain([(image, header.affine)], atlas)
    for warning in roi.warnings:
        logger.warning("%s: %s", image_file.name, warning)

    result = BrainMask(
        out_dir / output_name(image_file, "mask", ".nii.gz", desc="brain"),
        out_dir / output_name(image_file, "probseg", ".nii.gz", desc="tracking"),
    )
    if mask_file and result.mask_file.exists() and result.mask_file.samefile(mask_file):
        raise InputError(f"{mask_file} would be replaced by its own output; give another folder.")
    write_image(result.mask_file, roi.mask(image.shape, header.affine), header)
    write_sidecar(result.mask_file, {"Type": "Brain", **roi.describe()}, roi.warnings)
    weights = roi.weights(image.shape, header.affine, options.roi_margin_mm)
    write_image(result.weights_file, weights, header)
    margin_mm = roi.margin_mm if options.roi_margin_mm is None else options.roi_margin_mm
    write_sidecar(result.weights_file, {**roi.describe(), "Margin": margin_mm}, roi.warnings)
    return result


@checks(mask_brain)
def check_mask_brain(
    image_file: Path,
    atlas_file: Path | None = None,
    atlas_mask_file: Path | None = None,
    mask_file: Path | None = None,
    *,
    options: RoiOptions | None = None,
) -> list[str]:
    """Raise :class:`InputError` if the header or the atlas shows that the step must fail."""
    read_header(Path(image_file))
    if mask_file:
        return list(read_header(mask_file).warnings)
    template = (options or RoiOptions()).atlas_template
    locate_atlas(atlas_file, atlas_mask_file, template)
    return []


def _given_brain(mask_file: Path, grid: Header) -> BrainRoi:
    """The brain of a mask, of labels or of probabilities, placed on `grid` by its own affine."""
    values, own = read_volume(mask_file)
    values = np.nan_to_num(values)
    inside = (values >= 0.5).astype(np.float32)
    to_voxels = np.linalg.solve(own.affine, grid.affine)
    share = ndimage.affine_transform(
        inside, to_voxels, 0, grid.shape[:3], order=1, mode="grid-constant"
    )
    if not (share > 0.5).any():
        raise InputError(
            f"{mask_file} marks no voxel of {grid.path.name}; give a mask of this head, in the "
            "scanner's coordinates."
        )
    distance = signed_distance(View(share, grid.affine))
    return BrainRoi(distance, "given", f"The mask {mask_file.name}", warnings=own.warnings)


def _typical_volume(path: Path) -> tuple[AnyArray, Header]:
    """A 3D image itself; of a series, the median of volumes that are neither bright nor empty."""
    if read_header(path).volumes == 1:
        return read_volume(path)
    series = read_series(path)
    volumes = series.data.T

    def level(span: slice) -> Array:
        sample = volumes[span, :, ::3, ::3].astype(np.float32)
        sample[np.isnan(sample)] = 0
        return np.asarray(sample.mean((1, 2, 3), dtype=float))

    levels = np.concatenate(thread_map(level, spans(len(volumes), 16)))
    usual = np.percentile(levels, 60, method="nearest")
    steady = np.flatnonzero(np.abs(levels - usual) <= 0.05 * abs(usual))
    chosen = np.unique(np.linspace(0, len(steady) - 1, _MEDIAN_VOLUMES).round().astype(int))
    return middle_images([volumes[v] for v in steady[chosen]])[0].T, series.header
