"""The brain ROI of an image file."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import AnyArray, Array, Image
from kalmotion.core.correlation import SAME_POSITION, standardised, unexplained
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
_MEDIAN_VOLUMES, _COMPARED_VOLUMES = 15, 64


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
    image, header, volumes = _typical_volume(image_file)
    if mask_file:
        roi = _given_brain(Path(mask_file), header)
    else:
        atlas = load_atlas(atlas_file, atlas_mask_file, options.atlas_template)
        with blaming(image_file):
            roi = find_brain([(image, header.affine)], atlas)
    for warning in roi.warnings:
        logger.warning("%s: %s", image_file.name, warning)
    if mask_file:
        spare(mask_file, brain_files(image_file, out_dir).mask_file)
    source = {} if mask_file or header.volumes == 1 else {"MaskVolumes": volumes}
    return write_brain(roi, header, out_dir, options.roi_margin_mm, source)


def brain_files(image_file: Path, out_dir: Path) -> BrainMask:
    """Where the mask and the weights of an image go."""
    return BrainMask(
        out_dir / output_name(image_file, "mask", ".nii.gz", desc="brain"),
        out_dir / output_name(image_file, "probseg", ".nii.gz", desc="tracking"),
    )


def spare(source: StrPath, output: Path) -> Path:
    """`output`, unless that is the `source` from which it is to be made."""
    if output.exists() and output.samefile(source):
        raise InputError(f"{source} would be replaced by its own output; give another folder.")
    return output


def write_brain(
    roi: BrainRoi, grid: Header, out_dir: Path, margin_mm: float | None, source: Mapping[str, Any]
) -> BrainMask:
    """Write the mask and the weights of `roi` on the `grid` of an image, named after that.

    `source` holds entries for the mask's sidecar, on the image in which the brain was found.
    """
    result, shape = brain_files(grid.path, out_dir), grid.shape[:3]
    write_image(result.mask_file, roi.mask(shape, grid.affine), grid)
    write_sidecar(result.mask_file, {"Type": "Brain", **roi.describe(), **source}, roi.warnings)
    margin_mm = roi.margin_mm if margin_mm is None else margin_mm
    write_image(result.weights_file, roi.weights(shape, grid.affine, margin_mm), grid)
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


def _typical_volume(path: Path) -> tuple[AnyArray, Header, list[int]]:
    """A 3D image, or the median of volumes of usual position and brightness, with their numbers."""
    if read_header(path).volumes == 1:
        return *read_volume(path), [0]
    series = read_series(path)
    volumes = series.data.T

    def thinned(some: slice) -> Image:
        sample = volumes[some, :, ::3, ::3].astype(np.float32)
        sample[np.isnan(sample)] = 0
        return sample

    # The median of two head positions would show neither, so one volume stands for the commoner.
    few = standardised(thinned(slice(None, None, 1 + len(volumes) // _COMPARED_VOLUMES)))
    medoid = few[unexplained(few @ few.T).sum(1).argmin()]

    def measure(span: slice) -> Array:
        sample = thinned(span)
        return np.array([sample.mean((1, 2, 3), dtype=float), standardised(sample) @ medoid])

    levels, likeness = np.hstack(thread_map(measure, spans(len(volumes), 16)))
    apart = unexplained(likeness)
    near = apart <= max(2 * np.percentile(apart, 40), SAME_POSITION)
    usual = np.percentile(levels[near], 60, method="nearest")
    steady = np.flatnonzero(near & (np.abs(levels - usual) <= 0.05 * abs(usual)))
    chosen = np.unique(np.linspace(0, len(steady) - 1, _MEDIAN_VOLUMES).round().astype(int))
    numbers = steady[chosen].tolist()
    return middle_images([volumes[v] for v in numbers])[0].T, series.header, numbers
