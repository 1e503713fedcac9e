"""Accuracy, honesty and speed of navigator tracking: simulated scans, then a real pair.

The simulated scans use no atlas. The noise of their spiral planes is correlated over 10 mm, which
is far harsher than the white noise of ``navigator_steps.py``.
"""

import argparse
import time

import nibabel as nib
import numpy as np
from harness import DATA

from kalmotion.core.parallel import thread_limit
from kalmotion.core.poses import rms_displacement, to_parameters
from kalmotion.io.atlas import load_atlas
from kalmotion.navigator import NavigatorFilter, replay_navigators
from kalmotion.roi import find_brain
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.movement import movement
from kalmotion.simulate.navigator import brain_weights, run_scan, train_onsets
from kalmotion.simulate.navigator_readouts import SpiralPlanes, VolumeNavigator
from kalmotion.steps.navigator import navigator_weights


def update_times_ms(scan, weights):
    """The processor time of each update."""
    frames = [[view[..., k].copy() for view in scan.series] for k in range(len(scan.onsets))]
    stream, times = NavigatorFilter(frames[0], scan.affines, weights=weights), []
    for frame, onset, applied in zip(frames[1:], scan.onsets[1:], scan.applied[1:], strict=True):
        start = time.process_time()
        stream.update(frame, onset, applied)
        times.append(1000 * (time.process_time() - start))
    return times


def simulated(seeds):
    head = load_head(3.0)
    cases = {
        "spiral planes, SNR 10": (SpiralPlanes(head, snr=10), train_onsets(12), True),
        "spiral planes, SNR 20": (SpiralPlanes(head, snr=20), train_onsets(12), True),
        "volumes, SNR 30": (VolumeNavigator(head), train_onsets(24, 1), False),
    }
    print("mean error, mm: applied, filtered, smoothed | error / SD | update, ms: median, largest")
    for name, (readout, onsets, feedback) in cases.items():
        errors, scores, times = [], [], []
        for seed in range(seeds):
            move, in_loop = movement("violent", onsets[-1], seed), brain_weights(head)
            scan = run_scan(readout, move, onsets, feedback=feedback, weights=in_loop, seed=seed)
            firsts = [(s[..., 0], a) for s, a in zip(scan.series, scan.affines, strict=True)]
            weights = navigator_weights(find_brain(firsts, None))
            found = replay_navigators(
                scan.series, scan.affines, onsets, applied=scan.applied, weights=weights
            )
            tracks = found.filtered, found.smoothed
            poses = np.array([scan.applied, *(track.matrices for track in tracks)])
            errors.append(rms_displacement(poses, scan.truth, head.centre, 80).mean(1))
            truth = to_parameters(scan.truth, found.filtered.centre)
            scores.append([(t.parameters - truth)[1:] / t.sd[1:] for t in tracks])
            times += update_times_ms(scan, weights)
        ratios = np.sqrt(np.mean(np.square(scores), axis=(0, 2, 3)))
        print(
            f"{name:22} {np.mean(errors, 0).round(2)} | {ratios.round(1)} | "
            f"{np.median(times):.1f}, {max(times):.1f}"
        )


def real_pair():
    pair = [nib.load(DATA / "navigators" / f"{name}.nii.gz") for name in ("reference", "rotated")]
    reference, rotated = (image.get_fdata() for image in pair)
    for atlas in (load_atlas(*sorted((DATA / "mni").glob("*.nii.gz"))), None):
        roi = find_brain([(reference, pair[0].affine)], atlas)
        stream = NavigatorFilter(reference, pair[0].affine, weights=navigator_weights(roi))
        degrees = np.degrees(stream.update(rotated, 2.5).parameters[3:])
        print(f"real pair, 2.5 degrees about x, ROI from the {roi.source}: {degrees.round(2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    with thread_limit(1):
        simulated(parser.parse_args().seeds)
        if DATA.is_dir():
            real_pair()
        else:
            print("the real pair in ../shared/data is absent")
