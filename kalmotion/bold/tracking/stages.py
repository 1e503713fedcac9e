"""The stages of tracking, and their order: "The order of work" in docs/bold-method.md."""

from typing import Any, NamedTuple

import numpy as np

from kalmotion.bold.kernels.slice_fit import SliceModel
from kalmotion.bold.model.contrasts import contrast_templates, synthesis_errors
from kalmotion.bold.model.placement import Placement
from kalmotion.bold.model.spin import SpinHistory
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template, TemplateFit
from kalmotion.bold.tracking.continuity import ContrastSteps
from kalmotion.bold.tracking.faults import Comparison, judge
from kalmotion.bold.tracking.guide import Guide
from kalmotion.bold.tracking.pixel_weights import PixelWeights
from kalmotion.bold.tracking.points import Points
from kalmotion.bold.tracking.positions import Positions, describe_positions
from kalmotion.bold.tracking.recovery import Recovery
from kalmotion.bold.tracking.shear import Shear
from kalmotion.bold.tracking.short_runs import evenest
from kalmotion.bold.tracking.smoothing import Smoother, Trajectory
from kalmotion.bold.tracking.strays import Strays
from kalmotion.bold.tracking.tabulation import Uncertainty, tabulate_path
from kalmotion.bold.tracking.target import Target
from kalmotion.bold.tracking.volumes import quietest, register_volumes
from kalmotion.core.arrays import Image
from kalmotion.core.progress import advance
from kalmotion.core.track import Track

_PROGRESS = "Tracking slices"


class Round(NamedTuple):
    """One refit of the template and of the path.

    Attributes
    ----------
    blurred
        Whether the slices are blurred in plane, which widens the search.
    volumes
        At most how many the template is fitted to.
    passes, tolerance
        As for :meth:`Trajectory.refine`.
    converged
        The round is left out if the one before changed the states by less than this RMS [radii].
    own
        Whether the poses are good enough by now to give each contrast and position a template.
    """

    blurred: bool
    volumes: int
    passes: int
    tolerance: float
    converged: float = 0.0
    own: bool = False


class TrackingStages(NamedTuple):
    """What tracking is made of. A stage that is None is left out.

    `coarse`, `blurred` and `sharp` are the pixels that are read of each volume, with their blur
    [brain radii]: to register whole volumes, in the blurred rounds, and in the others.
    A run of fewer than `fewest` steady volumes is short: see :mod:`.short_runs`.
    """

    coarse: tuple[int, float] = 2_500, 0.11
    blurred: tuple[int, float] = 9_000, 0.05
    sharp: tuple[int, float] = 40_000, 0.0
    rounds: tuple[Round, ...] = (
        Round(True, 12, 8, 3e-3),
        Round(True, 16, 4, 3e-3, converged=4e-3),
        Round(False, 24, 2, 1.5e-3),
        Round(False, 48, 2, 1e-3, converged=1e-3, own=True),
        Round(False, 64, 2, 1e-3, own=True),
    )
    fewest: int = 5
    template: TemplateFit = TemplateFit()
    spin_history: SpinHistory | None = SpinHistory(fading=0.005)  # poses feel the least shift
    pixel_weights: PixelWeights = PixelWeights()
    slice_model: SliceModel = SliceModel()
    smoother: Smoother = Smoother()
    recovery: Recovery | None = Recovery()
    strays: Strays | None = Strays()
    positions: Positions | None = Positions()
    shear: Shear | None = Shear()
    contrast_steps: ContrastSteps | None = ContrastSteps()
    uncertainty: Uncertainty = Uncertainty()

    def target(
        self, stack: Stack, templates: list[Template], points: Points, fields: Image
    ) -> Target:
        """A :class:`Target` with the pixel weights and the slice model of these stages."""
        return Target(stack, templates, points, fields, self.pixel_weights, self.slice_model)


STAGES = TrackingStages()


class Tracker:
    """Takes one run through the `stages`. It starts from a rough pose for each volume.

    That pose is measured against the volume `stillest`, by default the one most like the others
    or, if the run is `short`, the evenest.
    """

    def __init__(self, stack: Stack, stages: TrackingStages, stillest: int | None = None) -> None:
        advance(_PROGRESS, 0, len(stages.rounds))
        self.stack, self.stages = stack, stages
        self.points = {True: Points(stack, *stages.blurred), False: Points(stack, *stages.sharp)}
        self.templates = [Template.blank(stack.shape)]
        self.short = stack.steady.sum() < stages.fewest
        if stillest is None:
            stillest = evenest(stack) if self.short else quietest(stack)
        self.stillest = stillest
        self.path = self._start()

    @property
    def template(self) -> Template:
        """That of the first contrast, in the position that the head held for longest."""
        return self.templates[0]

    def by_slice(self, sensor: Track | None) -> Track:
        """A pose for every excitation, with the help of any `sensor`."""
        stages, path = self.stages, self.path
        guide = Guide(sensor, self.stack) if sensor else None
        recovered, rounds, change = 0, 0, np.inf
        for done, this in enumerate(stages.rounds):
            self._split_by_position(this)
            # A sensor's alignment and the templates of other groups settle over all the rounds.
            if change < this.converged and not guide and self.stack.groups == 1:
                path.smooth(iterations=1 if this.blurred else 8)  # q still has to settle
                continue
            if done and stages.shear:
                path.states = path.states - stages.shear.lasting(path)
            # One volume's own motion stays in a template of it alone, so that is only for need.
            alone = self.short and not done and self._far_off()
            # After the third round, the reference must stay where the sharp template has it.
            if done <= 2 and not alone:
                path.recentre()
            if done and guide:
                guide.tie(path.states, path.cov)
                path.guide = guide
            before = path.states  # drifting shear comes back with each fit, so is no change
            if not this.blurred and stages.shear:
                path.states = path.states - stages.shear.drifting(path)

            spin_history = None if this.blurred else stages.spin_history
            target = self._retarget(this, spin_history, [self.stillest] if alone else None)
            path.refine(target, passes=this.passes, tolerance=this.tolerance)
            found = stages.recovery.run(path, target) if this.blurred and stages.recovery else 0
            if found:
                path.refine(target, passes=3, tolerance=this.tolerance)
            if not this.blurred and stages.strays:
                stages.strays.release(path, target)

            change = np.inf if found else np.sqrt(np.mean(np.sum((path.states - before) ** 2, 1)))
            recovered, rounds = recovered + found, rounds + 1
            advance(_PROGRESS, done + 1, len(stages.rounds))
        if stages.shear:
            path.states = path.states - stages.shear.lasting(path)
        details = {"RecoveredExcitations": recovered, "InformationKept": round(path.tempering, 3)}
        details |= {"Rounds": rounds, **judge(path, target, self.against_stillest(target))}
        if stages.shear:  # only now, as the judge needs the states at which the slices fit
            path.states = path.states - stages.shear.drifting(path)
        self._join_contrasts()
        return self.tabulated(details, path.tempering)

    def by_volume(self) -> Target:
        """Give `path` one pose for each volume, and return what they were measured against."""
        path, per_volume, rounds = self.path, self.stack.times.shape[1], self.stages.rounds
        for done, this in enumerate(rounds[1:-1], 3):  # whole volumes settle sooner
            path.recentre()
            self._split_by_position(this)
            target = self._retarget(this, None)
            start = path.states[::per_volume]
            states, cov, path.fit = register_volumes(target, start, 6, this.tolerance / 4)
            path.states, path.cov = np.repeat(states, per_volume, 0), np.repeat(cov, per_volume, 0)
            advance(_PROGRESS, done, len(rounds))
        self._join_contrasts()
        return target

    def against_stillest(self, target: Target) -> Comparison | None:
        """In a short run, how the volumes fit a template of one alone, as posed for `target`."""
        if not self.short:
            return None
        stack, stages, states = self.stack, self.stages, self.path.states
        placement = Placement(stack.voxel_maps(stack.by_slice(states)), target.fields)
        trust = np.ones((stack.volumes, stack.shape[0]))
        template = stages.template.refit(None, stack, placement, [self.stillest], trust)
        alone = stages.target(stack, [template], target.points, target.fields)
        probe = Trajectory(stack, states, stages.smoother)
        for _ in range(2):  # the robust weights need a variance
            probe.measure(alone, probe.measured)
        return Comparison(self.stillest, probe.residuals)

    def tabulated(self, details: dict[str, Any], tempering: float = 1.0) -> Track:
        moves = describe_positions(self.path, self.templates)
        details = details | moves | {"Warnings": details["Warnings"] + moves["Warnings"]}
        return tabulate_path(self.path, self.stages.uncertainty.cov(self.path, tempering), details)

    def _far_off(self) -> bool:
        """Whether any slice fits worse than a blurred one does at nearly the right pose."""
        stack, path = self.stack, self.path
        variance = np.where(path.seen > 0.5, path.fit.variance, 0).reshape(stack.times.shape)
        return bool(variance[stack.members()].max() > self.stages.smoother.poor_rms[1] ** 2)

    def _split_by_position(self, this: Round) -> None:
        """Once the head is seen to settle in several positions, start a template for each."""
        path, stages = self.path, self.stages
        if not (this.own and stages.positions) or self.stack.position.any():
            return
        if (position := stages.positions.of(self.stack, path.states, path.residuals)).any():
            self.stack = path.stack = stack = self.stack.in_positions(position)
            path.contrast_errors = np.r_[0, path.contrast_errors][stack.kinds[0, 1:]]
            if stages.shear and np.ptp(stack.by_slice(path.states), axis=1).any():
                path.states = path.states - stages.shear.lasting(path)
            path.recentre()
            self.templates = [Template.blank(stack.shape)] * stack.groups
            self._retarget(this, None)

    def _start(self) -> Trajectory:
        """Register whole volumes to the `stillest` one, on ever less blurred slices."""
        stack, stages = self.stack, self.stages
        states, trust = np.zeros((stack.volumes, 6)), np.ones((stack.volumes, stack.shape[0]))
        posed = still = Placement.rigid(stack, np.zeros((*trust.shape, 6)))
        first = stages.template.refit(None, stack, still, [self.stillest], trust)
        coarse = Points(stack, *stages.coarse)
        levels = [(coarse, 15), (self.points[True], 4)]
        if stack.groups > 1:  # the other contrasts start from their neighbours in time
            target = self.stages.target(stack, [first], coarse, still.fields)
            states = register_volumes(target, states, 15, 4e-3, stack.group == 0)[0]
            levels.insert(0, (coarse, 8))
        for points, iterations in levels:
            if stack.groups > 1:
                posed = Placement.rigid(stack, np.repeat(states[:, None], stack.shape[0], 1))
            others = contrast_templates(stages.template, first, stack, posed, 3, trust)
            target = self.stages.target(stack, [first, *others], points, still.fields)
            states, _, fit = register_volumes(target, states, iterations, 4e-3)
        path = Trajectory(stack, np.repeat(states, stack.times.shape[1], 0), stages.smoother)
        path.fit = fit
        return path

    def _retarget(
        self, this: Round, spin_history: SpinHistory | None, volumes: list[int] | None = None
    ) -> Target:
        """Refit the templates to the slices as they are posed now; the first to any `volumes`."""
        stack, path, fit = self.stack, self.path, self.stages.template
        placement = Placement.rigid(stack, stack.by_slice(path.states))
        if spin_history:
            placement = spin_history.fit(stack, placement.maps, self.template).placement
        trust = stack.by_slice(1 / np.maximum(path.misfit, 1))
        volumes = volumes or stack.spread(this.volumes)
        first = fit.refit(self.template, stack, placement, volumes, trust)
        starts = self.templates if this.own else []
        others = contrast_templates(fit, first, stack, placement, this.volumes, trust, starts)
        if not this.own:
            path.contrast_errors = synthesis_errors(stack, first, others)
        self.templates = [first, *others]
        return self.stages.target(
            stack, self.templates, self.points[this.blurred], placement.fields
        )

    def _join_contrasts(self) -> None:
        if steps := self.stages.contrast_steps:
            self.path.states = steps.removed(
                self.stack, self.path.states, self.path.contrast_errors
            )
