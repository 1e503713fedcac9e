"""What a study of a task gains: how small an effect it finds, and whether motion invents one."""

from typing import NamedTuple

import numpy as np

from kalmotion.core.arrays import Array, Image, Mask
from kalmotion.core.parallel import thread_map
from kalmotion.gain import analyses, planting, scores, signals, suitability
from kalmotion.gain.fitting import Analysis, WeightedFit
from kalmotion.gain.sampling import sample
from kalmotion.gain.scores import Activation, Detection, Responses, Scores
from kalmotion.gain.study import Study
from kalmotion.gain.tools import Corrected

_SHAMS = 600
_PATCHES = 12  # that follow sham tasks, and as many again that follow the moving task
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
    activation: Scores[Activation]  # for a task that has an event at each of the largest movements
    advised_map: Image
    volumewise_map: Image
    warnings: list[str]


def score_tasks(study: Study, shown: Mask, rng: np.random.Generator) -> TaskScores:
    """Plant responses, and score both tools. The maps cover the voxels that are `shown`."""
    reader, advised = study.reader, analyses.advised(study)
    moving = signals.moving_task(study.times, study.volumewise.displacement * study.advice.usable)
    tasks = np.c_[signals.sham_tasks(study.times, _PATCHES, rng), np.tile(moving, (_PATCHES, 1)).T]
    patches = planting.patches(study.brain, study.affine, tasks, rng)
    copy = study.with_signal(patches, "responses")
    shams = signals.sham_tasks(study.times, _SHAMS, rng)

    points, cores = sample(study.brain, rng), sample(study.brain & (patches.heights > _CORE), rng)
    of_shams, of_moving = (
        cores & (patches.regions < _PATCHES),
        cores & (patches.regions >= _PATCHES),
    )
    (expected,) = reader.smoothed(map(patches.percent, range(len(tasks))), of_shams)

    def read(plain: Corrected, planted: Corrected) -> tuple[ToolValues, Responses]:
        inactive, before = reader.voxels(plain.file, points, of_shams)
        active, after = reader.voxels(planted.file, of_moving, of_shams)
        responses = Responses(tasks, patches.regions[of_shams], expected, after - before)
        return ToolValues.of(study, plain, inactive, active), responses

    def most_detection(
        of: ToolValues, planted: Responses, offered: list[Analysis]
    ) -> tuple[Detection, Analysis]:
        found = thread_map(lambda a: scores.detection(a, of.inactive, shams, planted), offered)
        return min(zip(found, offered, strict=True), key=lambda pair: pair[0].smallest_pct)

    def mapped(of: ToolValues, analysis: Analysis, kept: float) -> Image:
        (values,) = reader.voxels(of.tool.file, shown)
        effects = WeightedFit(analysis, of.inactive).effects(shams, values)
        image = np.full(shown.shape, np.nan, np.float32)
        image[shown] = scores.smallest_effects(effects, kept)
        return image

    ours, our_responses = read(study.kalmotion, copy.kalmotion)
    theirs, their_responses = read(study.volumewise, copy.volumewise)
    as_advised, _ = most_detection(ours, our_responses, [advised])
    at_best, _ = most_detection(ours, our_responses, ours.offered)
    rival, rivals_analysis = most_detection(theirs, their_responses, theirs.offered)
    warnings = suitability.check_kept(as_advised.kept, rival.kept)
    return TaskScores(
        Scores(advised=as_advised, best=at_best, volumewise=rival),
        score_activation(study, moving, ours, theirs),
        mapped(ours, advised, as_advised.kept),
        mapped(theirs, rivals_analysis, rival.kept),
        warnings + suitability.check_overlap(moving, study.own_task),
    )


def score_activation(
    study: Study, task: Array, ours: ToolValues, theirs: ToolValues
) -> Scores[Activation]:
    """False and true activation in a test of the (volumes,) response `task`."""
    advised = scores.activation(analyses.advised(study), task, ours.inactive, ours.active)

    def best(of: ToolValues) -> Activation:
        found = thread_map(lambda a: scores.activation(a, task, of.inactive, of.active), of.offered)
        return scores.most_sensitive(found, advised.false_pct)

    return Scores(advised=advised, best=best(ours), volumewise=best(theirs))
