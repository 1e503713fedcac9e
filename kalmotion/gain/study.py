"""One run, corrected by both tools, with all that scoring it needs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalmotion.analysis import design
from kalmotion.analysis.regressors import Regressors
from kalmotion.analysis.timing import volume_times
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import InputError, blaming
from kalmotion.gain import tools
from kalmotion.gain.planting import Planted, write_copy
from kalmotion.gain.sampling import SeriesReader, always_in_view
from kalmotion.gain.tools import Corrected
from kalmotion.io.bids.events import find_events, read_events
from kalmotion.io.bids.names import parse_name
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.images.bold_run import Run, read_run
from kalmotion.io.images.nifti import Header, read_volume
from kalmotion.io.images.stated_timing import StatedTiming
from kalmotion.workflows.bold import BoldResult, correct_bold

_FEWEST_VOLUMES, _SHORTEST_S = 30, 30.0  # that leave degrees of freedom, and hold a whole response
_BRIEF_S = 90.0
_FEWEST_VOXELS = 1000
_HIGH_PASS_S = 128.0
_MUCH_LOST = 0.1  # of the brain


@dataclass(frozen=True, eq=False)
class Setting:
    """How a run and its copies are corrected: by either tool, to the position of one volume."""

    header: Header
    stated: StatedTiming
    mask_file: Path | None
    reference: int
    scratch: Path

    def by_slice(self, series: Path, name: str) -> BoldResult:
        return correct_bold(
            series,
            self.scratch / name,
            reference=self.reference,
            mask_file=self.mask_file,
            **self.stated._asdict(),
        )

    def by_volume(self, copy: Path) -> tuple[Corrected, Array]:
        """This uses up the `copy`, to spare the disk."""
        with blaming(self.header.path):
            found = tools.by_volume(copy, self.reference)
        copy.unlink()
        return found

    def with_signal(self, planted: Planted, name: str) -> tuple[Path, Path]:
        """kalmotion's and the volume-wise correction of a copy in which a signal is `planted`."""
        copy = write_copy(self.header, self.scratch / name, planted)
        ours = self.by_slice(copy, f"{name}/kalmotion")
        theirs, _ = self.by_volume(copy)
        return ours.corrected_file, theirs.file


@dataclass(frozen=True, eq=False)
class Study:
    """A run as it was acquired, with nothing planted."""

    setting: Setting
    kalmotion: Corrected
    volumewise: Corrected
    advice: Regressors
    times: Array  # (volumes,) [s]
    drift: Array  # (volumes, terms)
    own_task: Array  # (volumes, conditions) the responses to the run's events, which are no noise
    brain: Mask  # (x, y, z) the part that stays in view
    anatomy: Image  # (x, y, z)
    reader: SeriesReader
    warnings: tuple[str, ...]

    @property
    def tools(self) -> tuple[Corrected, Corrected]:
        return self.kalmotion, self.volumewise

    @property
    def affine(self) -> Array:
        return self.setting.header.affine


def prepare(
    bold_file: Path,
    scratch: Path,
    *,
    stated: StatedTiming | None = None,
    mask_file: Path | None = None,
) -> Study:
    """Correct a run with both tools, into the folder `scratch`."""
    run = read_run(bold_file, stated=stated)
    _check(run)
    header = run.header
    reference = tools.typical_volume(header)
    setting = Setting(header, stated or StatedTiming(), mask_file, reference, scratch)
    result = setting.by_slice(bold_file, "run/kalmotion")
    ours, advice = tools.read_advice(result.corrected_file, result.confounds_file)
    times, _ = volume_times(result.corrected_file, header.volumes, None)
    about_length = _check_length(bold_file, times[advice.usable])
    own_task, about_task = _own_task(bold_file, times)
    theirs, poses = setting.by_volume(write_copy(header, scratch / "run"))
    reader = SeriesReader(always_in_view(poses[advice.usable], header), advice.usable)
    brain, about_view = _scored_part(bold_file, read_volume(result.mask_file)[0] > 0, reader.seen)
    return Study(
        setting=setting,
        kalmotion=ours,
        volumewise=theirs,
        advice=advice,
        times=times,
        drift=np.column_stack(list(design.drift(times, _HIGH_PASS_S).values())),
        own_task=own_task,
        brain=brain,
        anatomy=read_volume(result.boldref_file)[0],
        reader=reader,
        warnings=(*_warnings_of(result), *about_length, *about_view, *about_task),
    )


def _check(run: Run) -> None:
    path = run.header.path
    name = parse_name(path)
    if name.suffix in ("asl", "phase") or name.entities.get("part", "mag") != "mag":
        raise InputError(f"{path} is not the magnitude of a BOLD run; give one that is.")
    _check_length(path, run.acquisition.volume_onsets)


def _check_length(path: Path, times: Array) -> list[str]:
    """Refuse a run that is too short, and warn of one that is brief."""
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


def _scored_part(path: Path, brain: Mask, seen: Mask) -> tuple[Mask, list[str]]:
    part = brain & seen
    if part.sum() < _FEWEST_VOXELS:
        raise InputError(
            f"{path}: only {part.sum()} voxels of brain stay in view throughout the volume-wise "
            f"correction, and the comparison needs {_FEWEST_VOXELS}; give another run."
        )
    lost = 1 - part.sum() / brain.sum()
    warning = f"{lost:.0%} of the brain leaves the field of view at times, and is not scored."
    return part, [warning] if lost > _MUCH_LOST else []


def _own_task(path: Path, times: Array) -> tuple[Array, list[str]]:
    if not (found := find_events(path)) or not (events := read_events(found)).conditions:
        return np.zeros((len(times), 0)), []
    responses, warnings = design.responses(events, times, "spm")
    return np.column_stack(list(responses.values())), warnings


def _warnings_of(result: BoldResult) -> list[str]:
    files = result.motion_file, result.corrected_file, result.confounds_file
    return list(dict.fromkeys(w for file in files for w in read_sidecar(file).get("Warnings", ())))
