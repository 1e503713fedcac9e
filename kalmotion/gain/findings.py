"""The scores as verdicts, in plain words.

A verdict sets the one model that kalmotion advises against the volume-wise tool's best analysis.
kalmotion's own best analysis decides nothing, but is told where the advised model does not gain.
"""

from typing import Literal, NamedTuple

from kalmotion.gain.scores import TOLERABLE_PCT, Activation, CorrelationError, Detection, P, Scores

Verdict = Literal["gain", "no gain", "loss"]

_MARGIN = 1.1  # other planted signals and sham tasks move a ratio by up to a tenth
_HITS_MARGIN_PCT = 10.0


class GainFinding(NamedTuple):
    """What one kind of study would gain."""

    topic: str
    verdict: Verdict
    text: str


class Wording(NamedTuple):
    """All that the user is told of one run."""

    summary: str
    findings: list[GainFinding]
    warnings: list[str]


def about_detection(found: Scores[Detection]) -> GainFinding:
    ours, theirs = found.advised.smallest_pct, found.volumewise.smallest_pct
    text = (
        f"A GLM can find an effect of {ours:.2f}% of the signal, against {theirs:.2f}% after "
        f"volume-wise correction, so detection is {theirs / ours:.2f} times as good."
    )
    best = f"({found.best.analysis}), it is {theirs / found.best.smallest_pct:.2f} times as good"
    return _finding("Task effects", _by_ratio(theirs / ours), text, best)


def about_activation(found: Scores[Activation]) -> GainFinding:
    """Hits count only in an analysis whose false voxels are tolerable."""
    ours, theirs = found.advised, found.volumewise
    our_hits, their_hits = (s.hits_pct * (s.false_pct <= TOLERABLE_PCT) for s in (ours, theirs))
    verdict: Verdict = "no gain"
    if abs(our_hits - their_hits) > _HITS_MARGIN_PCT:
        verdict = "gain" if our_hits > their_hits else "loss"
    text = (
        f"If a task had an event at each of this head's largest movements, {ours.false_pct:.1f}% "
        f"of inactive voxels would pass p < {P}, and {ours.hits_pct:.0f}% of active ones. After "
        f"volume-wise correction, {theirs.false_pct:.1f}% and {theirs.hits_pct:.0f}% would."
    )
    if max(ours.false_pct, theirs.false_pct) > TOLERABLE_PCT:
        text += f" A result with over {TOLERABLE_PCT:g}% of false voxels cannot be trusted."
    best = f"({found.best.analysis}), {found.best.false_pct:.1f}% and {found.best.hits_pct:.0f}% do"
    return _finding("Motion that follows a task", verdict, text, best)


def about_connectivity(found: Scores[CorrelationError]) -> GainFinding:
    ours, theirs = found.advised.error, found.volumewise.error
    text = (
        f"Correlations are wrong by {ours:.3f}, against {theirs:.3f} after volume-wise "
        f"correction, so the error is {ours / theirs:.2f} times as large."
    )
    best = f"({found.best.analysis}), it is {found.best.error / theirs:.2f} times as large"
    return _finding("Resting connectivity", _by_ratio(theirs / ours), text, best)


def headline(findings: list[GainFinding], *, has_slice_times: bool = True) -> str:
    """What the run gains, in a sentence or two."""
    if not has_slice_times:
        cause = "Its slice timing is unknown, so each volume got one pose; give --slice-timing."
        return f"{headline(findings)} {cause}"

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


def _finding(topic: str, verdict: Verdict, text: str, at_best: str) -> GainFinding:
    if verdict != "gain":
        text += f" With kalmotion's best analysis {at_best}."
    return GainFinding(topic, verdict, text)


def _by_ratio(better: float) -> Verdict:
    return "gain" if better > _MARGIN else "loss" if better < 1 / _MARGIN else "no gain"
