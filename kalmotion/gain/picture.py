"""One page that shows a run's motion, where in the brain it gains, and the three scores."""

import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure

from kalmotion.core.arrays import Mask
from kalmotion.gain.findings import GainFinding, Wording
from kalmotion.gain.rest import RestScores
from kalmotion.gain.scores import VALID_PCT, Score, Scores
from kalmotion.gain.study import Study
from kalmotion.gain.task import TaskScores
from kalmotion.io.atomic import writing
from kalmotion.report.cuts import Grid, brightest, show
from kalmotion.report.drawing import BLUE, GREY, ORANGE, RED, WIDTH_IN, house_style

_CUTS, _AXIAL = 6, 2
_LARGEST_RATIO = 2.0  # of the colour scale
_TITLE, _COLUMN, _NOTE = 140, 62, 190  # widths in characters
_LINE_IN = 0.16
_BARS = "Volume-wise, best analysis", "kalmotion, advised model", "kalmotion, best analysis"
_COLOURS = ORANGE, BLUE, "#9cc1e6"


class _Chart(NamedTuple):
    label: str
    values: list[float]  # in the order of the bars
    least_top: float = 0  # of the axis, so that a difference of no account looks small


def shown_voxels(study: Study) -> Mask:
    """(x, y, z) the brain in the planes that the picture shows."""
    grid = Grid(study.affine)
    numbers = grid.upright(np.arange(study.brain.size).reshape(study.brain.shape))
    shown = np.zeros(study.brain.size, bool)
    shown[numbers[..., grid.spread(study.brain, _AXIAL, _CUTS)]] = True
    return np.asarray(shown.reshape(study.brain.shape) & study.brain)


def write_picture(
    path: Path, study: Study, task: TaskScores, rest: RestScores, wording: Wording
) -> Path:
    """Write the page as a PNG."""
    title = [*textwrap.wrap(wording.summary, _TITLE), study.setting.run.header.path.name]
    notes = [line for text in wording.warnings for line in textwrap.wrap(f"Warning: {text}", _NOTE)]
    with house_style():
        heights_in = [1.4, 2.3, 4.0, _LINE_IN * (len(notes) + 0.1)]
        figure = Figure((WIDTH_IN, sum(heights_in) + 0.6), layout="constrained")
        figure.suptitle("\n".join(title), size=11, parse_math=False)
        rows = figure.add_gridspec(4, height_ratios=heights_in, hspace=0.03)
        motion, maps, bars, foot = (figure.add_subfigure(rows[row]) for row in range(4))
        foot.text(0.02, 1, "\n".join(notes), color=RED, size=8.5, va="top", parse_math=False)
        _draw_motion(motion.subplots(), study)
        _draw_ratios(maps, study, task)
        _draw_scores(bars, task, rest, wording.findings)
        with writing(path) as temporary:
            figure.savefig(temporary, dpi=110, metadata={"Software": None})
    return path


def _draw_motion(axes: Axes, study: Study) -> None:
    axes.fill_between(study.times, study.volumewise.displacement, color=GREY, step="mid", lw=0)
    axes.set(xlabel="Time (s)", ylabel="Framewise\ndisplacement\n(mm)")
    axes.set_ylim(0, max(1, axes.get_ylim()[1]))


def _draw_ratios(part: SubFigure, study: Study, task: TaskScores) -> None:
    grid = Grid(study.affine)
    places = grid.spread(study.brain, _AXIAL, _CUTS)
    ratios, scale = (
        task.volumewise_map / task.advised_map,
        LogNorm(1 / _LARGEST_RATIO, _LARGEST_RATIO),
    )
    row = part.subplots(1, len(places), squeeze=False)[0]
    for axes, place in zip(row, places, strict=True):
        cut = grid.cut(study.anatomy, _AXIAL, place)
        show(axes, cut, brightest(study.anatomy))
        rows, columns = cut.values.shape
        aspect = (cut.height_mm / rows) / (cut.width_mm / columns)
        image = axes.imshow(grid.cut(ratios, _AXIAL, place).values, "RdBu", scale, aspect=aspect)
    bar = part.colorbar(image, ax=row, shrink=0.8, pad=0.01)
    bar.minorticks_off()
    bar.set_ticks([1 / _LARGEST_RATIO, 1, _LARGEST_RATIO], labels=["½", "1", "2"])
    part.suptitle(
        "Detection with the advised model, over the volume-wise tool's best. "
        "Blue is a gain, white is none, and red is a loss.",
        size=9,
    )


def _draw_scores(
    part: SubFigure, task: TaskScores, rest: RestScores, findings: list[GainFinding]
) -> None:
    detection, activation = _in_order(task.detection), _in_order(task.activation)
    connectivity = _in_order(rest.plain)
    charts = [
        [_Chart("Smallest effect (%);\nlower is better", [s.smallest_pct for s in detection])],
        [
            _Chart("False voxels (%)", [s.false_pct for s in activation], VALID_PCT),
            _Chart("Active voxels found (%)", [s.hits_pct for s in activation], 100),
        ],
        [_Chart("Error of correlations;\nlower is better", [s.error for s in connectivity])],
    ]
    texts = [textwrap.wrap(finding.text, _COLUMN) for finding in findings]
    lines = max(map(len, texts))
    places = part.add_gridspec(1, len(findings))
    for index, (finding, text, own) in enumerate(zip(findings, texts, charts, strict=True)):
        column = part.add_subfigure(places[index])
        column.suptitle(f"{finding.topic}: {finding.verdict}", size=10, weight="bold")
        column.supxlabel("\n".join(text + [""] * (lines - len(text))), size=8.5, ma="left")
        row = column.subplots(1, len(own), squeeze=False)[0]
        for axes, chart in zip(row, own, strict=True):
            _draw_bars(axes, chart)
    part.legend(row[0].patches, _BARS, loc="outside lower center", ncols=3)


def _in_order(scores: Scores[Score]) -> tuple[Score, ...]:
    return scores.volumewise, scores.advised, scores.best


def _draw_bars(axes: Axes, chart: _Chart) -> None:
    heights = np.nan_to_num(chart.values, posinf=0)
    bars = axes.bar(range(3), heights, color=_COLOURS)
    axes.bar_label(bars, [f"{v:.0f}" if v >= 10 else f"{v:#.2g}" for v in chart.values])
    top = 1.12 * max(*heights, chart.least_top) or None
    axes.set(xticks=[], ylabel=chart.label, xlim=(-0.6, 2.6), ylim=(0, top))
