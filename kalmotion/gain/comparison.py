"""From one BOLD file to its findings, its picture and its scores as JSON."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from kalmotion._version import __version__
from kalmotion.core.errors import InputError
from kalmotion.gain import findings
from kalmotion.gain.findings import GainFinding, Wording
from kalmotion.gain.picture import shown_voxels, write_picture
from kalmotion.gain.rest import score_rest
from kalmotion.gain.scores import Score, Scores
from kalmotion.gain.study import Stated, prepare
from kalmotion.gain.task import score_tasks
from kalmotion.io.bids.names import output_name, sidecar_path
from kalmotion.io.bids.sidecars import write_sidecar
from kalmotion.io.origins import checksum
from kalmotion.io.text.documents import read_json


class ComparedRun(NamedTuple):
    """What was found for one run, and where it was written."""

    wording: Wording
    picture_file: Path
    scores_file: Path


def compare(
    bold_file: Path,
    out_dir: Path,
    *,
    stated: Stated,
    seed: int,
    say: Callable[[str], None],
) -> ComparedRun:
    """Compare the two tools on a run, and `say` what is being done. `out_dir` must exist."""
    picture, rng = out_dir / output_name(bold_file, "gain", ".png"), np.random.default_rng(seed)
    _check_name(bold_file, sidecar_path(picture))
    # The six corrected series may not fit in the system's temporary folder.
    with TemporaryDirectory(prefix=".work-", dir=out_dir) as scratch:
        say("correcting the run with both tools")
        study = prepare(bold_file, Path(scratch), stated)
        say("planting task responses in a copy")
        task = score_tasks(study, shown_voxels(study), rng)
        say("planting resting networks in a copy")
        rest = score_rest(study, rng)
    found = [
        findings.about_detection(task.detection),
        findings.about_activation(task.activation),
        findings.about_connectivity(rest.plain),
    ]
    summary = findings.headline(found, has_slice_times=study.setting.run.has_slice_times)
    wording = Wording(summary, found, [*study.warnings, *task.warnings])
    write_picture(picture, study, task, rest, wording)
    content = {
        "GeneratedBy": f"kalmotion {__version__}",
        "SourceFile": bold_file.name,
        "SourceChecksum": checksum(bold_file),
        "Settings": {**stated._asdict(), "timing": stated.timing._asdict(), "seed": seed},
        "Summary": summary,
        "Detection": _stored(task.detection, found[0]),
        "TaskLockedMotion": _stored(task.activation, found[1]),
        "Connectivity": _stored(rest.plain, found[2]),
        "ConnectivityGSR": _stored(rest.regressed),
    }
    scores_file = write_sidecar(picture, content, wording.warnings)
    return ComparedRun(wording, picture, scores_file)


def _check_name(bold_file: Path, scores_file: Path) -> None:
    own = checksum(bold_file)
    if own and scores_file.exists() and read_json(scores_file).get("SourceChecksum") != own:
        raise InputError(
            f"{scores_file} was not made from {bold_file}; delete it, or give another OUT_DIR."
        )


def _stored(scores: Scores[Score], finding: GainFinding | None = None) -> dict[str, Any]:
    verdict = {"verdict": finding.verdict} if finding else {}
    return verdict | {name: score._asdict() for name, score in vars(scores).items()}
