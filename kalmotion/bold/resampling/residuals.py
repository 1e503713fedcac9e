"""The model of a run, and what it leaves of each volume: the signal, and the noise.

:class:`ResamplingStages` lists the parts of "Reconstructing the series" in docs/bold-method.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kalmotion.bold.kernels.columns import Columns, onto_columns
from kalmotion.bold.kernels.detail import VoxelSums, subtract_terms
from kalmotion.bold.kernels.kriging import Kriging
from kalmotion.bold.model.contrasts import FEWEST_OWN, contrast_templates
from kalmotion.bold.model.placement import Placement, in_batches
from kalmotion.bold.model.spin import SpinHistory
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template, TemplateFit
from kalmotion.bold.resampling.bands import Bands, ExpectedBands
from kalmotion.bold.resampling.detail import Detail
from kalmotion.bold.resampling.levels import Levels
from kalmotion.bold.resampling.shading import Shading
from kalmotion.core.arrays import Array, Image
from kalmotion.core.parallel import thread_map
from kalmotion.core.track import Track

_KEPT_BYTES = 1.6e8  # of resampled residuals that wait to be used again; the rest are redone


@dataclass(frozen=True)
class Dimming:
    """The stage that scales dimmed signal back up ("Residuals" in docs/bold-method.md).

    Dividing by the gain would blow up the noise of dark pixels, so the factor stops growing once
    the squared gain falls to `dimmest`.
    """

    dimmest: float = 0.01

    def undo(self, residual: Image, gain: Image) -> None:
        """Scale the `residual` in place, which makes it ρ. `gain` is used up."""
        np.maximum(gain, 0, out=gain)
        residual *= gain + self.dimmest
        gain *= gain
        gain += self.dimmest
        residual /= gain


@dataclass(frozen=True)
class Sharpening:
    """The stage that turns the interpolation from cubic to nearly sinc, as the head moves more.

    Cubic splines damp fine detail and noise alike, the more so the more a head moves, which would
    shrink effects in restless subjects alone. A calm head loses little, and keeps the lower noise.
    `moves` are the RMS steps between volumes [voxels] at which the change starts and ends. See
    "Residuals" in docs/bold-method.md.
    """

    moves: tuple[float, float] = 0.15, 0.5

    def of(self, stack: Stack, states: Array) -> float:
        """From 0 to 1, for the (volumes, slices, 6) `states`."""
        steps = np.diff(states[stack.measured], axis=0)
        move = np.sqrt((steps**2).sum(2).mean()) / stack.voxel_sizes[1:].mean() if len(steps) else 0
        return float(np.interp(move, self.moves, (0, 1)))


class ResamplingStages(NamedTuple):
    """The reconstruction, in its order. A stage that is None is left out.

    `volumes` is at most how many the template is fitted to, before the artefacts and after them.
    """

    template: TemplateFit = TemplateFit()
    volumes: tuple[int, int] = 12, 64
    spin_history: SpinHistory | None = SpinHistory(bend=0.1)
    shading: Shading | None = Shading()
    levels: Levels | None = Levels()
    bands: Bands | None = Bands()
    dimming: Dimming | None = Dimming()
    sharpening: Sharpening | None = Sharpening()
    detail: Detail | None = Detail()
    kriging: Kriging = Kriging()


STAGES = ResamplingStages()


class Residuals:
    """Fits the templates and the artefacts of a run, and takes them out of any of its volumes.

    `states` (volumes, slices, 6) and `misfit` (volumes, slices) are the `track`'s θ and √μ.

    Attributes
    ----------
    templates
        One for each group of volumes.
    details
        What was fitted, for a sidecar.
    """

    def __init__(
        self, stack: Stack, track: Track, states: Array, misfit: Array, stages: ResamplingStages
    ) -> None:
        self._stack, self._stages = stack, stages
        self._levels, self._dip_errors = np.zeros((2, stack.volumes))
        self._resampled: dict[int, Image] = {}
        self._sharpness = stages.sharpening.of(stack, states) if stages.sharpening else 0.0
        self.details: dict[str, Any] = {"InterpolationSharpness": round(self._sharpness, 3)}
        weights, (few, many) = 1 / np.maximum(misfit, 1) ** 2, stages.volumes

        placement = Placement.rigid(stack, states)
        rough = stages.template.refit(None, stack, placement, stack.spread(few), weights)
        if spin := stages.spin_history:
            history = spin.fit(stack, placement.maps, rough)
            placement = history.placement
            self.details["SpinHistoryScale"] = round(history.scale, 3)
        self._bands = bands = stages.bands.expected(stack, placement) if stages.bands else None
        self.details["SlicesWithBandsFitted"] = int(np.count_nonzero(bands.shares)) if bands else 0
        if stages.shading:
            self.details["CoilShadingScale"] = round(stages.shading.fit(stack, placement, rough), 3)
        self._placement = placement

        first = stages.template.refit(rough, stack, placement, stack.spread(many), weights)
        self.templates = [first]
        self.templates += contrast_templates(
            stages.template, first, stack, placement, many, weights, [rough] * stack.groups
        )
        for template in self.templates:
            _ = template.in_runs  # once, before the threads ask for it
        self._detail = [self._fit_detail(group, weights) for group in range(stack.groups)]
        if spin and stages.levels and stages.detail:
            known = stack.spread(stages.detail.volumes)  # that fit has found their levels
            self._dip_errors = stages.levels.dip_errors(
                stack, track, history.power, self._levels, known
            )

    def of(self, v: int) -> tuple[Columns, float]:
        """What the model leaves of volume `v`, on the reference's columns, and its level ℓ."""
        columns = Columns.empty(self._stack.shape)
        if (values := self._resampled.pop(v, None)) is None:
            self._resample(v, columns)
        else:
            columns = columns._replace(values=values)
            columns.locate(*self._placement.of(v))
        if (maps := self._detail[self._stack.group[v]]) is not None:
            subtract_terms(columns, maps=maps)
        return columns, float(self._levels[v] - self._dip_errors[v])

    def outlier_weights(self, limit: float = 4.0) -> Array:
        """(volumes, slices) weights that leave no slice over `limit` times its group's variance."""
        stack = self._stack
        near = stack.widened_roi(0.05)

        def energy(v: int) -> Array:
            return np.asarray(np.nansum(near * self._in_slices(v) ** 2, (1, 2)), float)

        kept = np.ones((stack.volumes, stack.shape[0]))
        for group in np.unique(stack.group[stack.steady]):
            members = stack.members(group).tolist()
            energies = np.array(thread_map(energy, members)) / (near.sum((1, 2)) + 1)
            usual = np.quantile(energies, 0.25, axis=0)
            largest = limit * np.maximum(usual, np.median(usual)) + 1e-12
            kept[members] = largest / np.maximum(energies, largest)
        return kept

    def _in_slices(self, v: int) -> Image:
        """(slices, y, x) ρ of volume `v`, where its slices were acquired."""
        template = self.templates[self._stack.group[v]]
        given = self._stack, v, template, self._placement, self._bands, self._stages
        residual, self._levels[v] = unexplained(*given)
        return residual

    def _resample(self, v: int, out: Columns) -> None:
        onto_columns(self._in_slices(v), *self._placement.of(v), sharpness=self._sharpness, out=out)
        if v in self._resampled:
            self._resampled[v][:] = out.values

    def _fit_detail(self, group: int, weights: Array) -> Image | None:
        """The maps of one group. Their residuals are kept, as far as there is room."""
        stack, detail = self._stack, self._stages.detail
        if not detail or (group and len(stack.members(group)) < FEWEST_OWN):
            return None
        volumes, sums = stack.spread(detail.volumes, group), VoxelSums(stack.shape)
        room = int(_KEPT_BYTES / (4 * stack.roi.size)) - len(self._resampled)
        kept = np.empty((min(room, len(volumes)), *stack.shape), np.float32)
        self._resampled |= zip(volumes, kept, strict=False)
        for batch, columns in in_batches(stack, volumes, self._resample):
            sums.add(columns, weights=weights[batch])
        return detail.solve(sums, self.templates[group].image, self._sharpness)


def unexplained(
    stack: Stack,
    v: int,
    template: Template,
    placement: Placement,
    bands: ExpectedBands | None,
    stages: ResamplingStages,
) -> tuple[Image, float]:
    """(slices, y, x) ρ of volume `v`, where its slices were acquired, and its level ℓ."""
    plain, gain = template.predict(*placement.of(v))
    model = np.multiply(plain, gain, out=plain)
    residual, level = stack.volume(v), 0.0
    if stages.levels:
        level = stages.levels.of(residual, model, stack.roi)
        model *= 1 + level
    residual -= model
    if bands and (change := bands.fit(v, residual, model)) is not None:
        residual -= change * model
        gain *= 1 + change
    if stages.dimming:
        stages.dimming.undo(residual, gain)
    return residual, level
