"""How a BOLD run's motion follows its task, where the run has events."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from kalmotion.bold.qc.confounds import cosines
from kalmotion.bold.qc.task import FOLLOWS, correlations, inflations, timing
from kalmotion.core.arrays import Array
from kalmotion.core.poses import PARAMETERS
from kalmotion.io.bids.kept_events import kept_events
from kalmotion.io.bids.records import Record
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.poses.pose_table import read_track
from kalmotion.io.quality import read_quality
from kalmotion.io.text.tables import read_table
from kalmotion.report.drawing import BLUE, chart, side_legend
from kalmotion.report.kinds.bold.time_axis import Timeline
from kalmotion.report.parts import Finding, Grade, Listing, Measure, Panel
from kalmotion.report.traces import plot

# Rules of thumb.
_INFLATED = 5.0  # factor on an effect's variance from which it is not told from motion
_MOST_CONDITIONS = 100  # more are single trials, or a column that is no condition
_MOST_SHOWN = 6
_SHADES = LinearSegmentedColormap.from_list("events", ["white", "#f8d9b0"])
_MOTION = ("within_volume_displacement", "framewise_displacement", *PARAMETERS)
_ADVICE = (
    "the columns under AdvisedRegressors in the confounds' sidecar, weighted by precision_weight"
)
_CORRELATION = Measure(
    "task_motion_correlation",
    "Motion with task",
    "r",
    "Largest absolute correlation of a measure of motion with a condition",
    margin=0.2,
)
_INFLATION = Measure(
    "task_variance_inflation",
    "Variance inflation",
    "×",
    "Largest factor by which the advised regressors raise the variance of a condition's effect",
    1,
    margin=2,
)


class _Link(NamedTuple):
    """A condition, and the `measure` of motion that follows it most closely.

    `inflation` is NaN if the outputs advise no regressors. `active` and `trace` are (volumes,).
    """

    name: str
    events: int
    measure: str
    correlation: float
    inflation: float
    active: Array
    trace: Array


@dataclass(frozen=True)
class _Comparison:
    """Gives a run's links, the closest first, and warnings. A record calls it only once."""

    record: Record = field(compare=False)

    def __call__(self, confounds_file: Path) -> tuple[list[_Link], list[str]]:
        if (events := kept_events(self.record)) is None:
            return [], []
        warnings = list(events.warnings)
        if (count := len(events.conditions)) > _MOST_CONDITIONS:
            text = f"{events.path.name} has {count:,} conditions, too many to compare with motion."
            return [], [*warnings, text]
        edges = Timeline.of(self.record.read(read_track, "motion_file")).edges
        screening = self.record.read(read_quality, "quality_file").screening
        rows = screening.usable
        timings = {
            name: timing(each.onsets, each.durations, each.modulations, edges)
            for name, each in events.conditions.items()
        }
        if flat := [name for name, each in timings.items() if np.ptp(each.active[rows]) < 1e-9]:
            warnings.append(
                f"{events.path.name}: {_quoted(flat)} cannot be compared with motion, as the "
                f"events miss the run's {edges[-1]:g} s or fill them. Are the times in seconds?"
            )
        if not (timings := {name: each for name, each in timings.items() if name not in flat}):
            return [], warnings

        table = read_table(confounds_file, PARAMETERS)
        motion = np.nan_to_num(np.transpose([table.numbers(name) for name in _MOTION]))
        drift = np.c_[np.ones(len(rows)), *cosines(edges[:-1], screening.unsteady).values()][rows]
        active, responses = np.transpose(list(timings.values()), (1, 2, 0))
        closeness = np.nan_to_num(correlations(active[rows], motion[rows], drift))
        closest = np.abs(closeness).argmax(1)
        factors = np.full(len(timings), np.nan)
        if advised := read_sidecar(confounds_file).get("AdvisedRegressors"):
            regressors = np.nan_to_num(np.transpose([table.numbers(n) for n in advised["task"]]))
            weights = table.numbers("precision_weight")[rows]
            factors = inflations(responses[rows], regressors[rows], drift, weights)
        links = [
            _Link(
                name,
                len(events.conditions[name].onsets),
                _MOTION[best],
                float(closeness[index, best]),
                float(factors[index]),
                active[:, index],
                motion[:, best],
            )
            for index, (name, best) in enumerate(zip(timings, closest, strict=True))
        ]
        return sorted(links, key=lambda link: -abs(link.correlation)), warnings


def _compare(record: Record) -> tuple[list[_Link], list[str]]:
    return record.read(_Comparison(record), "confounds_file")


def _quoted(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(f"“{name}”" for name in names[:_MOST_SHOWN]) + more


def _times(factor: float) -> str:
    return f"{factor:,.1f} times" if factor < 1000 else "over 1,000 times"


def task_findings(record: Record) -> Iterator[Finding]:
    """The design is no fault of the corrected data, so these warn and leave the verdict alone."""
    links, warnings = _compare(record)
    yield from (Finding(Grade.GOOD, warning, warns=True) for warning in warnings)
    if not links:
        return
    closest, largest = links[0], max(link.inflation for link in links)
    following = [link.name for link in links if abs(link.correlation) >= FOLLOWS]
    text = (
        f"Motion follows {_quoted(following)} (|r| up to {abs(closest.correlation):.2f})."
        if following
        else f"Motion follows no condition closely (|r| up to {abs(closest.correlation):.2f})."
    )
    values = {_CORRELATION: abs(closest.correlation), _INFLATION: min(largest, 1000)}
    if np.isnan(largest):
        text += " These outputs advise no regressors; to get them, correct the run again."
        yield Finding(Grade.GOOD, text, values, warns=bool(following))
        return
    text += f" The advised regressors raise an effect's variance up to {_times(largest)}."
    if following:
        text += f" Other models may show false activation, so fit {_ADVICE}."
    inflated = [link.name for link in links if link.inflation > _INFLATED]
    yield Finding(Grade.GOOD, text, values, "" if inflated else f"warns above {_INFLATED:g} times")
    if inflated:
        yield Finding(
            Grade.GOOD,
            f"The response to {_quoted(inflated)} cannot be told apart from motion: the advised "
            f"regressors raise its variance up to {_times(largest)}. With them a true effect may "
            "be missed, and without them an effect may be an artefact.",
            warns=True,
        )


def _listing(record: Record) -> Listing:
    headings = "Row", "Condition", "Events", "Closest measure", "r", "Variance inflation"
    return Listing(
        headings,
        [
            (
                str(row) if row <= _MOST_SHOWN else "",
                link.name,
                f"{link.events:,}",
                link.measure,
                f"{link.correlation:.2f}",
                "–" if np.isnan(link.inflation) else _times(link.inflation),
            )
            for row, link in enumerate(_compare(record)[0], 1)
        ],
    )


def _figure(record: Record) -> Figure | None:
    if not (links := _compare(record)[0][:_MOST_SHOWN]):
        return None
    timeline = Timeline.of(record.read(read_track, "motion_file"))
    labels = [f"Row {row}" for row in range(1, len(links) + 1)]
    figure, [rows] = chart(labels, [0.7] * len(links), "", narrow=True)
    for axes, link in zip(rows, links, strict=True):
        strength = np.abs(link.active)[None] / np.abs(link.active).max()
        trace, unit = (np.degrees(link.trace), "°") if "rot" in link.measure else (link.trace, "mm")
        plot(axes, timeline.middles, trace, BLUE, label=f"{link.measure} ({unit})")
        low, high = axes.get_ylim()
        image = timeline.show(axes, strength)
        image.set(cmap=_SHADES, clim=(0, 1), extent=(*timeline.edges[[0, -1]], low, high))
        axes.set_ylim(low, high)
        axes.fill_between([], [], color=_SHADES(1.0), label="The condition's events")
        side_legend(axes)
    timeline.label(rows)
    return figure


TASK = Panel(
    "Motion and the task",
    "For each condition, the measure of motion that follows its events most closely, and their "
    "correlation r once drift and the other conditions are allowed for. The inflation is the "
    "factor on the variance of the condition's effect that comes from modelling motion as advised: "
    f"by {_ADVICE}. Above {_INFLATED:g}, response and motion cannot be told apart. They differ "
    "mainly by the response's delay, so where r is high, an early response is underestimated.",
    _figure,
    _listing,
)
