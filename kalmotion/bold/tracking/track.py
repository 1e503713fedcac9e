"""A pose for every excitation of a BOLD run, against a template estimated from the run."""

from dataclasses import replace

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.bold.options import TrackingOptions
from kalmotion.bold.screening.content import Content
from kalmotion.bold.screening.volumes import survey
from kalmotion.bold.tracking.faults import judge
from kalmotion.bold.tracking.smoothing import Trajectory
from kalmotion.bold.tracking.stages import STAGES, Tracker, TrackingStages
from kalmotion.bold.tracking.tabulation import tabulate
from kalmotion.bold.tracking.target import Target
from kalmotion.core.acquisition import Acquisition
from kalmotion.core.arrays import AnyArray, Array, Mask
from kalmotion.core.parallel import thread_limit
from kalmotion.core.track import Track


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
    _stages: TrackingStages = STAGES,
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
        is the volume's group, ``position`` counts the positions in which the head settled, and
        ``missing`` is 1 for a slice that lacks data.
    """
    options = options or TrackingOptions()
    if options.ignore_slice_timing:
        acquisition = replace(acquisition, slice_times=None)
    with thread_limit(None):
        content = content or survey(series, acquisition)
        stack = Stack(series, acquisition, weights, unsteady, empty, options.dummy_scans, content)
        method = options.method if stack.times.shape[1] > 1 else "volume"

        def by_slice(sensor: Track | None) -> Track:
            return Tracker(stack, _stages).by_slice(sensor)

        if method == "smoother":
            if guide is None:
                return by_slice(None)
            from kalmotion.bold.tracking.guidance import follow_guide  # loads all of the fusion

            return follow_guide(by_slice, guide, options)
        tracker = Tracker(stack, _stages)
        target = tracker.by_volume()
        if method == "volume":
            track = tracker.tabulated(judge(tracker.path, None, tracker.against_stillest(target)))
        else:
            track = _by_similarity(tracker.path, target, anatomy, options)
        if guide is None:
            return track
        unused = "The guide is not used: only the method smoother takes one, with slice times."
        warnings = [*track.details["Warnings"], unused]
        return replace(track, details={**track.details, "Warnings": warnings})


def _by_similarity(
    path: Trajectory,
    target: Target,
    anatomy: tuple[AnyArray, Array] | None,
    options: TrackingOptions,
) -> Track:
    from kalmotion.bold.tracking.gpf import track_by_similarity

    stack = path.stack
    series = stack.series
    if stack.contrast.any() or stack.missing.any() or stack.masked is not None:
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
