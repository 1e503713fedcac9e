"""One run, corrected by both tools, with all that scoring it needs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kalmotion.analysis import design
from kalmotion.analysis.regressors import Regressors
from kalmotion.analysis.timing import volume_times
from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.errors import blaming
from kalmotion.gain import suitability, tools
from kalmotion.gain.planting import Planted, write_copy
from kalmotion.gain.sampling import SeriesReader, always_in_view
from kalmotion.gain.tools import Corrected
from kalmotion.io.bids.events import Events, find_events, read_events
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.images.bold_run import Run, read_run
from kalmotion.io.images.nifti import read_volume
from kalmotion.io.images.stated_timing import StatedTiming
from kalmotion.workflows.bold import BoldResult, correct_bold

_HIGH_PASS_S = 128.0
_VOLUMES_PER_CONDITION = (
    8  # with fewer, as where every trial has a type of its own, they are pooled
)


class Stated(NamedTuple):
    """What the user says of a run: the options of :func:`kalmotion.correct_bold`."""

    timing: StatedTiming = StatedTiming()
    mask_file: Path | None = None
    dummy_scans: int | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """How a run and its copies are corrected: by either tool, to the position of one volume."""

    run: Run
    stated: Stated
    reference: int
    scratch: Path

    def by_slice(self, series: Path, name: str) -> BoldResult:
        return correct_bold(
            series,
            self.scratch / name / "kalmotion",
            reference=self.reference,
            mask_file=self.stated.mask_file,
            dummy_scans=self.stated.dummy_scans,
            **self.stated.timing._asdict(),
        )

    def by_volume(self, copy: Path) -> tuple[Corrected, Array]:
        """This uses up the `copy`, to spare the disk."""
        with blaming(self.run.header.path):
            found = tools.by_volume(copy, self.reference)
        copy.unlink()
        return found


@dataclass(frozen=True, eq=False)
class Study:
    """A run, or a copy of it, as both tools corrected it."""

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
        return self.setting.run.header.affine

    def with_signal(self, planted: Planted, name: str) -> "Study":
        """The study of a copy in which a signal is `planted`, and which is corrected afresh."""
        setting = self.setting
        copy = write_copy(setting.run.header, setting.scratch / name, planted)
        ours, advice = tools.read_advice(setting.by_slice(copy, name))
        theirs, _ = setting.by_volume(copy)
        return replace(self, kalmotion=ours, volumewise=theirs, advice=advice)


def prepare(bold_file: Path, scratch: Path, stated: Stated | None = None) -> Study:
    """Correct a run with both tools, into the folder `scratch`."""
    stated = stated or Stated()
    run = read_run(bold_file, stated=stated.timing)
    suitability.check_run(run)
    events = read_events(found) if (found := find_events(bold_file)) else None
    setting = Setting(run, stated, tools.typical_volume(run.header), scratch)

    result = setting.by_slice(bold_file, "run")
    ours, advice = tools.read_advice(result)
    times, _ = volume_times(result.corrected_file, run.header.volumes, None)
    own_task, about_task = _own_task(events, times)
    warnings = [*_warnings_of(result), *about_task]
    warnings += suitability.check_length(bold_file, times[advice.usable])

    theirs, poses = setting.by_volume(write_copy(run.header, scratch / "run"))
    brain = read_volume(result.mask_file)[0] > 0
    seen = always_in_view(poses[advice.usable], run.header)
    warnings += suitability.check_view(bold_file, brain, seen)
    return Study(
        setting=setting,
        kalmotion=ours,
        volumewise=theirs,
        advice=advice,
        times=times,
        drift=np.column_stack(list(design.drift(times, _HIGH_PASS_S).values())),
        own_task=own_task,
        brain=brain & seen,
        anatomy=read_volume(result.boldref_file)[0],
        reader=SeriesReader(seen, advice.usable),
        warnings=tuple(warnings),
    )


def _own_task(events: Events | None, times: Array) -> tuple[Array, list[str]]:
    if not events or not events.conditions:
        return np.zeros((len(times), 0)), []
    responses, warnings = design.responses(events, times, "spm")
    columns = np.column_stack(list(responses.values()))
    if _VOLUMES_PER_CONDITION * len(responses) <= len(times):
        return columns, warnings
    pooled = f"{events.path.name} has {len(responses)} conditions, which are modelled as one."
    return columns.sum(1, keepdims=True), [*warnings, pooled]


def _warnings_of(result: BoldResult) -> list[str]:
    files = result.motion_file, result.corrected_file, result.confounds_file
    return list(dict.fromkeys(w for file in files for w in read_sidecar(file).get("Warnings", ())))
