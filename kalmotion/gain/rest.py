"""What a study of resting connectivity gains: how near its correlations come to planted ones."""

from typing import NamedTuple

import numpy as np

from kalmotion.analysis.design import fast_waves
from kalmotion.core.arrays import Array
from kalmotion.gain import analyses, planting, scores
from kalmotion.gain.fitting import Analysis
from kalmotion.gain.sampling import sample
from kalmotion.gain.scores import CorrelationError, Scores
from kalmotion.gain.signals import REST_BAND_HZ
from kalmotion.gain.study import Study


class RestScores(NamedTuple):
    """The scores without global signal regression, and with it."""

    plain: Scores[CorrelationError]
    regressed: Scores[CorrelationError]


def score_rest(study: Study, rng: np.random.Generator) -> RestScores:
    """Plant networks, and score both tools.

    The planted correlations lose no volumes and no motion regressors, so the degrees of freedom
    that an analysis spends count against it. The run's own neural signal counts as error for both.
    """
    networks = planting.networks(study.brain, study.affine, study.times, rng)
    study, points = study.with_signal(networks, "networks"), sample(study.brain, rng)
    reader = study.reader
    ours, theirs = (reader.regions(t.file, networks.regions, study.brain) for t in study.tools)
    for_ours, for_theirs = (
        analyses.on_offer(study, tool, *reader.voxels(tool.file, points)) for tool in study.tools
    )
    fast = list(fast_waves(study.times, REST_BAND_HZ[1]).values())

    def compared(*, regress_global: bool) -> Scores[CorrelationError]:
        def complete(analysis: Analysis, values: Array) -> Analysis:
            return analysis.adding(values.mean(1)) if regress_global else analysis

        truth = complete(analyses.baseline(study), networks.courses)
        planted = scores.correlations(truth, networks.courses)

        def best(values: Array, offered: list[Analysis]) -> CorrelationError:
            models = [complete(each, values) for each in offered]
            if fast:  # a filter is a study's own choice, so any model may go with it or without
                filtered = (each.adding(np.transpose(fast), "low-pass filtered") for each in models)
                models += [each for each in filtered if each.is_feasible]
            found = (scores.connectivity(each, values, planted) for each in models)
            return min(found, key=lambda score: score.error)

        advised = [analyses.advised(study)]
        return Scores(best(ours, advised), best(ours, for_ours), best(theirs, for_theirs))

    return RestScores(compared(regress_global=False), compared(regress_global=True))
