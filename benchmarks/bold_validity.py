"""Whether a study's result is valid when heads move, on the project's own simulator.

python benchmarks/bold_validity.py [CASE ...] [--seed N] [--work FOLDER]

In the cases of `TASKS` the head moves with a task, which also activates part of the grey matter.
Both tools correct the run, and the scorer of ``kalmotion-gain`` tests that task. `delay` adds
responses that come early or late to such a run, and `twin` compares a restless head with a still
one at rest; those two fit with `kalmotion.analysis`. Simulated runs in --work are reused.

The simulator shares these assumptions with the estimator: the head is rigid, a slice is acquired at
one instant, and spin history follows the Bloch equation. Its slice profile and T1 differ.
"""

import argparse
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from harness import measure
from scipy import ndimage, special, stats

from kalmotion.analysis import denoise, fit_first_level
from kalmotion.core.poses import to_matrices
from kalmotion.gain.analyses import advised
from kalmotion.gain.scores import activation
from kalmotion.gain.study import prepare
from kalmotion.gain.task import ToolValues, score_activation
from kalmotion.io.bids.names import sidecar_path
from kalmotion.io.images.nifti import write_image
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.bold import write_run
from kalmotion.simulate.epi import Artefacts, Protocol, Scanner
from kalmotion.simulate.movement import PIVOT, movement

DURATION_S, BLOCK_S, EFFECT, SMOOTHING_MM = 200, 20, 0.02, 8
ONSETS_S = np.arange(10, DURATION_S - BLOCK_S, 2 * BLOCK_S)
GRID = {"shape": (36, 44, 30), "voxel_mm": (4.5, 4.5, 4.5)}
SLOW = Protocol(**GRID, volumes=100)
FAST = Protocol(**GRID, volumes=250, tr_s=0.8, flip_deg=52, multiband=3)


class Task(NamedTuple):
    protocol: Protocol
    nods_hz: float  # 0 holds the head at its largest pitch through each block
    artefacts: Artefacts = Artefacts()


TASKS = {
    "nods": Task(SLOW, 0.6),
    "nods-fast": Task(FAST, 0.6),
    "held": Task(SLOW, 0, Artefacts(distortion_mm=0.3, signal_loss=0.02)),
}


def response(times: np.ndarray, peak_s: float = 5) -> np.ndarray:
    """The blocks through a gamma response with an undershoot, from about 0 to 1."""

    def step(since_s: np.ndarray) -> np.ndarray:
        since_s = since_s.clip(0)
        return special.gammainc(peak_s + 1, since_s) - special.gammainc(peak_s + 11, since_s) / 6

    since_s = times[..., None] - ONSETS_S
    return (step(since_s) - step(since_s - BLOCK_S)).sum(-1) / 1.1


def task_movement(nods_hz: float, seed: int):
    """A calm head that also pitches by 1 to 3° in each block."""
    calm, rng = movement("calm", DURATION_S, seed), np.random.default_rng(seed)
    sizes = np.radians(rng.uniform(1, 3, len(ONSETS_S)))

    def move(times):
        since_s = np.asarray(times, float)[..., None] - ONSETS_S
        during = np.minimum(since_s, BLOCK_S - since_s).clip(0, 0.5) * 2
        swing = np.sin(2 * np.pi * nods_hz * since_s) if nods_hz else 1
        pitch = (during * swing) @ sizes
        return to_matrices(np.multiply.outer(pitch, np.eye(6)[3]), PIVOT) @ calm(times)

    return move


def corrected(raw: Path, *flags: str) -> Path:
    out = raw.parent / "".join(("out", *flags))
    shutil.rmtree(out, ignore_errors=True)
    measure("kalmotion", raw, out, "--no-report", *flags)
    return next(out.rglob("*_desc-preproc_bold.nii.gz"))


def simulated(folder: Path, scanner: Scanner, move, seed: int) -> Path:
    raw = folder / "sub-01_task-x_bold.nii.gz"
    if not raw.with_name("events.tsv").exists():
        write_run(raw, scanner, move, seed)
        rows = "".join(f"{onset}\t{BLOCK_S}\ttask\n" for onset in ONSETS_S)
        raw.with_name("events.tsv").write_text("onset\tduration\ttrial_type\n" + rows)
    return raw


def on_grid(values: np.ndarray, scanner: Scanner) -> np.ndarray:
    """A map of the head on the series' grid."""
    to_head = np.linalg.solve(scanner.head.affine, scanner.acquisition.affine)
    return ndimage.affine_transform(1.0 * values, to_head, 0, scanner.protocol.shape, order=1)


def task_run(name: str, work: Path, seed: int) -> tuple[Path, Scanner]:
    task, head = TASKS[name], load_head()
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=head.brain.shape), 5)
    active = np.float32(EFFECT * head.tissues["grey"] * (blobs > np.quantile(blobs, 0.9)))
    scanner = Scanner(head, task.protocol, task.artefacts, (active, response))
    folder = work / f"{name}-{seed}"
    return simulated(folder, scanner, task_movement(task.nods_hz, seed), seed), scanner


def fit(series: Path, raw: Path):
    settings = {"smoothing_fwhm_mm": SMOOTHING_MM, "hrf_model": "spm"}
    return fit_first_level(series, raw.with_name("events.tsv"), **settings).contrast("task")


def known_task(raw: Path, inactive: np.ndarray, active: np.ndarray) -> str:
    """False voxels and hits in a test of the run's own task, given masks of where each can be."""
    with tempfile.TemporaryDirectory() as scratch:
        study = prepare(raw, Path(scratch))
        (task,), masks = study.own_task.T, (study.brain & inactive, study.brain & active)
        study = replace(study, own_task=study.own_task[:, :0])
        ours, theirs = (
            ToolValues.of(study, tool, *study.reader.voxels(tool.file, *masks))
            for tool in study.tools
        )
    found = score_activation(study, task, ours, theirs)
    six = replace(advised(study), columns=np.c_[study.drift, study.kalmotion.parameters])
    labelled = {
        "advised": found.advised,
        "six parameters": activation(six, task, ours.inactive, ours.active),
        f"volume-wise, with {found.volumewise.analysis}": found.volumewise,
    }
    return "; ".join(
        f"{label}: {score.false_pct:.2f}% false, {score.hits_pct:.1f}% hits"
        for label, score in labelled.items()
    )


def false_and_hits(name: str, work: Path, seed: int) -> str:
    raw, scanner = task_run(name, work, seed)
    brain = ndimage.binary_erosion(on_grid(scanner.head.brain, scanner) > 0.5)
    truth = ndimage.gaussian_filter(on_grid(scanner.activation[0], scanner), 0.85) / EFFECT
    return known_task(raw, brain & (truth < 0.002), brain & (truth > 0.4))


def delay(work: Path, seed: int) -> str:
    """The size that is found for a response, over what a model of drift alone finds for it."""
    raw, scanner = task_run("nods", work, seed)
    series = corrected(raw)
    image, before = nib.load(series), fit(series, raw).effect.get_fdata()
    values, times = image.get_fdata(), scanner.times.mean(1)
    brain = ndimage.binary_erosion(on_grid(scanner.head.brain, scanner) > 0.5, iterations=2)
    drift = np.cos(np.pi * np.outer(times, np.arange(4)) / DURATION_S)
    found = {}
    for peak_s in (5, 3, 7):
        course = response(times, peak_s)
        nib.Nifti1Image(values * (1 + 0.005 * course), None, image.header).to_filename(series)
        plain = np.linalg.lstsq(np.c_[response(times), drift], course)[0][0]
        found[peak_s] = np.median((fit(series, raw).effect.get_fdata() - before)[brain]), plain
    return "; ".join(
        f"peak at {peak_s} s: {size / found[5][0]:.2f} kept ({plain:.2f} with no regressors)"
        for peak_s, (size, plain) in found.items()
    )


def twin(work: Path, seed: int) -> str:
    """Local measures of a restless head at rest, over those of a still one.

    Both get the same thermal noise, and the same fluctuations of 0.5%, with a FWHM of 10 mm.
    """
    scanner, found = Scanner(load_head(), SLOW), {}
    brain = ndimage.binary_erosion(on_grid(scanner.head.brain, scanner) > 0.5, iterations=2)
    activity = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(*SLOW.shape, 100)), 0.95
    )
    for style in ("still", "restless"):
        raw = simulated(work / f"{style}-{seed}", scanner, movement(style, DURATION_S, seed), seed)
        image, lively = nib.load(raw), raw.parent / "lively" / raw.name
        values = image.get_fdata() * (1 + 0.005 * activity / activity.std())
        write_image(lively, np.float32(values), image.affine, step_s=SLOW.tr_s)
        shutil.copyfile(sidecar_path(raw), sidecar_path(lively))
        for method in ("smoother", "volume"):
            clean = denoise(corrected(lively, "--method", method))
            values, weights = clean.to_image().get_fdata(), clean.weights[clean.weights > 0]
            # Kendall's W of 27 voxels is the variance of their mean rank, over that of one voxel's.
            ranks = ndimage.uniform_filter(stats.rankdata(values, axis=3), (3, 3, 3, 1))
            reho = ranks.var(3) / np.arange(len(weights)).var()
            amplitude = values.std(3) / np.sqrt(weights.mean())
            found[style, method] = np.array([reho[brain].mean(), amplitude[brain].mean()])
    return "; ".join(
        "{}: ReHo {:.2f}, amplitude {:.2f}".format(
            way, *found["restless", way] / found["still", way]
        )
        for way in ("smoother", "volume")
    )


if __name__ == "__main__":
    others = {"delay": delay, "twin": twin}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*TASKS, *others])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--work", type=Path, help="keep the simulated runs here")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        where = given.work or Path(folder), given.seed
        for case in given.cases:
            said = others[case](*where) if case in others else false_and_hits(case, *where)
            print(f"{case}: {said}", flush=True)
