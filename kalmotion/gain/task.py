"""What a study of a task gains: how small an effect it finds, and whether motion invents one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.parallel import thread_map
from kalmotion.gain import analyses, planting, scores, signals
from kalmotion.gain.fitting import Analysis, WeightedFit
from kalmotion.gain.sampling import sample
from kalmotion.gain.scores import Activation, Detection, Responses, Scores, best_of
from kalmotion.gain.study import Study
from kalmotion.gain.tools import Corrected

_SHAMS = 600
_PATCHES = 12  # that follow the moving task, and as many again that follow sham tasks
_CORE = 0.5  # of a patch's height, above which a voxel counts as active


class ToolValues(NamedTuple):
    """One tool's smoothed values [percent], and the analyses that are on offer for them."""

    tool: Corrected
    inactive: Array  # (volumes, points) with no response to the task that is tested
    active: Array  # (volumes, points) with one
    offered: list[Analysis]

    @classmethod
    def of(cls, study: Study, tool: Corrected, inactive: Array, active: Array) -> "ToolValues":
        return cls(tool, inactive, active, analyses.on_offer(study, tool, inactive))


class TaskScores(NamedTuple):
    """The scores, and (x, y, z) maps of the smallest effect [percent], NaN where not asked for."""

    detection: Scores[Detection]
    activation: Scores[Activation]  # for a task that has an event whenever the head moves
    advised_map: Image
    volumewise_map: Image


def score_tasks(study: Study, shown: Mask, rng: np.random.Generator) -> TaskScores:
    """Plant responses, and score both tools. The maps cover the voxels that are `shown`."""
    usable, reader = study.advice.usable, study.reader
    moving = signals.moving_task(study.times, study.volumewise.displacement * usable)
    tasks = np.c_[signals.sham_tasks(study.times, _PATCHES, rng), np.tile(moving, (_PATCHES, 1)).T]
    patches = planting.patches(study.brain, study.affine, tasks, rng)
    copies = study.setting.with_signal(patches, "responses")

    points, cores = sample(study.brain, rng), sample(study.brain & (patches.heights > _CORE), rng)
    patch = patches.regions[cores]
    is_sham = patch < _PATCHES
    expected = reader.smoothed(map(patches.percent, range(len(usable))), cores).astype(float)
    series, responses = [], []
    for tool, copy in zip(study.tools, copies, strict=True):
        plain, planted = reader.voxels(tool.file, points | cores), reader.voxels(copy, cores)
        found = planted - plain[:, cores[points | cores]]
        series.append(
            ToolValues.of(study, tool, plain[:, points[points | cores]], planted[:, ~is_sham])
        )
        responses.append(Responses(tasks, patch[is_sham], expected[:, is_sham], found[:, is_sham]))

    shams = signals.sham_tasks(study.times, _SHAMS, rng)
    detection = _detection(study, series, responses, shams)
    ours, theirs = series
    rival = next(each for each in theirs.offered if each.name == detection.volumewise.analysis)

    def mapped(of: ToolValues, analysis: Analysis, kept: float) -> Image:
        effects = WeightedFit(analysis, of.inactive).effects(
            shams, reader.voxels(of.tool.file, shown)
        )
        image = np.full(shown.shape, np.nan, np.float32)
        image[shown] = scores.smallest_effects(effects, kept)
        return image

    return TaskScores(
        detection,
        score_activation(study, moving, ours, theirs),
        mapped(ours, analyses.advised(study), detection.advised.kept),
        mapped(theirs, rival, detection.volumewise.kept),
    )


def score_activation(
    study: Study, task: Array, ours: ToolValues, theirs: ToolValues
) -> Scores[Activation]:
    """False and true activation in a test of the (volumes,) response `task`."""

    def best(series: ToolValues, offered: list[Analysis]) -> Activation:
        values = series.inactive, series.active
        return best_of(thread_map(lambda each: scores.activation(each, task, *values), offered))

    advised = [analyses.advised(study)]
    return Scores(best(ours, advised), best(ours, ours.offered), best(theirs, theirs.offered))


def _detection(
    study: Study, series: Sequence[ToolValues], responses: Sequence[Responses], shams: Array
) -> Scores[Detection]:
    def best(tool: int, offered: list[Analysis]) -> Detection:
        given = series[tool].inactive, shams, responses[tool]
        return best_of(thread_map(lambda each: scores.detection(each, *given), offered))

    advised = [analyses.advised(study)]
    return Scores(best(0, advised), best(0, series[0].offered), best(1, series[1].offered))
