"""A pose for every excitation of a BOLD run, against a template estimated from the run."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmotion.bold.model.contrasts import contrast_templates, synthesis_errors
from kalmotion.bold.model.posing import fit_spin_history, rigid_placement
from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.model.template_fit import refit
from kalmotion.bold.options import TrackingOptions
from kalmotion.bold.screening.content import Content
from kalmotion.bold.screening.volumes import survey
from kalmotion.bold.tracking.continuity import without_contrast_steps
from kalmotion.bold.tracking.evidence import Target
from kalmotion.bold.tracking.faults import judge
from kalmotion.bold.tracking.guide import Guide
from kalmotion.bold.tracking.points import Points
from kalmotion.bold.tracking.recovery import recover
from kalmotion.bold.tracking.shear import drifting_shear
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.bold.tracking.tabulation import tabulate, tabulate_path
from kalmotion.bold.tracking.volumes import first_poses, register_volumes
from kalmotion.core.acquisition import Acquisition
from kalmotion.core.arrays import AnyArray, Array, Mask
from kalmotion.core.parallel import thread_limit
from kalmotion.core.progress import advance
from kalmotion.core.track import Track


class _Round(NamedTuple):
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
    """

    blurred: bool
    volumes: int
    passes: int
    tolerance: float
    converged: float = 0.0


# The values are empirical. Below the two limits of convergence, which are about 0.25 and 0.06 mm,
# the rounds that are left out changed no score of the simulated cases.
_ROUNDS = (
    _Round(True, 12, 8, 3e-3),
    _Round(True, 16, 4, 3e-3, converged=4e-3),
    _Round(False, 24, 2, 1.5e-3),
    _Round(False, 48, 2, 1e-3, converged=1e-3),
    _Round(False, 80, 2, 1e-3),
)
_SYNTHESISED = 24  # in rounds of up to this many volumes, no contrast has a template of its own
_BLUR = 0.05  # brain radii
_BLURRED_PIXELS, _SHARP_PIXELS = 9_000, 40_000  # read of each volume
_STAGE = "Tracking slices"


def track_slices(
    series: AnyArray,
    acquisition: Acquisition,
    *,
    weights: AnyArray | None = None,
    unsteady: Mask | None = None,
    empty: Mask | None = None,
    anatomy: tuple[AnyArray, Array] | None = None,
    guide: Track | None = None,
    options: TrackingOptions | None = None,
    content: Content | None = None,
) -> Track:
    """Estimate the head's pose at every excitation. The reference is its median pose in the run.

    Parameters
    ----------
    series
        (x, y, z, volume) real numbers; NaN is missing.
    acquisition
        Its geometry and timing. Without slice times, each volume gets one pose.
    weights
        (x, y, z) brain weights from 0 to 1. By default, the bright part of the image.
    unsteady, empty
        (volume,) dummy scans, which stay out of the template, and volumes of noise, which are
        bridged. By default, the first ``options.dummy_scans`` volumes and none.
    anatomy
        A T1w image and its affine, for the methods ``gpf`` and ``s2v``.
    guide
        A sensor's track of the same head, for the method ``smoother``. Its clock is corrected, and
        it is used only where it agrees with the images.
    options
        Settings of the tracking, such as its method.
    content
        Contrast groups and missing data, from :func:`screen_volumes`. By default they are found
        here, and a series that is not magnitude images of one object is refused.

    Returns
    -------
    Track
        A row per slice in time order, with the columns ``volume``, ``slice`` and ``misfit`` (RMS
        residual over that of the same slice when it fits well). Where they apply, ``contrast``
        is the volume's group, and ``missing`` is 1 for a slice that lacks data.
    """
    options = options or TrackingOptions()
    if options.ignore_slice_timing:
        acquisition = replace(acquisition, slice_times=None)
    with thread_limit(None):
        content = content or survey(series, acquisition)
        stack = Stack(series, acquisition, weights, unsteady, empty, options.dummy_scans, content)
        method = options.method if stack.times.shape[1] > 1 else "volume"
        if method == "smoother":
            track_with = partial(_smoothed_track, stack, options.random_seed)
            if guide is None:
                return track_with(None)
            from kalmotion.bold.tracking.guidance import follow_guide  # loads all of the fusion

            return follow_guide(track_with, guide, options)
        path, target = _by_volume(stack)
        if method == "volume":
            return tabulate_path(path, judge(path))
        return _by_similarity(path, target, anatomy, options)


def _smoothed_track(stack: Stack, seed: int, sensor: Track | None) -> Track:
    return tabulate_path(*_smooth(stack, sensor, np.random.default_rng(seed)))


def _start(stack: Stack) -> tuple[Trajectory, dict[bool, Points]]:
    """A pose per volume, and the points to read when blurred and when not."""
    advance(_STAGE, 0, len(_ROUNDS))
    points = {True: Points(stack, _BLURRED_PIXELS, _BLUR), False: Points(stack, _SHARP_PIXELS)}
    states, fit = first_poses(stack, points[True])
    path = Trajectory(stack, np.repeat(states, stack.times.shape[1], 0))
    path.fit = fit
    return path, points


def _retarget(
    path: Trajectory, template: Template, points: Points, volumes: int, *, spin: bool
) -> Target:
    """The template refitted to the slices as they are posed now."""
    stack = path.stack
    sharp = not points.sigma.any()
    if sharp:
        path.states = path.states - drifting_shear(path)
    placement = rigid_placement(stack, stack.by_slice(path.states))
    if spin:
        fit_spin_history(stack, placement, template)
    trust = stack.by_slice(1 / np.maximum(path.misfit, 1))
    template = refit(template, stack, placement, stack.spread(volumes), trust)
    own = sharp and volumes > _SYNTHESISED
    others = contrast_templates(template, stack, placement, volumes, trust, own=own)
    if not own:
        path.contrast_errors = synthesis_errors(stack, template, others)
    return Target(stack, template, points, placement.fields, others)


def _smooth(
    stack: Stack, sensor: Track | None, rng: np.random.Generator
) -> tuple[Trajectory, dict[str, Any]]:
    path, points = _start(stack)
    guide = Guide(sensor, stack) if sensor else None
    template = Template.blank(stack.shape)
    recovered = 0
    rounds = 0
    change = np.inf
    for done, (blurred, volumes, passes, tolerance, converged) in enumerate(_ROUNDS):
        # A sensor's alignment and the templates of other contrasts settle over all the rounds.
        if change < converged and not guide and stack.contrasts == 1:
            path.smooth(iterations=1 if blurred else 8)  # the process noise still has to settle
            continue
        if done:
            path.unshear()
        if done <= 2:
            path.recentre()
        if guide and done:
            guide.tie(path.states, path.cov)
            path.guide = guide
        before = path.states
        target = _retarget(path, template, points[blurred], volumes, spin=not blurred)
        template = target.template
        target.bands = path.bands()
        path.refine(target, passes=passes, tolerance=tolerance)
        found = recover(path, target, rng) if blurred else 0
        if found:
            recovered += found
            path.refine(target, passes=3, tolerance=tolerance)
        change = np.inf if found else np.sqrt(np.mean(np.sum((path.states - before) ** 2, 1)))
        rounds += 1
        advance(_STAGE, done + 1, len(_ROUNDS))
    path.unshear()
    details = {"RecoveredExcitations": recovered, "InformationKept": round(path.tempering, 3)}
    details |= {"Rounds": rounds, **judge(path, target)}
    states = path.states - drifting_shear(path)
    path.states = without_contrast_steps(stack, states, path.contrast_errors)
    return path, details


def _by_volume(stack: Stack) -> tuple[Trajectory, Target]:
    path, points = _start(stack)
    template = Template.blank(stack.shape)
    per_volume = stack.times.shape[1]
    for done, (blurred, volumes, _, tolerance, _) in enumerate(_ROUNDS[1:-1], 3):
        path.recentre()
        target = _retarget(path, template, points[blurred], volumes, spin=False)
        template = target.template
        states, cov, path.fit = register_volumes(
            target, path.states[::per_volume], 6, tolerance / 4
        )
        path.states, path.cov = np.repeat(states, per_volume, 0), np.repeat(cov, per_volume, 0)
        advance(_STAGE, done, len(_ROUNDS))
    path.states = without_contrast_steps(stack, path.states, path.contrast_errors)
    return path, target


def _by_similarity(
    path: Trajectory,
    target: Target,
    anatomy: tuple[AnyArray, Array] | None,
    options: TrackingOptions,
) -> Track:
    from kalmotion.bold.tracking.gpf import track_by_similarity

    stack = path.stack
    series = stack.series
    if stack.contrasts > 1 or stack.missing.any() or stack.masked is not None:
        series = np.stack([stack.volume(v) for v in range(stack.volumes)])
    found = track_by_similarity(
        series,
        stack.affine,
        stack.times[:, stack.excitation_of],
        start=stack.poses(path.states[:: stack.times.shape[1]]),
        reference=target.template.image,
        weights=stack.roi,
        anatomy=anatomy,
        empty=~stack.measured,
        options=options,
        thickness_mm=stack.acquisition.thickness_mm,
    )
    one_of_each = np.unique(stack.excitation_of, return_index=True)[1]
    poses, sd = (
        found.poses[:, one_of_each].reshape(-1, 4, 4),
        found.sd[:, one_of_each].reshape(-1, 6),
    )
    path.states = stack.states(poses)
    path.measure(target, path.measured)
    details = {"Calibration": found.calibration, "Warnings": found.warnings}
    return tabulate(path, found.centre, sd if np.isfinite(sd).any() else None, details)
