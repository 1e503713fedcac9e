"""Whether a run can be compared at all, and what should make a reader doubt its figures."""

from pathlib import Path

import numpy as np

from kalmotion.bold.qc.task import FOLLOWS
from kalmotion.core.arrays import Array, Mask
from kalmotion.core.errors import InputError
from kalmotion.io.bids.names import parse_name
from kalmotion.io.images.bold_run import Run

_FEWEST_VOLUMES, _SHORTEST_S = 30, 30.0  # that leave degrees of freedom, and hold a whole response
_BRIEF_S = 90.0
_FEWEST_VOXELS = 1000
_MUCH_LOST = 0.1  # of the brain
_LITTLE_KEPT = 0.8  # of a planted response


def check_run(run: Run) -> None:
    """Refuse what is no raw BOLD run, or too short a one."""
    path, name = run.header.path, parse_name(run.header.path)
    if name.is_asl_or_complex:
        raise InputError(f"{path} is not the magnitude of a BOLD run; give one that is.")
    is_derived = name.entities.get("desc") == "preproc" or "space" in name.entities
    if is_derived or run.sidecar.get("MotionCorrected") is True:
        raise InputError(f"{path} has been corrected already; give the raw run that it came from.")
    check_length(path, run.acquisition.volume_onsets)


def check_length(path: Path, times: Array) -> list[str]:
    """Refuse too few usable volumes, at `times` [s], and warn of a brief run."""
    if len(times) < _FEWEST_VOLUMES or np.ptp(times) < _SHORTEST_S:
        raise InputError(
            f"{path} has {len(times)} usable volumes over {np.ptp(times):.0f} s, too few to fit a "
            f"task to; give a run of at least {_FEWEST_VOLUMES} volumes and {_SHORTEST_S:g} s."
        )
    warning = (
        f"The run lasts only {np.ptp(times):.0f} s, so the advised regressors cost more than they "
        "would in a run of the usual length, and these figures are rough."
    )
    return [warning] if np.ptp(times) < _BRIEF_S else []


def check_view(path: Path, brain: Mask, seen: Mask) -> list[str]:
    """Refuse a run of whose `brain` too little is always `seen`, and warn if much is not."""
    voxels = int((brain & seen).sum())
    if voxels < _FEWEST_VOXELS:
        raise InputError(
            f"{path}: only {voxels} voxels of brain stay in view throughout the volume-wise "
            f"correction, and the comparison needs {_FEWEST_VOXELS}; give another run."
        )
    lost = 1 - voxels / brain.sum()
    warning = f"{lost:.0%} of the brain leaves the field of view at times, and is not scored."
    return [warning] if lost > _MUCH_LOST else []


def check_kept(*shares: float) -> list[str]:
    """Warn if neither tool keeps much of the planted responses, which is then not their fault."""
    warning = (
        f"Both tools keep under {_LITTLE_KEPT:.0%} of the planted responses, which stay where they "
        "are when a head moves far. The smallest effects are overstated for both."
    )
    return [warning] if max(shares) < _LITTLE_KEPT else []


def check_overlap(moving_task: Array, own_task: Array) -> list[str]:
    """Warn if the run's own (volumes, conditions) task explains much of the moving one."""
    model = np.c_[np.ones(len(own_task)), own_task]
    explained = (model @ np.linalg.lstsq(model, moving_task)[0]).var() / moving_task.var()
    by_chance = own_task.shape[1] / len(own_task)
    warning = (
        "The head moves with the run's own task, which is modelled and cannot be scored, as its "
        "true activation is unknown. So the measure of motion that follows a task tests only the "
        "rest of the motion, and understates any difference between the tools."
    )
    return [warning] if explained - by_chance > FOLLOWS**2 else []
