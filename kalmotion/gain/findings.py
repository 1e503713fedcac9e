"""The scores as verdicts, in plain words.

A verdict sets the one model that kalmotion advises against the volume-wise tool's best analysis.
kalmotion's own best analysis decides nothing, but is told where the advised model does not gain.
"""

from typing import Literal, NamedTuple

from kalmotion.gain.scores import (
    VALID_PCT,
    Activation,
    CorrelationError,
    Detection,
    P,
    Score,
    Scores,
)

Verdict = Literal["gain", "no gain", "loss"]

_MARGIN = 1.1  # other planted signals and sham tasks move a ratio by up to a tenth
_HITS_MARGIN_PCT = 10.0
_FALSE_MARGIN = 2.0  # the ratio of two shares of false voxels, below which they count as alike


class GainFinding(NamedTuple):
    """What one kind of study would gain."""

    topic: str
    verdict: Verdict
    text: str


def about_detection(found: Scores[Detection]) -> GainFinding:
    ours, theirs = found.advised.smallest_pct, found.volumewise.smallest_pct
    text = (
        f"A GLM can find an effect of {ours:.2f}% of the signal, against {theirs:.2f}% after "
        f"volume-wise correction, so detection is {theirs / ours:.2f} times as good."
    )
    best = f"{theirs / found.best.smallest_pct:.2f}"
    return _finding("Task effects", _by_ratio(theirs / ours), text, found.best, best)


def about_activation(found: Scores[Activation]) -> GainFinding:
    ours, theirs = found.advised, found.volumewise
    verdict: Verdict = "no gain"
    if _is_better(ours, theirs):
        verdict = "gain"
    elif _is_better(theirs, ours):
        verdict = "loss"
    text = (
        f"If a task had an event whenever this head moved, {ours.false_pct:.1f}% of inactive "
        f"voxels would pass p < {P}, and {ours.hits_pct:.0f}% of active ones. After volume-wise "
        f"correction, {theirs.false_pct:.1f}% and {theirs.hits_pct:.0f}% would."
    )
    if ours.false_pct > VALID_PCT:
        text += f" Chance gives {100 * P:g}%, so such a task could not be trusted in this run."
    best = f"{found.best.false_pct:.1f}% and {found.best.hits_pct:.0f}%"
    return _finding("Motion that follows a task", verdict, text, found.best, best)


def about_connectivity(found: Scores[CorrelationError]) -> GainFinding:
    ours, theirs = found.advised.error, found.volumewise.error
    text = (
        f"Correlations are wrong by {ours:.3f}, against {theirs:.3f} after volume-wise "
        f"correction, so the error is {ours / theirs:.2f} times as large."
    )
    best = f"{found.best.error / theirs:.2f}"
    return _finding("Resting connectivity", _by_ratio(theirs / ours), text, found.best, best)


def headline(findings: list[GainFinding]) -> str:
    """One sentence for the run."""

    def topics(verdict: Verdict) -> str:
        names = [each.topic.lower() for each in findings if each.verdict == verdict]
        return " and in ".join(filter(None, [", in ".join(names[:-1]), *names[-1:]]))

    gains, losses = topics("gain"), topics("loss")
    if gains and losses:
        return f"On this run kalmotion gains in {gains}, but its advised model loses in {losses}."
    if gains:
        return f"On this run kalmotion gains in {gains}."
    if losses:
        return f"On this run kalmotion gains nothing, and its advised model loses in {losses}."
    return "On this run kalmotion gains nothing over volume-wise correction."


def _finding(topic: str, verdict: Verdict, text: str, best: Score, figure: str) -> GainFinding:
    if verdict != "gain":
        text += f" kalmotion's best analysis gives {figure} ({best.analysis})."
    return GainFinding(topic, verdict, text)


def _by_ratio(better: float) -> Verdict:
    return "gain" if better > _MARGIN else "loss" if better < 1 / _MARGIN else "no gain"


def _is_better(one: Activation, other: Activation) -> bool:
    """Far fewer false voxels where the other has too many, or far more hits; and no worse else."""
    more_hits = one.hits_pct - other.hits_pct
    if other.false_pct > max(VALID_PCT, _FALSE_MARGIN * one.false_pct):
        return more_hits > -_HITS_MARGIN_PCT
    return more_hits > _HITS_MARGIN_PCT and one.false_pct <= max(VALID_PCT, other.false_pct)
