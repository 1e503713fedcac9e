"""Accuracy of the default BOLD method on simulated runs.

python benchmarks/bold_simulated.py own
python benchmarks/bold_simulated.py referee [--seeds 1 2] [--cases FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from harness import app, referee, referee_case
from scipy import ndimage

from kalmotion import Track, read_track
from kalmotion.bold import Reconstruction, TrackingOptions, track_slices
from kalmotion.core.poses import to_matrices, to_parameters
from kalmotion.gain import tools
from kalmotion.io.images.nifti import read_header, write_image
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.bold import by_slice, in_reference_of, pose_errors
from kalmotion.simulate.epi import Protocol, Scanner
from kalmotion.simulate.movement import movement

STYLES = "still", "calm", "restless", "violent", "nodding", "shaking"


def on_grid(scanner: Scanner, volume: np.ndarray) -> np.ndarray:
    to_head = np.linalg.solve(scanner.head.affine, scanner.acquisition.affine)
    return ndimage.affine_transform(volume, to_head, 0, scanner.protocol.shape, order=0)


def within_two_sds(track: Track, truth: np.ndarray) -> float:
    """The share of the six parameters' errors, against (volumes, slices, 4, 4) true poses."""
    found, centre = by_slice(track), track.centre
    true = to_parameters(in_reference_of(found, truth, centre), centre)
    errors = to_parameters(found, centre) - true
    return float((np.abs(errors) < 2 * by_slice(track, track.sd)).mean())


def peers_poses(series: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(volumes, slices, 4, 4) by ``niimath -moco``, from a typical volume."""
    with tempfile.TemporaryDirectory() as folder:
        run = write_image(Path(folder, "run.nii"), series, affine)
        _, poses = tools.by_volume(run, tools.typical_volume(read_header(run)))
    return np.repeat(poses[:, None], series.shape[2], 1)


def own(seed: int) -> None:
    scanner = Scanner(load_head(), Protocol())
    acquisition, brain = scanner.acquisition, on_grid(scanner, scanner.head.brain)
    print("movement: mean error of niimath, by volume and by slice, mm; errors within two SDs")
    for style in STYLES:
        move = movement(style, scanner.times.max(), seed)
        series, truth = scanner.acquire(move, seed), move(scanner.times)
        by_volume, track = (
            track_slices(series, acquisition, options=TrackingOptions(method=method))
            for method in ("volume", "smoother")
        )
        poses = peers_poses(series, acquisition.affine), by_slice(by_volume), by_slice(track)
        errors = (pose_errors(each, truth, brain, acquisition.affine).mean() for each in poses)
        within = within_two_sds(track, truth)
        print(f"{style}: {', '.join(f'{e:.3f}' for e in errors)}; {within:.0%}", flush=True)
    activation_under_task_motion(scanner, seed)


def activation_under_task_motion(plain: Scanner, seed: int) -> None:
    """The worst case for anything fitted per voxel: a head that nods in step with the task."""

    def blocks(times: np.ndarray) -> np.ndarray:
        return (1 + np.tanh(3 * np.sin(2 * np.pi * np.asarray(times) / 40))) / 2

    head, calm = plain.head, movement("calm", plain.times.max(), seed)
    patches = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=head.brain.shape), 4)
    change = (0.03 * head.tissues["grey"] * (patches > patches.std())).astype(np.float32)
    active = Scanner(head, plain.protocol, activation=(change, blocks))
    still = movement("still", 1)
    ideal = active.acquire(still, seed) - plain.acquire(still, seed)
    ideal -= ideal.mean(3, keepdims=True)
    for degrees in (0, 0.1, 0.5):

        def move(times: np.ndarray, nod: float = np.radians(degrees)) -> np.ndarray:
            turn = np.multiply.outer(blocks(times) - 0.5, [0, 0, 0, nod, 0, 0])
            return to_matrices(turn, [0, -55, -50]) @ calm(times)

        runs = [scanner.acquire(move, seed) for scanner in (active, plain)]
        fixed = [
            Reconstruction(r, plain.acquisition, track_slices(r, plain.acquisition)).series()
            for r in runs
        ]
        kept = np.vdot(fixed[0] - fixed[1], ideal) / np.vdot(ideal, ideal)
        print(
            f"activation kept under a nod of {degrees} degrees with the task: {kept:.2f}",
            flush=True,
        )


def refereed(seeds: list[int], cases: Path, scratch: Path) -> None:
    for name in (*STYLES, "multiband"):
        for seed in seeds:
            case, out = referee_case(name, seed, cases), scratch / f"{name}-{seed}-out"
            app(case / "bids", out)
            track = read_track(next(out.rglob("*_desc-slicemotion_timeseries.tsv")))
            within = within_two_sds(track, np.load(case / "truth.npz")["poses"])
            print(name, seed, referee("score", case, out), f"{within:.1%} within 2 SD", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("simulator", choices=["own", "referee"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[2])
    parser.add_argument("--cases", type=Path, help="folder in which to keep the referee's cases")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.simulator == "referee":
            refereed(given.seeds, given.cases or Path(folder), Path(folder))
        else:
            for seed in given.seeds:
                own(seed)
