"""Dummy scans: a decay towards the steady state at the start of a run, or of each joined run."""

import numpy as np

from kalmotion.core.arrays import Array, Image, Indices, Mask
from kalmotion.core.correlation import SAME_POSITION, standardised, unexplained
from kalmotion.core.errors import InputError
from kalmotion.core.robust import robust_sd
from kalmotion.core.wording import listed

_MOST = 15  # volumes over which T1 recovery settles, at the shortest usual TR
_BASELINE = 12  # volumes after the decay that give the steady state
_OUTLIER_SDS = 3.5
_LEAST_EXCESS, _LEAST_FIRST = 0.005, 0.015  # of the signal; the latter is beyond pulse and breath
_ASSUMED_NOISE = 0.01  # of the signal, where too few volumes are still to measure it
_SLOWEST = 0.85  # share of its excess that a volume hands on: exp(−TR/T1)·cos(flip) at TR 0.2 s
# Within a run, tissue that motion or a task brightens must not pass for a new start.
_LEAST_RESTART = 0.06  # of the signal
_MOST_RESTART = 1.2  # in log units; at a TR of 0.4 s and the Ernst angle, tissue settles by 0.6
_SAME_SHAPE = 0.01  # SD over the bands of a change that is one of scale alone
_LEAST_TRACE = 0.15  # share of its excess that a volume hands on
_SETTLED = 3  # steady volumes on each side of the dummy scans


def count_dummy_scans(levels: Array, still: int = 0) -> int:
    """How many leading volumes are dummy scans, from the (volumes,) log brightness of the head.

    They stand out from the volumes that follow them, and each loses a good share of the excess of
    the one before. A plateau, a slow fade and a dip fail one test or the other. Spin history can
    hide them among the volumes of a moving head, so the first `still` ones, before it moves, are
    also judged on their own, provided that no later volume is as bright.
    """
    found = 0
    for count in range(1, min(_MOST, len(levels) - 2) + 1):
        first, later = levels[: count + 1], levels[count : count + _BASELINE]
        calm = later[: max(still - count, 0)] if levels[:count].min() > later.max() else later[:0]
        if _decays(first, later) or (calm.size and _decays(first, calm, _ASSUMED_NOISE)):
            found = count
    return found


def still_while_settling(thumbnails: Image, signatures: Array) -> int:
    """How many of the first (volumes, ...) `thumbnails` show the head in one position.

    It is 0 unless the first step in the (volumes, bands) `signatures` is that of T1 recovery, in
    which the brightest band, of fluid, falls most. Spin history darkens the dim bands as much.
    """
    if len(signatures) < 2 or (fall := signatures[0] - signatures[1])[-1] <= fall.mean():
        return 0
    images = standardised(thumbnails[: _MOST + _BASELINE])
    moves = unexplained(np.vecdot(images[1:], images[:-1])) > SAME_POSITION
    return int(np.argmax(np.r_[moves, True])) + 1


def _decays(first: Array, steady: Array, least_noise: float = 0.0) -> bool:
    """Whether the `first` levels fall towards the `steady` ones, which start with the last."""
    baseline = np.median(steady)
    steps = np.diff(steady) if len(steady) > 1 else np.zeros(1)
    noise = max(robust_sd(steady - baseline), robust_sd(steps) / np.sqrt(2), least_noise)
    excess = first - baseline
    return bool(
        excess[:-1].min() > max(_OUTLIER_SDS * noise, _LEAST_EXCESS)
        and excess[0] > _LEAST_FIRST
        and (excess[1:] < _SLOWEST * excess[:-1] + noise).all()
    )


def later_dummy_scans(levels: Array, signatures: Array, first: int) -> Mask:
    """(volumes,) the dummy scans of runs that were joined to the first, or of a paused scan.

    Each such decay starts with a leap from one steady state, and ends in another.

    Parameters
    ----------
    levels
        (volumes,) log brightness of the head.
    signatures
        (volumes, bands) log intensities, from dim to bright tissue.
    first
        The first volume in steady state.
    """
    found = np.zeros(len(levels), bool)
    for start in np.flatnonzero(np.diff(levels) > _LEAST_RESTART) + 1:
        end = start + count_dummy_scans(levels[start:])
        if start < first + _SETTLED or not start < end <= len(levels) - _SETTLED:
            continue
        before, after = levels[start - _SETTLED : start], levels[end : end + _SETTLED]
        excess = levels[start] - np.median(after)
        settled = max(np.ptp(before), np.ptp(after)) < excess / 2
        # One bright volume must at least leave a trace in the next, or differ by tissue.
        decays = end > start + 1 or levels[end] - np.median(after) > _LEAST_TRACE * excess
        recovers = decays or (signatures[start] - signatures[end]).std() > _SAME_SHAPE
        found[start:end] |= settled and recovers and _LEAST_RESTART < excess < _MOST_RESTART
    return found


def check_dummy_scans(dummy_scans: int, volumes: int) -> None:
    """Refuse a count of dummy scans that leaves too little to track."""
    if dummy_scans > volumes - 2:
        raise InputError(
            f"{dummy_scans} dummy scans leave fewer than 2 of its {volumes} volumes; give fewer."
        )


def restart_warning(dummies: Indices, *, flagged: bool) -> str:
    """About the `dummies`, which are dummy scans in the middle of a series."""
    fate = "flagged" if flagged else "not flagged, as you gave 0 dummy scans"
    return (
        f"the signal starts afresh in {listed(dummies, 'volume')} (from 0), as in dummy scans. "
        "Most likely several runs were joined (concatenated) in this file, or the scan was paused. "
        f"Those volumes are kept and {fate}. Correct each run on its own if you can, with "
        "--reference to give them one position: drift terms and filters assume one run."
    )
