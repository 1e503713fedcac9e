"""The cross-check of what a study gains: the referee's scores beside those of the own scorer.

python benchmarks/bold_detection.py {task,rest,locked} [RUN ...] [--seed N] [--work FOLDER]

A run is a real one (bold-...) or one of the referee's simulated cases. For `task` the referee
plants patches that follow task designs, and for `rest` it plants networks; both give ratios to the
peer's best analysis, as ``bold_gain.py`` does for the same runs. `locked` is for its cases in
which the head moves with the task, and prints both scorers' figures. What is in --work is reused,
so remove its `kalmotion` folder after a change.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from bold_validity import known_task
from harness import DATA, app, referee, referee_case
from nibabel.processing import resample_from_to
from scipy import ndimage

RUNS = {
    "task": ["bold-shaking", "restless", "bold-nod", "bold-motor", "bold-quiet"],
    "rest": ["bold-shaking", "bold-quiet"],
    "locked": ["speech", "presses"],
}


def corrected(tool: str, bids: Path, out: Path) -> Path:
    if not out.exists():
        referee("peer", bids, out) if tool == "peer" else app(bids, out)
    return out


def planted_scores(verbs: tuple[str, str], name: str, bids: Path, work: Path) -> list[dict]:
    """The peer's and kalmotion's. The planted copy is corrected afresh."""
    copy = work / verbs[0] / name
    if not copy.exists():
        referee(verbs[0], bids, copy)
    scores = []
    for tool in ("peer", "kalmotion"):
        plain = corrected(tool, bids, work / tool / name)
        planted = corrected(tool, copy, work / tool / f"{name}-{verbs[0]}")
        scores.append(referee(verbs[1], bids, plain, planted))
    return scores


def task(name: str, bids: Path, work: Path) -> str:
    peer, own = planted_scores(("plant", "detection"), name, bids, work)
    ratios = (
        own[f"{key}_smoothed"] / peer["detection_smoothed"] for key in ("advised", "detection")
    )
    false = own["advised_false_positive_pct_smoothed"], peer["false_positive_pct_smoothed"]
    return "advised {:.3f}, best {:.3f}; false {:.1f}%, the peer's {:.1f}%".format(*ratios, *false)


def rest(name: str, bids: Path, work: Path) -> str:
    peer, own = planted_scores(("plant-networks", "connectivity"), name, bids, work)
    words = [f"global signal kept {own['kept_global']:.3f}"]
    for level in ("plain", "gsr"):
        ratios = (own[key + level] / peer[f"error_{level}"] for key in ("advised_error_", "error_"))
        words.append("{}: advised {:.3f}, best {:.3f}".format(level, *ratios))
    return "; ".join(words)


def locked(name: str, bids: Path, work: Path) -> str:
    words = []
    for tool in ("kalmotion", "peer"):
        scores = referee("score", bids.parent, corrected(tool, bids, work / tool / name))
        words.append("{}: {false_pct:.2f}% false, {hits_pct:.1f}% hits".format(tool, **scores))
    (raw,) = bids.rglob("*_bold.nii.gz")
    still = referee_case("still", int(name.rpartition("-")[2]), work / "cases")
    return "; ".join(words) + f"\n  the own scorer: {known_task(raw, *activation_in(still, raw))}"


def activation_in(still: Path, raw: Path) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the voxels of `raw` that are far from the referee's activation, and well inside it.

    The referee keeps its map to itself, so it is measured on the same head lying still.
    """
    image, grid = nib.load(next(still.rglob("*_bold.nii.gz"))), nib.load(raw)
    block, times = np.load(still / "truth.npz")["block"], np.linspace(-1, 1, image.shape[3])
    effect = image.get_fdata() @ np.linalg.pinv(np.c_[block, np.vander(times, 4)])[0]
    effect = resample_from_to(nib.Nifti1Image(effect, image.affine), (grid.shape[:3], grid.affine))
    effect = ndimage.gaussian_filter(effect.get_fdata(), 0.85)
    effect /= effect.max()
    return ~ndimage.binary_dilation(effect > 0.15, iterations=3), effect > 0.4


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=RUNS)
    parser.add_argument("runs", nargs="*")
    parser.add_argument("--seed", type=int, default=1, help="of the simulated cases")
    parser.add_argument("--work", type=Path, help="keep cases and outputs here")
    given = parser.parse_args()
    study = {"task": task, "rest": rest, "locked": locked}[given.study]
    with tempfile.TemporaryDirectory() as folder:
        work = given.work or Path(folder)
        for name in given.runs or RUNS[given.study]:
            bids = DATA / name
            if not name.startswith("bold-"):
                case = referee_case(name, given.seed, work / "cases")
                name, bids = case.name, case / "bids"
            print(f"{name}: {study(name, bids, work)}", flush=True)
