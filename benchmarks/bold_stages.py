"""What each stage of the BOLD method earns: the same runs, with one stage left out at a time.

python benchmarks/bold_stages.py [STAGE ...] [--seed N] [--work FOLDER]

It prints the figures of docs/measured-fmri.md. The real runs are read in place, and their columns
are left empty where they are absent. Simulated runs in --work are reused.
"""

import argparse
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from harness import DATA
from scipy import ndimage

from kalmotion.bold import Reconstruction, track_slices, volume_poses
from kalmotion.bold.qc.confounds import within_volume_motion
from kalmotion.bold.resampling.residuals import STAGES as RESAMPLING
from kalmotion.bold.tracking.stages import STAGES as TRACKING
from kalmotion.io.images.bold_run import read_run
from kalmotion.io.images.series import read_series
from kalmotion.roi import find_brain
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.bold import by_slice, pose_errors, true_track
from kalmotion.simulate.epi import Protocol, Scanner
from kalmotion.simulate.movement import movement

SIMULATED, REAL = ("restless", "violent", "shaking"), ("bold-shaking", "bold-nod")
PROTOCOL = Protocol((48, 56, 32), (3.75, 3.75, 4.2), volumes=36)
SIGNAL = 0.01 * np.random.default_rng(0).normal(size=200).astype(np.float32)


def changed(stages, name: str, **values: object):
    stage = getattr(stages, name)
    new = stage._replace(**values) if isinstance(stage, tuple) else replace(stage, **values)
    return stages._replace(**{name: new})


WITHOUT_TRACKING = {
    "Spin history in tracking": TRACKING._replace(spin_history=None),
    "Map of noise": changed(TRACKING, "pixel_weights", local_noise=0.0),
    "Cauchy weights": changed(TRACKING, "slice_model", cauchy=1e9),
    "Cosines across bands": changed(TRACKING, "slice_model", band_sd=1e-6),
    "Raised process noise": changed(TRACKING, "smoother", shaking_noise=0.0),
    "Student-t weights": changed(TRACKING, "smoother", freedom=1e9),
    "Recovery": TRACKING._replace(recovery=None),
    "Strays": TRACKING._replace(strays=None),
    "Shear": TRACKING._replace(shear=None),
    "Its drifting part": changed(TRACKING, "shear", spacing=10**6),
}
WITHOUT_RESAMPLING = {
    "Spin history": RESAMPLING._replace(spin_history=None),
    "Its finer lattice": changed(RESAMPLING, "spin_history", bend=np.inf),
    "Coil shading": RESAMPLING._replace(shading=None),
    "The level": RESAMPLING._replace(levels=None),
    "Dark bands": RESAMPLING._replace(bands=None),
    "Undoing of dimming": RESAMPLING._replace(dimming=None),
    "Sharp interpolation": RESAMPLING._replace(sharpening=None),
    "Aliasing": changed(RESAMPLING, "detail", prior_sds=(0.0,) * 4),
    "Its map of T1": changed(RESAMPLING, "detail", prior_sds=(0.35, 0.35, 0.2, 0.0)),
}


class Run:
    """A series with its brain. A simulated one has true poses, and a twin with a fine signal."""

    def __init__(self, name: str, seed: int, work: Path) -> None:
        if name in REAL:
            (path,) = (DATA / name).rglob("*_bold.nii.gz")
            self.series, self.acquisition = read_series(path).data, read_run(path).acquisition
        else:
            scanner = Scanner(load_head(), PROTOCOL)
            move = movement(name, float(scanner.times.max()), seed)
            self.series = simulated(work / f"{name}-{seed}.npy", scanner, move)
            self.acquisition, self.truth = scanner.acquisition, by_slice(true_track(scanner, move))
            if name == "violent":
                noise = np.random.default_rng(0).normal(size=scanner.head.brain.shape)
                fine = np.float32(ndimage.gaussian_filter(noise, 1))
                active = replace(scanner, activation=(fine, lambda t: SIGNAL[np.int_(t // 2)]))
                self.twin = simulated(work / f"{name}-{seed}-active.npy", active, move)
        view = np.median(self.series, 3), self.acquisition.affine
        self.weights = find_brain([view]).weights(view[0].shape, view[1])
        self.brain = ndimage.binary_erosion(self.weights > 0.5, iterations=2)
        self.track = cache(self.track)

    def track(self, stages):
        return track_slices(self.series, self.acquisition, weights=self.weights, _stages=stages)

    def corrected(self, series, tracking, resampling) -> np.ndarray:
        """(brain voxels, volumes)"""
        given = series, self.acquisition, self.track(tracking)
        return Reconstruction(*given, weights=self.weights, _stages=resampling).series()[self.brain]


def simulated(path: Path, scanner: Scanner, move) -> np.ndarray:
    if not path.exists():
        np.save(path, scanner.acquire(move))
    return np.load(path)


def kept(run: Run, plain: np.ndarray, resampling) -> tuple[str, str]:
    """The shares that survive of a slow global signal, and of one in broad stripes."""
    angles = np.pi * np.arange(0.5, plain.shape[1]) / plain.shape[1]
    course = 0.005 * np.float32(np.cos(9 * angles) + np.cos(14 * angles))
    stripes = np.float32(np.sin(np.indices(run.brain.shape).sum(0) * np.pi / 8))
    shares = []
    for pattern in (np.ones_like(stripes), stripes):
        raised = run.corrected(run.series * (1 + pattern[..., None] * course), TRACKING, resampling)
        found, wanted = (raised - plain) @ course / plain.mean(1), pattern[run.brain]
        shares.append(f"{found @ wanted / (wanted @ wanted) / (course @ course):.2f}")
    return shares[0], shares[1]


def row(runs: dict[str, Run], tracking=TRACKING, resampling=RESAMPLING) -> list[str]:
    """Pose errors and motion in volumes if tracking is asked about, tSNR, and signal kept."""
    cells = {}
    for name, run in runs.items():
        if name in SIMULATED and resampling is RESAMPLING:
            given = by_slice(run.track(tracking)), run.truth, run.weights > 0.5
            errors = pose_errors(*given, run.acquisition.affine)
            cells[name] = f"{errors.mean():.3f}, {errors.max():.2f}"
        if name in REAL or (name == "violent" and tracking is TRACKING):
            voxels = run.corrected(run.series, tracking, resampling)
            cells[f"{name} tSNR"] = f"{np.median(voxels.mean(1) / voxels.std(1)):.1f}"
            signal = SIGNAL[: voxels.shape[1]] - SIGNAL[: voxels.shape[1]].mean()
        if name == "bold-nod" and resampling is RESAMPLING:
            track = run.track(tracking)
            within = within_volume_motion(track, volume_poses(track), 50)[0]
            cells["within"] = f"{np.median(within):.3f}"
        if name == "bold-shaking" and tracking is TRACKING:
            cells["global"], cells["local"] = kept(run, voxels, resampling)
        if name == "violent" and tracking is TRACKING:
            found = (
                (run.corrected(run.twin, tracking, resampling) - voxels)
                @ signal
                / (signal @ signal)
            )
            added = (run.twin - run.series)[run.brain] / SIGNAL[: len(signal)]
            cells["fine"] = f"{found.std() / np.median(added.std(0)):.2f}"
    columns = (
        *SIMULATED,
        "within",
        *(f"{name} tSNR" for name in (*REAL, "violent")),
        "fine",
        "local",
        "global",
    )
    return [cells.get(column, "") for column in columns]


if __name__ == "__main__":
    choices = {"Nothing": {}}
    choices |= {name: {"tracking": stages} for name, stages in WITHOUT_TRACKING.items()}
    choices |= {name: {"resampling": stages} for name, stages in WITHOUT_RESAMPLING.items()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stages", nargs="*", default=list(choices))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--work", type=Path, help="keep the simulated runs here")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        names = [*SIMULATED, *(name for name in REAL if (DATA / name).exists())]
        runs = {name: Run(name, given.seed, given.work or Path(folder)) for name in names}
        for stage in given.stages:
            print(f"| {stage} | {' | '.join(row(runs, **choices[stage]))} |", flush=True)
