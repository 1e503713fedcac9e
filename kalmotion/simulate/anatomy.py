"""A whole head: the ICBM 152 brain that nilearn ships, in a drawn skull, face and neck."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
from scipy import ndimage

from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import InputError

Contrast = Literal["t1w", "epi", "pd"]

_MARGIN_MM = ((12, 12), (8, 16), (60, 4))  # room around the template for scalp, face and neck
# Tissue intensities are assumed: they give each contrast's usual order, and are not measured.
_SIGNAL: dict[Contrast, dict[str, float]] = {
    "t1w": {"grey": 620, "white": 1000, "fluid": 150, "soft": 800, "eyes": 180},
    "epi": {"grey": 1000, "white": 760, "fluid": 1400, "soft": 130, "eyes": 1100},
    "pd": {"grey": 1000, "white": 850, "fluid": 750, "soft": 900, "eyes": 700},
}


@dataclass(frozen=True, eq=False)
class Head:
    """Maps on one RAS grid, in MNI coordinates. Treat them as read-only: heads are shared.

    Attributes
    ----------
    affine
        (4, 4) from voxel indices to millimetres.
    brain
        The brain with its fluid, holes filled.
    tissues
        Volume fractions of ``grey``, ``white``, ``fluid``, ``soft`` (scalp, face, neck), ``eyes``.
    loose
        From 0 where tissue follows the skull, to 1 in the jaw and neck, which need not.
    """

    affine: Array
    brain: Mask
    tissues: dict[str, Image]
    loose: Image

    @cached_property
    def centre(self) -> Array:
        """(3,) the brain's centre of mass [mm]."""
        return np.asarray(self.affine[:3] @ [*np.argwhere(self.brain).mean(0), 1])

    def image(self, contrast: Contrast) -> Image:
        """The head in a contrast, with the brighter of grey and white matter near 1000."""
        parts = [self.tissues[name] * level for name, level in _SIGNAL[contrast].items()]
        return np.asarray(sum(parts), np.float32)


@cache
def load_head(voxel_mm: float = 2.0) -> Head:
    """The head on an isotropic grid of spacing `voxel_mm`, which is 1 mm or more."""
    (t1w, affine), (grey, _), (white, _) = (_template(n, voxel_mm) for n in ("t1", "gm", "wm"))
    brain = ndimage.binary_fill_holes(t1w > 0.15)
    # An average of 152 brains is blurred; squaring the fractions restores one brain's contrast.
    shares = np.stack([grey, white, (1 - grey - white).clip(0)]) ** 2
    shares *= ndimage.gaussian_filter(brain.astype(np.float32), 1 / voxel_mm) / shares.sum(0)

    axes = (affine[a, 3] + voxel_mm * np.arange(n) for a, n in enumerate(brain.shape))
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)

    def ellipsoid(centre: tuple[int, int, int], radii: tuple[int, int, int]) -> Array:
        offsets = zip((np.abs(x), y, z), centre, radii, strict=True)
        distance = np.sqrt(sum(((v - c) / r) ** 2 for v, c, r in offsets))
        return np.asarray(((1 - distance) * min(radii) / voxel_mm + 0.5).clip(0, 1))

    depth = ndimage.distance_transform_edt(~brain, sampling=voxel_mm)
    eyes = ellipsoid((33, 58, -38), (12, 12, 12)) * (depth > 4)
    face = np.maximum(
        ellipsoid((0, 28, -68), (60, 52, 56)), ellipsoid((0, -38, -105), (52, 56, 90))
    )
    face *= 1 - ellipsoid((0, 42, -52), (13, 28, 17))  # nasal cavity
    face *= 1 - ellipsoid((0, 32, -92), (22, 26, 7))  # mouth
    soft = np.maximum(np.interp(depth, [12, 14], [1, 0]), face) * np.interp(depth, [5, 7], [0, 1])
    soft *= (1 - eyes) * np.interp(z, [-132, -105], [0, 1])
    loose = np.interp(depth, [8, 20], [0, 1]) * np.interp(z, [-60, -45], [1, 0])

    maps = dict(zip(("grey", "white", "fluid"), shares, strict=True), soft=soft, eyes=eyes)
    tissues = {name: np.asarray(values, np.float32) for name, values in maps.items()}
    return Head(affine, brain, tissues, loose.astype(np.float32))


def _template(name: str, voxel_mm: float) -> tuple[Image, Array]:
    """One of nilearn's 1 mm maps, from 0 to 1, on a grid with room for the rest of the head."""
    spec = find_spec("nilearn")  # importing it would take longer than simulating a run
    if spec is None or spec.origin is None:
        raise InputError("the simulator takes its brain from nilearn; pip install nilearn.")
    folder = Path(spec.origin).parent / "datasets" / "data"
    image = nib.Nifti1Image.from_filename(
        folder / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    )
    values = np.pad(image.get_fdata(dtype=np.float32), _MARGIN_MM)
    values /= values.max()
    values = ndimage.uniform_filter(values, 2 * int(voxel_mm / 2) + 1)
    shape = [int(n / voxel_mm) for n in values.shape]
    values = ndimage.affine_transform(values, [voxel_mm] * 3, output_shape=shape, order=1)
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = np.asarray(image.affine)[:3, 3] - [before for before, _ in _MARGIN_MM]
    return values, affine
