"""What the benchmarks share: the referee and the App as programs, and what a program costs."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s, {self.cpu_s:.1f} s of CPU, {self.peak_gb:.2f} GB"


def measure(*command: object, **environment: str) -> Cost:
    """Run a program quietly. Peak memory is that of its largest process."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [str(word) for word in command],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    with child.stdout:
        said = child.stdout.read().decode()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    if status:
        raise SystemExit(f"{command} failed:\n{said}")
    return Cost(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
    )


def app(bids: Path, out: Path, *flags: object, **environment: str) -> Cost:
    """Run the BIDS App, without a report."""
    command = sys.executable, "-m", "kalmotion", bids, out, "participant", "--no-report", *flags
    return measure(*command, **environment)


def dataset(name: str) -> Path:
    """The BIDS dataset in the folder `name`, or else the real run of that name."""
    for folder in (Path(name), DATA / name):
        if folder.is_dir():
            return folder
    raise SystemExit(f"{name} is no folder; docs/benchmarks.md says where the real runs come from.")


def referee(*words: object) -> dict[str, float]:
    """Run the referee, and return any scores that it prints."""
    program = SHARED / "referee" / "referee.py"
    if not program.exists():
        raise SystemExit(f"This benchmark needs the referee at {program}.")
    command = [sys.executable, "-B", program, *map(str, words)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1]) if printed.strip().endswith("}") else {}


def referee_case(name: str, seed: int, folder: Path) -> Path:
    """A simulated case in `folder`, made only if it is not there."""
    case = folder / f"{name}-{seed}"
    if not (case / "truth.npz").exists():
        referee("simulate", name, case, "--seed", seed)
    return case
