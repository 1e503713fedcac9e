"""Orientation under vibration that is locked to a TR of 10 ms, on simulated logs of 120 s.

Prints RMS errors in degrees over the seeds, each with the RMS of the stated SD in brackets.
The amplitudes of the six harmonics are assumed: 0.2 m/s² and 0.5°/s for the first. Like the fit,
the simulator takes vibration to be periodic, and to switch on and off at once.
"""

import argparse
from unittest import mock

import numpy as np

from kalmotion.inertial import estimate_orientation
from kalmotion.inertial.vibration import Vibration
from kalmotion.simulate.inertial import (
    SequenceVibration,
    living_head,
    rms_degrees,
    simulate_readings,
)
from kalmotion.simulate.movement import movement

TIMES = np.arange(36_000) / 300
CASES = {
    "no harmonics": None,
    "alias at 3 Hz": SequenceVibration(clock_error=1e-2),
    "alias at 0.3 Hz": SequenceVibration(clock_error=1e-3),
    "alias at 0.06 Hz": SequenceVibration(),
    "the same, accelerometer alone": SequenceVibration(gyro_deg_s=0),
    "the same, from 20 to 90 s": SequenceVibration(span_s=(20, 90)),
    "the same, wandering by 0.03 Hz": SequenceVibration(clock_wander=1e-4),
    "alias at 0.02 Hz": SequenceVibration(clock_error=0.7e-4),
    "alias at 0.005 Hz": SequenceVibration(clock_error=1.7e-5),
    "alias at 0 Hz": SequenceVibration(clock_error=0),
    "the same, from 20 to 90 s ": SequenceVibration(clock_error=0, span_s=(20, 90)),
}


def score(vibration: SequenceVibration | None, head: str, seed: int) -> list[float]:
    move = living_head(120, seed=seed) if head == "living" else movement(head, 120, seed=seed)
    readings = simulate_readings(move, TIMES, seed=seed, vibration=vibration)
    found = estimate_orientation(readings)
    with mock.patch("kalmotion.inertial.orientation.remove_vibration", return_value=Vibration()):
        ignored = estimate_orientation(readings)
    truth, figures = move(TIMES) @ np.linalg.inv(move(TIMES[:1])), []
    for track in (ignored.smoothed, found.smoothed, found.filtered):
        sd = np.degrees(np.sqrt((track.sd[:, 3:] ** 2).sum(1).mean()))
        figures += [rms_degrees(track.matrices, truth), sd]
    return [*figures, any("near 0 Hz" in warning for warning in found.warnings)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--head", default="living", help="or a kind of movement, such as restless")
    flags = parser.parse_args()
    print("Smoothed if ignored | smoothed | filtered | logs with a warning of what remains")
    for name, vibration in CASES.items():
        scores = np.array([score(vibration, flags.head, seed) for seed in flags.seeds])
        rms, warned = np.sqrt((scores[:, :6] ** 2).mean(0)), scores[:, 6].sum()
        row = "{:32} {:.3f} ({:.3f}) | {:.3f} ({:.3f}) | {:.3f} ({:.3f}) | {:.0f}"
        print(row.format(name, *rms, warned), flush=True)
