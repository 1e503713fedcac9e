"""The two corrections: kalmotion's, and the volume-wise one of ``niimath -moco``."""

import math
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalmotion.analysis.regressors import Regressors, read_regressors
from kalmotion.bold.qc.confounds import framewise_displacement
from kalmotion.core.arrays import Array
from kalmotion.core.errors import InputError
from kalmotion.core.parallel import thread_count
from kalmotion.core.poses import PARAMETERS
from kalmotion.io.images.nifti import Header, read_volumes
from kalmotion.io.poses.motion_files import read_motion_file
from kalmotion.io.text.tables import read_table
from kalmotion.workflows.bold import BoldResult

_RADIUS_MM = 50.0  # of the head, for framewise displacement
_COMPARED_VOXELS = 20_000


@dataclass(frozen=True, eq=False)
class Corrected:
    """A corrected series, and the motion that its tool reports."""

    file: Path
    parameters: Array  # (volumes, 6) three translations [mm], then three rotations [rad]
    own_regressors: Array | None = None  # (volumes, terms) that the tool advises

    @property
    def displacement(self) -> Array:
        """(volumes,) framewise displacement [mm]."""
        return np.nan_to_num(framewise_displacement(self.parameters, _RADIUS_MM))


def typical_volume(header: Header) -> int:
    """The volume nearest to the run's median image: the reference that a careful user picks."""
    step = max(1, math.prod(header.shape[:3]) // _COMPARED_VOXELS) | 1  # odd, so not whole rows
    values = np.nan_to_num([volume.ravel("F")[::step].copy() for volume in read_volumes(header)])
    distances = np.abs(values - np.median(values, 0)).mean(1)
    if not np.median(distances):
        raise InputError(f"{header.path} repeats one image, with no noise; give a run as acquired.")
    return int(distances.argmin())


def by_volume(series: Path, reference: int) -> tuple[Corrected, Array]:
    """Align `series` with its volume `reference`, beside it. Also gives (volumes, 4, 4) poses."""
    import niimath

    result, motion = series.with_name("volumewise.nii"), series.with_name("motion.1D")
    done = subprocess.run(
        [niimath.bin, series, "-moco", "-ref", str(reference), "-1Dfile", motion, result],
        env=os.environ | {"OMP_NUM_THREADS": str(thread_count()), "FSLOUTPUTTYPE": "NIFTI"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())
        raise InputError(f"niimath cannot correct it ({said}); try another run.")
    degrees, millimetres = np.hsplit(np.loadtxt(motion), 2)
    corrected = Corrected(result, np.c_[millimetres, np.radians(degrees)])
    return corrected, read_motion_file(motion, "afni", series)


def read_advice(result: BoldResult) -> tuple[Corrected, Regressors]:
    """kalmotion's corrected series, and the model that it advises for it."""
    table = read_table(result.confounds_file, PARAMETERS)
    positions = [name for name in table.names if name.startswith("position")]
    parameters = np.column_stack([table.numbers(name) for name in PARAMETERS])
    advice = read_regressors(result.confounds_file, extra_regressors=positions)
    own = np.column_stack(list(advice.columns.values()))
    return Corrected(result.corrected_file, np.nan_to_num(parameters), own), advice
