"""The ``kalmotion-live`` command. A wrong call fails before the numerics are imported."""

import gc
import logging
import math
import os
import signal
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from threading import Event, Thread
from typing import TYPE_CHECKING, Any

from kalmotion.cli.flags.help import Formatter, with_examples
from kalmotion.cli.main import INTERRUPTED
from kalmotion.core.errors import InputError
from kalmotion.core.wording import printable

if TYPE_CHECKING:
    from kalmotion.live.monitor.board import Board
    from kalmotion.live.monitor.events import Journal
    from kalmotion.live.monitor.following import MonitorSettings
    from kalmotion.live.monitor.server import PageServer

_SUMMARY = "Track and correct the head in each BOLD volume that a scanner exports, as it comes."
_EXAMPLES = {
    "See it work on a simulated visit": "kalmotion-live --demo demo",
    "Follow a scanner": "kalmotion-live /mnt/scanner results",
    "Give a region's mean for neurofeedback": (
        "kalmotion-live /mnt/scanner results --json --reference boldref.nii --mask roi.nii"
    ),
}
_USUAL_PORT = 8765
_TOKEN = "KALMOTION_LIVE_TOKEN"


def build_parser() -> ArgumentParser:
    """The command's arguments and flags."""
    parser = ArgumentParser(
        prog="kalmotion-live",
        usage="%(prog)s WATCH_DIR OUT_DIR [options]\n       %(prog)s --demo DIR [options]",
        description=with_examples(_SUMMARY, _EXAMPLES),
        formatter_class=Formatter,
        allow_abbrev=False,
    )
    add, folder = parser.add_argument, partial(parser.add_argument, nargs="?", type=Path)
    folder("watched", metavar="WATCH_DIR", help="where the scanner writes; it is only read")
    folder("out", metavar="OUT_DIR", help="where each run gets a folder")
    add("--json", action="store_true", help="print a JSON object for each event, and nothing else")
    text = f"port of the page; 0 picks a free one (default: {_USUAL_PORT} if it is free)"
    add("--port", type=int, metavar="N", help=text)
    text = f"address to listen on. Beyond loopback a token is needed: ${_TOKEN}, or a random one"
    add("--host", default="127.0.0.1", metavar="ADDRESS", help=text)
    text = "exit once all files are done and none has come for this long"
    add("--exit-after", type=_amount, metavar="SECONDS", help=text)
    text = "an EPI image of this head, whose position every run is corrected to"
    add("--reference", type=Path, metavar="IMAGE", help=text)
    text = "a region in the reference's position, whose mean each line then carries"
    add("--mask", type=Path, metavar="IMAGE", help=text)
    text = "movement that raises the alarm (default: 1)"
    add("--motion-limit", type=_amount, default=1.0, metavar="MM", help=text)
    text = "play a simulated visit into DIR/scanner, and follow it into DIR/live"
    add("--demo", type=Path, metavar="DIR", help=text)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 once it is told to stop or has waited, and 2 for a wrong call."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    flags = build_parser().parse_args(arguments)
    try:
        _check(flags)
        _follow(flags)
    except InputError as error:
        print(f"kalmotion-live: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _amount(text: str) -> float:
    if not 0 <= (value := float(text)) < math.inf:
        raise ArgumentTypeError("give a number that is not negative")
    return value


def _check(flags: Namespace) -> None:
    """Refuse a wrong call. WATCH_DIR is never spelt out, since it may hold a name."""
    if bool(flags.demo) == bool(flags.watched) or bool(flags.watched) != bool(flags.out):
        raise InputError("give WATCH_DIR and OUT_DIR, or else --demo DIR.")
    if flags.mask and not flags.reference:
        raise InputError("a mask needs the image that it was drawn on; give that as --reference.")
    if not 0 <= (flags.port or 0) < 2**16:
        raise InputError("give a --port from 0 to 65535.")
    if flags.demo:
        flags.watched, flags.out = flags.demo / "scanner", flags.demo / "live"
        if flags.watched.exists():
            raise InputError(f"{flags.watched} exists already; give --demo a new folder.")
    elif not (os.path.isdir(flags.watched) and os.access(flags.watched, os.R_OK | os.X_OK)):
        raise InputError("WATCH_DIR is no folder that can be read; check the path and the share.")
    flags.out = flags.out.resolve()
    if flags.out.is_relative_to(flags.watched.resolve()):
        raise InputError("OUT_DIR lies in WATCH_DIR, which is only ever read; give another.")
    try:
        flags.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"OUT_DIR cannot be made ({error.strerror}); give another.") from None
    if not os.access(flags.out, os.W_OK):
        raise InputError("OUT_DIR cannot be written to; give another.")


def _follow(flags: Namespace) -> None:
    from kalmotion.live.monitor.board import Board
    from kalmotion.live.monitor.events import Journal
    from kalmotion.live.monitor.visit import Monitor
    from kalmotion.live.tracker import warm_up

    # What other libraries say about a file may quote its name or its header.
    warnings.simplefilter("ignore")
    logging.disable()
    settings, stop = _settings(flags), Event()
    journal, board = Journal(partial(_print, as_json=flags.json)), Board(flags.motion_limit)
    server = _server(flags, journal, board)
    if not flags.json:
        print("Getting ready. The first time, compiling can take a minute.", flush=True)
    warm_up()
    player = _demo(flags.watched, stop) if flags.demo else None
    gc.freeze()  # a search of all modules for garbage would delay a volume
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    monitor = Monitor(flags.watched, settings, journal, board)
    server.start()
    try:
        journal.emit("ready", url=server.url)
        if player:
            player.start()
        monitor.run(stop, flags.exit_after)
    finally:
        monitor.tidy()
        stop.set()
        server.stop()


def _settings(flags: Namespace) -> "MonitorSettings":
    from kalmotion.core.errors import blaming
    from kalmotion.io.images.nifti import read_volume
    from kalmotion.live.monitor.following import MonitorSettings
    from kalmotion.roi.views import checked

    reference = mask = None
    if flags.reference:
        image, header = read_volume(flags.reference)
        reference = image, header.affine
        with blaming(flags.reference):
            checked(*reference, "the reference image")
    if flags.mask:
        image, header = read_volume(flags.mask)
        mask = image, header.affine
        if image.ndim != 3 or not (image > 0).any():
            raise InputError(f"{flags.mask} marks no voxel of a 3D image; give the region's mask.")
    return MonitorSettings(flags.out, reference, mask, flags.motion_limit)


def _server(flags: Namespace, journal: "Journal", board: "Board") -> "PageServer":
    from kalmotion.live.monitor.server import PageServer

    for port in (_USUAL_PORT, 0) if flags.port is None else (flags.port,):
        try:
            return PageServer(flags.host, port, os.environ.get(_TOKEN), journal, board)
        except OSError as error:
            cause = error.strerror
    raise InputError(f"the page cannot be served ({cause}); give another --port or --host.")


def _demo(folder: Path, stop: Event) -> Thread:
    from kalmotion.simulate.visit import play, simulate_visit

    folder.mkdir(parents=True)
    return Thread(target=play, args=(simulate_visit(), folder, stop), daemon=True)


def _print(line: dict[str, Any], text: str, *, as_json: bool) -> None:
    try:
        if words := text if as_json else _in_words(line):
            print(words, flush=True)
    except OSError:  # the reader has gone, but the page and the files are still of use
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _in_words(line: dict[str, Any]) -> str | None:
    run = line.get("run") or (line.get("series") is not None and f"Series {line['series']}")
    match line["event"]:
        case "ready":
            return f"Ready. The page is at {line['url']}  Ctrl-C stops."
        case "volume":
            return None
        case "start":
            shape = "x".join(map(str, line["shape"]))
            return f"{run}: Begun, with {shape} voxels every {line['repetition_time']:g} s."
        case "end":
            usable = f"{line['usable_minutes']:.1f} of {line['acquired_minutes']:.1f} minutes"
            return f"{run}: Ended after {line['volumes']} volumes; {usable} are usable."
    return f"{run}: {line['text']}" if run else str(line["text"])


if __name__ == "__main__":
    sys.exit(main())
