"""The live tracker's accuracy and cost: the figures of docs/measured-fmri.md.

python benchmarks/live.py [CASE ...] [--seed N] [--work FOLDER]

A case is one of the referee's, a real run (bold-...), which is compared with its offline poses, or
"long", which plays the referee's `restless` back and forth for 2,000 volumes. The class is fed
directly, on one thread, and each refit arrives as late as its CPU time would make it at the
scanner's pace. So the figures do not depend on what else the machine does. Cases in --work are
reused.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import DATA, referee, referee_case

from kalmotion import correct_bold, read_track, thread_limit
from kalmotion.core.poses import apply, invert, to_matrices
from kalmotion.io.images.bold_run import read_run
from kalmotion.io.images.series import read_series
from kalmotion.live import LiveTracker, LiveVolume, warm_up
from kalmotion.simulate.bold import by_slice, in_reference_of

CASES = "restless", "multiband", "violent", "bold-shaking", "bold-nod", "bold-multiband8", "long"
SLOWDOWN = 1.3  # of a refit that shares the interpreter with the volumes
OPENING = 10  # volumes that the time per volume leaves out


class Scanner(Executor):
    """Plays a run to a tracker, and stands in for its background thread."""

    def __init__(self, dataset: Path) -> None:
        (self.path,) = dataset.rglob("*_bold.nii*")
        self.acquisition = read_run(self.path).acquisition
        self.series = read_series(self.path).data
        self.tr_s = float(np.median(np.diff(self.acquisition.volume_onsets)))
        self.tracker = LiveTracker(self.acquisition, _background=self)
        self.volume_s, self.refit_s, self._now_s, self._pending = [], [], 0.0, None

    def submit(self, work):
        start = time.process_time()
        result = work()
        self.refit_s.append(time.process_time() - start)
        self._pending = self._now_s + SLOWDOWN * self.refit_s[-1], Future(), result
        return self._pending[1]

    def play(self, order=None) -> Iterator[LiveVolume]:
        for count, v in enumerate(range(self.series.shape[3]) if order is None else order):
            self._now_s = count * self.tr_s
            if self._pending and self._pending[0] < self._now_s:
                self._pending[1].set_result(self._pending[2])
                self._pending = None
            start = time.process_time() - sum(self.refit_s)
            with thread_limit(1):
                done = self.tracker.add(self.series[..., v], self._now_s)
            self.volume_s.append(time.process_time() - sum(self.refit_s) - start)
            yield from done
        yield from self.tracker.finish()

    def costs(self) -> str:
        median, high = 1000 * np.percentile(self.volume_s[OPENING:], [50, 95])
        return (
            f"CPU: {median:.0f} ms a volume, 95th percentile {high:.0f}; opening "
            f"{max(self.volume_s):.1f} s; longest refit {max(self.refit_s):.1f} s"
        )

    def distance(self, found: np.ndarray, expected: np.ndarray) -> float:
        """Mean distance [mm] between where two (volumes, slices, 4, 4) poses put brain voxels."""
        voxels = np.argwhere(self.tracker.brain)[::50]
        points, slices = (
            apply(self.acquisition.affine, voxels),
            voxels[:, self.acquisition.slice_axis],
        )
        apart = (invert(found) - invert(expected))[:, slices, :3]
        moves = np.einsum("vpij,pj->vpi", apart, np.c_[points, np.ones(len(points))])
        return float(np.linalg.norm(moves, axis=-1).mean())


def poses_of(volumes) -> np.ndarray:
    return np.array([to_matrices(each.poses, each.center) for each in volumes])


def simulated(case: Path, out: Path) -> str:
    scanner = Scanner(case / "bids")
    done = list(scanner.play())
    np.save(out / "poses.npy", poses_of(done))
    series = np.stack([each.corrected.T for each in done]).T
    nib.Nifti1Image(series, scanner.acquisition.affine).to_filename(out / "corrected.nii.gz")
    scores = referee("score", case, out)
    names = "pose_error_mm", "best_volumewise_mm", "image_error_pct", "signal_kept"
    return ", ".join(f"{name} {scores[name]:.3f}" for name in names) + f". {scanner.costs()}"


def real(dataset: Path, out: Path) -> str:
    scanner = Scanner(dataset)
    done = list(scanner.play())
    live, offline = (
        poses_of(done),
        by_slice(read_track(correct_bold(scanner.path, out).motion_file)),
    )
    apart = scanner.distance(live, in_reference_of(live, offline, done[0].center))
    return f"{apart:.3f} mm from the offline poses. {scanner.costs()}"


def long(case: Path) -> str:
    """Cost, memory and the drift of the reference position, in each quarter of a long run."""
    scanner = Scanner(case / "bids")
    volumes = np.arange(scanner.series.shape[3])
    order = np.resize(np.r_[volumes, volumes[::-1]], 2000)
    poses, peaks_gb = [], []
    for each in scanner.play(order):
        poses.append(poses_of([each])[0])
        peaks_gb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    poses, lines = np.array(poses), []
    for part in np.split(np.arange(len(order)), 4):
        first = poses[order[part]]
        drift = scanner.distance(*(each.mean(0, keepdims=True) for each in (poses[part], first)))
        usual_ms = 1000 * np.median(np.take(scanner.volume_s, part))
        lines.append(
            f"\n  to volume {part[-1] + 1}: {usual_ms:.0f} ms, "
            f"peak {peaks_gb[part[-1]]:.2f} GB, {drift:.3f} mm from the same volumes' first poses"
        )
    return scanner.costs() + "".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--work", type=Path)
    given = parser.parse_args()
    warm_up()
    # The long run comes first, while the peak of memory is still its own.
    for name in sorted(given.cases, key=lambda name: name != "long"):
        with tempfile.TemporaryDirectory() as folder:
            work, out = given.work or Path(folder), Path(folder)
            if name == "long":
                result = long(referee_case("restless", given.seed, work))
            elif name.startswith("bold-"):
                result = real(DATA / name, out)
            else:
                result = simulated(referee_case(name, given.seed, work), out)
        print(f"{name}: {result}", flush=True)


if __name__ == "__main__":
    main()
