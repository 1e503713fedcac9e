"""The ``kalmotion-gain`` command. A wrong call fails before the numerics are imported."""

import logging
import os
import shutil
import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from kalmotion.cli.flags.help import Formatter, with_examples
from kalmotion.cli.flags.values import any_path, image_file, positive_count
from kalmotion.cli.main import INTERRUPTED
from kalmotion.cli.planning.discovery import Found, Identity, files_of, subjects_of
from kalmotion.core.errors import InputError
from kalmotion.core.wording import counted, printable
from kalmotion.io.bids.names import output_name

if TYPE_CHECKING:
    from kalmotion.gain.comparison import ComparedRun

_SUMMARY = (
    "Say what your study would gain over volume-wise motion correction (niimath -moco), by "
    "planting known signals in copies of your own BOLD runs. Each run gets a picture."
)
_EXAMPLES = {
    "One run": "kalmotion-gain sub-01/func/sub-01_task-rest_bold.nii.gz gain",
    "Every BOLD run of a dataset": "kalmotion-gain BIDS_DIR gain",
    "A file with no sidecar": "kalmotion-gain run.nii.gz gain --tr 2 --slice-timing interleaved",
}


def build_parser() -> ArgumentParser:
    """The command's arguments and flags."""
    parser = ArgumentParser(
        prog="kalmotion-gain",
        usage="%(prog)s RUN [RUN ...] OUT_DIR [options]",
        description=with_examples(_SUMMARY, _EXAMPLES),
        formatter_class=Formatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("runs", nargs="+", type=any_path, metavar="RUN", help="a raw BOLD run, or a BIDS dataset")
    add("out", type=any_path, metavar="OUT_DIR", help="where the pictures and the scores go")
    add("--tr", type=float, metavar="SECONDS", help="in place of the sidecar's RepetitionTime")
    text = "in place of the sidecar's SliceTiming: an order's name, the times, or a file of them"
    add("--slice-timing", metavar="TIMING", help=text)
    text = "slices excited at once, where the slice timing is a name"
    add("--multiband", type=positive_count, default=1, metavar="N", help=text)
    add("--slice-axis", choices=list("ijk"), help="the array axis along which slices are stacked")
    add("--mask", type=image_file, metavar="IMAGE", help="a brain mask of your own, on any grid")
    text = "leading volumes that are not in steady state (default: they are detected)"
    add("--dummy-scans", type=int, metavar="N", help=text)
    text = "chooses the planted signals and the sham tasks (default: 1)"
    add("--seed", type=positive_count, default=1, metavar="N", help=text)
    add("--nprocs", type=positive_count, metavar="N", help="cores to use (default: all)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 if every run was scored, 1 if any was not, 2 for a wrong call."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    flags = build_parser().parse_args(arguments)
    try:
        runs = list(dict.fromkeys(run for given in flags.runs for run in _runs_in(given)))
        _check(runs, flags)
        return _compare_all(runs, flags)
    except InputError as error:
        print(f"kalmotion-gain: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return INTERRUPTED


def _runs_in(path: Path) -> list[Path]:
    """A file itself, or the magnitude of each BOLD run of a dataset, by its first echo."""
    if not os.path.lexists(path):
        raise InputError(f"{path} does not exist; give a BOLD file or a BIDS dataset.")
    if not path.is_dir():
        return [path]
    firsts: dict[Identity, Found] = {}
    for subject in subjects_of(path):
        for file in files_of(path, subject):
            if file.role == "bold" and file.name.suffix == "bold" and file.part in (None, "mag"):
                firsts.setdefault(file.identity, file)
    if not firsts:
        raise InputError(f"{path} has no sub-*/func/*_bold.nii[.gz]; give a dataset, or a file.")
    return [file.path for file in firsts.values()]


def _check(runs: list[Path], flags: Namespace) -> None:
    if missing := [name for name in ("niimath", "nilearn") if find_spec(name) is None]:
        raise InputError(f"the comparison needs more packages; pip install {' '.join(missing)}")
    if flags.out.is_file() or flags.out.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{flags.out} is no folder; give OUT_DIR after the runs.")
    names = Counter(output_name(run, "gain", "") for run in runs)
    if alike := [str(run) for run in runs if names[output_name(run, "gain", "")] > 1]:
        raise InputError(
            f"the results of {alike[0]} and {alike[1]} would have one name; "
            "compare them into different folders."
        )


def _compare_all(runs: list[Path], flags: Namespace) -> int:
    from kalmotion.cli.execution.derivatives import make_writable
    from kalmotion.core.parallel import thread_limit
    from kalmotion.gain.comparison import compare
    from kalmotion.gain.study import Stated
    from kalmotion.io.images.stated_timing import StatedTiming, slice_timing_text

    slices = flags.slice_timing and slice_timing_text(flags.slice_timing)
    timing = StatedTiming(flags.tr, slices, flags.multiband, flags.slice_axis)
    stated = Stated(timing, flags.mask, flags.dummy_scans)
    make_writable(flags.out)
    # A run's warnings are told with its findings, and those of its copies would only repeat them.
    logging.getLogger("kalmotion").addHandler(logging.NullHandler())
    done = []
    for run in runs:
        print(printable(run.name), flush=True)
        try:
            with thread_limit(flags.nprocs):
                done.append(compare(run, flags.out, stated=stated, seed=flags.seed, say=_progress))
        except (InputError, OSError) as error:
            print(f"  not compared: {printable(str(error))}\n", file=sys.stderr, flush=True)
        else:
            _tell(done[-1])
    if len(runs) > 1 and done:
        _sum_up(done, len(runs))
    return int(len(done) < len(runs))


def _progress(doing: str) -> None:
    print(f"  {doing}", file=sys.stderr, flush=True)


def _tell(comparison: "ComparedRun") -> None:
    wording = comparison.wording
    width = min(shutil.get_terminal_size().columns, 100)
    paragraphs = [
        *(f"warning: {printable(warning)}" for warning in wording.warnings),
        *(f"{each.topic}: {each.verdict}. {each.text}" for each in wording.findings),
    ]
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, width, initial_indent="- ", subsequent_indent="  "))
    print(textwrap.fill(wording.summary, width))
    print(f"Picture: {comparison.picture_file}\nScores: {comparison.scores_file}\n", flush=True)


def _sum_up(done: list["ComparedRun"], asked: int) -> None:
    print(f"{len(done)} of {counted(asked, 'run')} compared.")
    for alike in zip(*(each.wording.findings for each in done), strict=True):
        counts = Counter(finding.verdict for finding in alike)
        print(
            f"{alike[0].topic}: a gain in {counts['gain']}, none in {counts['no gain']}, "
            f"and a loss in {counts['loss']}."
        )


if __name__ == "__main__":
    sys.exit(main())
