"""What a live run has learnt from its past, and how that is learnt again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from kalmotion.bold.model.placement import Placement
from kalmotion.bold.model.spin import SpinHistory, power_of
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.tracking.points import Points
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.bold.tracking.stages import STAGES
from kalmotion.bold.tracking.target import Target
from kalmotion.core.arrays import Array, Image
from kalmotion.core.poses import invert, to_matrices, to_parameters
from kalmotion.live.past import Posed, stacked

_ROUNDS = 2  # of fitting the template and the poses in turn
_SHEAR_MEMORY_S = 15.0  # age at which a volume counts half towards the present shear


@dataclass(frozen=True, eq=False)
class LiveModel:
    """All that a new volume is measured against.

    Attributes
    ----------
    template
        The head in the reference position.
    coarse, blurred, sharp
        That template, ready for the three sets of pixels of the tracking stages.
    usual_blurred, usual_sharp
        (excitations,) the residual variance of each when it fits well.
    noise_shape, tempering
        Σ and τ of the smoother.
    spin_scale
        The factor on the predicted spin history.
    """

    template: Template
    coarse: Target
    blurred: Target
    sharp: Target
    usual_blurred: Array
    usual_sharp: Array
    noise_shape: Array
    tempering: float
    spin_scale: float


def refit(
    run: Stack, past: Sequence[Posed], template: Template, stop: Event
) -> tuple[LiveModel, list[Posed]] | None:
    """A better model from the `past` of a `run`, and that past posed anew; None after a `stop`."""
    stack = stacked(run, [each.image for each in past], [each.onset_s for each in past])
    path = Trajectory(stack, np.concatenate([each.states for each in past]), STAGES.smoother)
    path.noise.activity[:] = np.concatenate([each.activity for each in past])[1:]
    told = np.concatenate([each.told for each in past])
    misfit = np.concatenate([each.misfit for each in past])
    history = np.array([each.history for each in past])
    points = Points(stack, *STAGES.sharp)
    spin_scale = 1.0
    for done in range(_ROUNDS):
        if stop.is_set():
            return None
        path.states = _anchored(path.states - _present_shear(path), told)
        maps = stack.voxel_maps(stack.by_slice(path.states))
        if template.support.any() and not done:
            spin_scale = _spin_scale(stack, maps, history, template)
        placement = Placement(maps, scaled(stack, history, spin_scale, STAGES.spin_history))
        trust = stack.by_slice(1 / np.maximum(misfit, 1))
        template = STAGES.template.refit(template, stack, placement, stack.spread(len(past)), trust)
        sharp = STAGES.target(stack, [template], points, placement.fields)
        if not done:
            path.measure(sharp, path.measured)  # the first robust weights need a variance
        path.refine(sharp, passes=2, tolerance=1e-3)
        if STAGES.strays:
            STAGES.strays.release(path, sharp)
        misfit = path.misfit
    if stop.is_set():
        return None
    still = np.zeros_like(history)
    coarse, blurred = (
        STAGES.target(stack, [template], Points(stack, *each), still)
        for each in (STAGES.coarse, STAGES.blurred)
    )
    search = Trajectory(stack, path.states, STAGES.smoother)
    for _ in range(2):
        search.measure(blurred, search.measured)
    _ = template.in_runs, template.image
    count = stack.times.shape[1]
    model = LiveModel(
        template,
        coarse,
        blurred,
        sharp,
        search.usual[:count],
        path.usual[:count],
        path.noise.shape,
        path.tempering,
        spin_scale,
    )
    return model, [
        replace(posed, states=states, activity=activity, misfit=misfit)
        for posed, (states, activity, misfit) in zip(past, by_volume(path), strict=True)
    ]


def by_volume(path: Trajectory) -> list[tuple[Array, ...]]:
    """The states, activity and misfit of each volume of a `path`, as :class:`Posed` holds them."""
    activity = np.r_[path.noise.activity[0], path.noise.activity]
    parts = (np.split(each, path.stack.volumes) for each in (path.states, activity, path.misfit))
    return list(zip(*parts, strict=True))


def scaled(stack: Stack, history: Image, scale: float, stage: SpinHistory | None) -> Image:
    """The (volumes, ...) predicted `history` as fields, faded where it is mostly noise."""
    if not stage:
        return np.zeros_like(history)
    factors = scale * stage.shares(power_of(stack, history))
    return np.asarray(history * factors.astype(np.float32)[:, None, None, None, None])


def _spin_scale(stack: Stack, maps: Array, history: Image, template: Template) -> float:
    """The fitted scale, which is nearer to 1 the less the head has moved to reveal it."""
    stage = SpinHistory()
    found = stage.fit(stack, maps, template, history)
    return found.scale + 1 - float(stage.shares(found.power).max())


def _present_shear(path: Trajectory) -> Array:
    """(excitations, 6) the pattern that repeats with every volume, as it has been of late.

    The pattern drifts, and the template must suit the volumes that are to come. The floor keeps a
    few moments that the smoother drew flat from deciding for the rest.
    """
    if not STAGES.shear:
        return np.zeros_like(path.states)
    activity = path.noise.activity
    ages = (path.times[-1] - path.times[1:]) / _SHEAR_MEMORY_S
    discounted = np.maximum(activity, np.quantile(activity, 0.1)) * (1 + ages**2)
    return STAGES.shear.lasting(path, path.noise._replace(activity=discounted))


def _anchored(states: Array, told: Array) -> Array:
    """(n, 6) `states`, restated from the reference position of those that were `told`."""
    poses = to_matrices(states)
    offset = np.median(to_parameters(invert(poses) @ to_matrices(told)), 0)
    return to_parameters(poses @ to_matrices(offset))
