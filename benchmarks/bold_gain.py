"""What a study gains over volume-wise correction: the ratios of ``kalmotion-gain``, run by run.

python benchmarks/bold_gain.py [RUN ...] [--seeds N ...] [--work FOLDER]

A run is a head of the project's own simulator (calm, restless, shaking), a real run by its name
(bold-...), or the folder of any BIDS dataset of one run. The simulated runs have no physiological
noise, which would dilute the gain. The pictures, and any simulated runs, are kept in --work.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import get_args

from bold_validity import DURATION_S, SLOW
from harness import dataset, measure

from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.bold import write_run
from kalmotion.simulate.epi import Scanner
from kalmotion.simulate.movement import Style, movement


def ratios(run: Path, out: Path, seed: int) -> dict[str, tuple[float, float]]:
    """Of the advised model and of kalmotion's best analysis, to the volume-wise tool's best."""
    measure("kalmotion-gain", run, out, "--seed", seed)
    (scores,) = (json.loads(path.read_text()) for path in out.glob("*_gain.json"))

    def over_rival(kind: str, key: str, power: int = 1) -> tuple[float, float]:
        advised, best, rival = (scores[kind][n][key] for n in ("advised", "best", "volumewise"))
        return (advised / rival) ** power, (best / rival) ** power

    return {
        "detection": over_rival("Detection", "smallest_pct", -1),
        "error": over_rival("Connectivity", "error"),
        "error with GSR": over_rival("ConnectivityGSR", "error"),
    }


def told(found: dict[str, tuple[float, float]]) -> str:
    return "; ".join(f"{name} {a:.3f} (best {b:.3f})" for name, (a, b) in found.items())


def run_named(name: str, work: Path, seed: int) -> Path:
    if name not in get_args(Style):
        return dataset(name)
    raw = work / "without-task" / f"{name}-{seed}" / "sub-01_task-x_bold.nii.gz"
    if not raw.exists():
        write_run(raw, Scanner(load_head(), SLOW), movement(name, DURATION_S, seed), seed)
    return raw


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", default=["calm", "restless", "shaking"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--work", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = given.work or Path(folder)
        for name in given.runs:
            for seed in given.seeds:
                out = work / "gain" / f"{Path(name).name}-{seed}"
                found = ratios(run_named(name, work, seed), out, seed)
                print(f"{name}, seed {seed}: {told(found)}", flush=True)
