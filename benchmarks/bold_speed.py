"""Time and memory of the BOLD command, beside ``niimath -moco``. Use an otherwise idle machine.

python benchmarks/bold_speed.py {peer,length,phase,first-run} [RUN ...] [--cases FOLDER]

A run is a real one by its name (bold-...), or the folder of any BIDS dataset of one run.
Set NUMBA_CPU_NAME=znver1 and NUMBA_CPU_FEATURES= (empty) to compile for AVX2 and nothing newer.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Cost, app, dataset, measure, referee_case

from kalmotion.io.images.nifti import read_header, write_image, write_series
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.epi import Protocol, Scanner
from kalmotion.simulate.movement import movement

RUNS = ["bold-quiet", "bold-multiband8", "bold-motor", "bold-nod", "bold-shaking"]
SHAPE = 100, 100, 64
BLOCK = 25  # volumes that are simulated, and then repeated with new noise


def fresh(bids: Path, work: Path, **environment: str) -> Cost:
    shutil.rmtree(work / "out", ignore_errors=True)
    return app(bids, work / "out", **environment)


def peer(work: Path, given: argparse.Namespace) -> None:
    """The median of runs taken in turn."""
    niimath = Path(sys.executable).with_name("niimath")
    for name in given.runs or RUNS:
        is_case = name == "multiband"
        bids = referee_case(name, 1, given.cases) / "bids" if is_case else dataset(name)
        (bold,) = bids.rglob("*_bold.nii.gz")
        command = niimath, bold, "-moco", "-1Dfile", work / "motion.1D", work / "peer.nii.gz"
        costs = [(fresh(bids, work), measure(*command)) for _ in range(given.repeats)]
        ours, theirs = (Cost(*row) for row in np.median(costs, 0))
        ratios = f"wall {ours.wall_s / theirs.wall_s:.2f}, CPU {ours.cpu_s / theirs.cpu_s:.2f}"
        print(f"{name}: kalmotion {ours}; niimath {theirs}; {ratios}", flush=True)


def long_run(volumes: int, cases: Path, *, with_phase: bool = False) -> Path:
    """A simulated multiband run in float32, made only if it is not in `cases`."""
    bids = cases / f"long-{volumes}{'-phase' * with_phase}"
    if bids.exists():
        return bids
    protocol = Protocol(SHAPE, (2.2, 2.2, 2.2), BLOCK, tr_s=0.8, flip_deg=52, multiband=8)
    scanner = Scanner(load_head(), protocol)
    rng = np.random.default_rng(0)
    block = scanner.acquire(movement("restless", scanner.times.max()))
    grid = read_header(write_image(cases / "grid.nii", block[..., 0], scanner.acquisition.affine))
    sidecar = {"RepetitionTime": 0.8, "SliceTiming": scanner.times[0].tolist()}
    images = {"_part-mag" * with_phase: (block, 10)}
    if with_phase:
        images["_part-phase"] = block / block.max(), 0.01
    for part, (image, sd) in images.items():
        path = bids / f"sub-01/func/sub-01_task-rest{part}_bold.nii.gz"
        noisy = (
            image + sd * rng.standard_normal(block.shape[::-1], np.float32).T
            for _ in range(volumes // BLOCK)
        )
        write_series(path, noisy, grid, volumes=volumes, step_s=0.8)
        path.with_suffix("").with_suffix(".json").write_text(json.dumps(sidecar))
    return bids


def length(work: Path, given: argparse.Namespace) -> None:
    """A RUN is a number of volumes. The study `phase` gives each a phase series too."""
    with_phase = given.study == "phase"
    for volumes in map(int, given.runs or ([400] if with_phase else [100, 1000])):
        size_gb = 4 * np.prod(SHAPE) * volumes / 2**30
        cost = fresh(long_run(volumes, given.cases, with_phase=with_phase), work)
        bound = f"{size_gb:.2f} GB as float32, at most {1.5 * size_gb + 0.6:.2f} GB"
        print(f"{volumes} volumes, {bound}: {cost}", flush=True)


def first_run(work: Path, given: argparse.Namespace) -> None:
    for name in given.runs or ["bold-nod"]:
        for label in ("compiling", "cached"):
            print(name, label, fresh(dataset(name), work, NUMBA_CACHE_DIR=str(work / name)))


if __name__ == "__main__":
    studies = {"peer": peer, "length": length, "phase": length, "first-run": first_run}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("runs", nargs="*")
    parser.add_argument("--cases", type=Path, help="folder in which to keep simulated runs")
    parser.add_argument("--repeats", type=int, default=3, help="of each run beside the peer")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments.cases = arguments.cases or Path(folder)
        studies[arguments.study](Path(folder), arguments)
