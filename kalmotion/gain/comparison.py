"""From one BOLD file to its findings, its picture and its scores as JSON."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from kalmotion._version import __version__
from kalmotion.gain import findings
from kalmotion.gain.findings import GainFinding
from kalmotion.gain.picture import shown_voxels, write_picture
from kalmotion.gain.rest import score_rest
from kalmotion.gain.scores import Score, Scores
from kalmotion.gain.study import prepare
from kalmotion.gain.task import score_tasks
from kalmotion.io.bids.names import output_name
from kalmotion.io.bids.sidecars import write_sidecar
from kalmotion.io.images.stated_timing import StatedTiming


class ComparedRun(NamedTuple):
    """What was found for one run, and where it was written."""

    findings: list[GainFinding]
    warnings: tuple[str, ...]
    picture_file: Path
    scores_file: Path


def compare(
    bold_file: Path,
    out_dir: Path,
    *,
    stated: StatedTiming | None = None,
    mask_file: Path | None = None,
    seed: int = 1,
    say: Callable[[str], None] = lambda _: None,
) -> ComparedRun:
    """Compare the two tools on a run, and `say` what is being done. `out_dir` must exist."""
    rng = np.random.default_rng(seed)
    # The six corrected series may not fit in the system's temporary folder.
    with TemporaryDirectory(prefix=".work-", dir=out_dir) as scratch:
        say("correcting the run with both tools")
        study = prepare(bold_file, Path(scratch), stated=stated, mask_file=mask_file)
        say("planting task responses in a copy")
        task = score_tasks(study, shown_voxels(study), rng)
        say("planting resting networks in a copy")
        rest = score_rest(study, rng)
    found = [
        findings.about_detection(task.detection),
        findings.about_activation(task.activation),
        findings.about_connectivity(rest.plain),
    ]
    picture = out_dir / output_name(bold_file, "gain", ".png")
    write_picture(picture, study, task, rest, found)
    content = {
        "GeneratedBy": f"kalmotion {__version__}",
        "SourceFile": bold_file.name,
        "Seed": seed,
        "Summary": findings.headline(found),
        "Detection": _stored(task.detection, found[0]),
        "TaskLockedMotion": _stored(task.activation, found[1]),
        "Connectivity": _stored(rest.plain, found[2]),
        "ConnectivityGSR": _stored(rest.regressed),
    }
    scores_file = write_sidecar(picture, content, study.warnings)
    return ComparedRun(found, study.warnings, picture, scores_file)


def _stored(scores: Scores[Score], finding: GainFinding | None = None) -> dict[str, Any]:
    verdict = {"verdict": finding.verdict} if finding else {}
    return verdict | {name: score._asdict() for name, score in vars(scores).items()}
