"""Whether, when and on which clock a sensor may guide the slices of a run.

The run is first tracked without the sensor. That track is independent evidence: it gives the
sensor's clock, and shows where the sensor is wrong. The run is then tracked again with the sensor,
and the second track is kept only where the two sources agree.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from kalmotion.bold.tracking.guide import TIE_S, tied
from kalmotion.core.arrays import Array
from kalmotion.core.log_options import ClockOptions
from kalmotion.core.track import Track
from kalmotion.fusion import FusionOptions, Source
from kalmotion.fusion.clock import SEARCH_STEP_S
from kalmotion.fusion.combine import denoised
from kalmotion.fusion.compare import Pair
from kalmotion.fusion.samples import Samples
from kalmotion.fusion.synchronise import ClockFit, fit_clock

# The weight of the guided track falls from 1 to 0 between these mean squared differences of sensor
# and images, in variances of the images' poses. On simulated runs, sound markers gave 0.6 to 2 over
# all parameters, and guides that did harm gave 18 or more. A single parameter scatters more.
_LIMITS = 4.0, 9.0
_AXIS_LIMITS = 9.0, 25.0
_MISSED_SHARE = 0.1  # of fast motion, which noisy slices miss beyond their SD; set on shaking heads
_WINDOW_S = 1.0  # over which the six parameters are judged together: about one movement
_AXIS_WINDOW_S = 6.0  # over which each is judged alone, from as many values
_MOST_DISAGREEMENT = 0.3  # share of the run; the fusion leaves a source out at the same share
_WORTH_A_WARNING = 0.05  # share of the run
_LOST_MISFIT = 2.0  # twice the usual residual: the slice is probably not at its pose
_RESCUED = 0.7  # of the misfit without the sensor, which halves the residual variance


def follow_guide(
    track_with: Callable[[Track | None], Track], sensor: Track, options: ClockOptions
) -> Track:
    """Track a run with the help of a sensor, as far as the images bear the sensor out.

    Parameters
    ----------
    track_with
        Tracks the run, given a sensor's track on the scan's clock or None.
    sensor
        The sensor's track, on its own clock.
    options
        How far that clock may be from the scan's.

    Returns
    -------
    Track
        A row per slice. Its details gain ``Guide`` and perhaps ``Warnings``.
    """
    alone = track_with(None)
    if np.isfinite(sensor.parameters[:, 3:]).all(1).sum() < 2:
        return _noted(alone, ClockFit(), 0.0, ["The guide holds no orientations, so is not used."])
    samples = denoised(Samples.of(Source(sensor, "the guide")))
    pair = Pair(samples, Samples.of(Source(alone, "the run")))
    fit = fit_clock(pair, options, FusionOptions.disagreement_mm)
    onsets = fit.clock.true_times(samples.times) if fit.significant else samples.times
    sensor = Track(onsets, samples.values, samples.centre)

    weights = _agreement(alone, sensor)
    misfit = _running_mean(alone, alone.columns["misfit"], _WINDOW_S)
    covered = (alone.onsets >= onsets[0]) & (alone.onsets <= onsets[-1])
    if not covered.any():
        return _noted(alone, ClockFit(), 0.0, ["The guide lies outside the run, so is not used."])
    share = float((~weights.any(1) & (misfit < _LOST_MISFIT))[covered].mean())
    if share > _MOST_DISAGREEMENT:
        warning = (
            f"The guide disagrees with the images for {share:.0%} of the time, so is not used. "
            "Check its axes, its calibration and its start time, and that it was fixed to the head."
        )
        return _noted(alone, ClockFit(), 0.0, [warning])

    guided = track_with(sensor)
    weights[_running_mean(guided, guided.columns["misfit"], _WINDOW_S) < _RESCUED * misfit] = 1
    warnings = []
    if fit.significant and np.abs(onsets - samples.times).max() > SEARCH_STEP_S:
        warnings.append(f"The guide's clock {fit.describe()}, and was corrected.")
    used = covered & weights.any(1)
    if (unused := 1 - used.sum() / covered.sum()) > _WORTH_A_WARNING:
        warnings.append(f"The guide is not used for {unused:.0%} of the time, where it disagrees.")
    return _noted(_blend(alone, guided, weights), fit, float(used.mean()), warnings)


def _agreement(images: Track, sensor: Track) -> Array:
    """(n, 6) weights: 1 where the sensor agrees with a parameter of `images`, and 0 where not."""
    assert images.sd is not None
    own = tied(sensor.at(images.onsets), images.parameters, _rows(images, TIE_S), images.centre)
    given = np.isfinite(sensor.parameters).any(0)
    squares = np.where(given, images.parameters - own, 0) ** 2
    fast_motion = images.parameters - _running_mean(images, images.parameters, _WINDOW_S)
    variance = images.sd**2 + (_MISSED_SHARE * fast_motion) ** 2
    short, long = (
        _running_mean(images, squares, span_s) / _running_mean(images, variance, span_s)
        for span_s in (_WINDOW_S, _AXIS_WINDOW_S)
    )
    together = np.interp(short[:, given].mean(1, keepdims=True), _LIMITS, [1, 0])
    return np.asarray(together * np.interp(long, _AXIS_LIMITS, [1, 0]))


def _blend(alone: Track, guided: Track, weights: Array) -> Track:
    """`guided` where the (n, 6) `weights` are 1, and `alone` where they are 0."""
    assert alone.sd is not None
    assert guided.sd is not None
    change = guided.parameters - alone.parameters
    change -= np.median(change, 0)  # each track has its own median pose as its reference
    mostly_guided = weights.mean(1) > 0.5
    columns = {
        name: np.where(mostly_guided, guided.columns.get(name, values), values)
        for name, values in alone.columns.items()
    }
    sd = alone.sd + weights * (guided.sd - alone.sd)
    return replace(guided, parameters=alone.parameters + weights * change, sd=sd, columns=columns)


def _rows(track: Track, span_s: float) -> int:
    """The odd number of rows of `track` that last about `span_s`."""
    return 2 * int(span_s / 2 * (len(track) - 1) / np.ptp(track.onsets)) + 1


def _running_mean(track: Track, values: Array, span_s: float) -> Array:
    return np.asarray(ndimage.uniform_filter1d(values, _rows(track, span_s), axis=0))


def _noted(track: Track, fit: ClockFit, share_used: float, warnings: list[str]) -> Track:
    """`track`, with what became of the guide among its details."""
    details: dict[str, Any] = dict(track.details)
    details["Guide"] = {
        "ShareUsed": share_used,
        **fit.metadata(),
        "ClockCorrected": fit.significant,
    }
    details["Warnings"] = [*details.get("Warnings", ()), *warnings]
    return replace(track, details=details)
