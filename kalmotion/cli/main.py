"""The ``kalmotion`` command. Each stage imports only what it needs, so a wrong call fails fast."""

import gc
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from kalmotion.core.errors import InputError
from kalmotion.core.wording import printable

INTERRUPTED = 130  # as a shell reports Ctrl-C


def command() -> NoReturn:
    """:func:`main` in a process that does nothing else."""
    status = main()
    gc.freeze()  # Python would search everything for garbage as it exits
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 if every job succeeded, 1 if any did not, 2 for a wrong call."""
    # BLAS only ever gets one thread, but would start one per core as NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except (InputError, OSError) as error:
        print(f"kalmotion: error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\nkalmotion: interrupted. Run the command again to resume.", file=sys.stderr)
        return INTERRUPTED


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Modules live for ever, so they need not be searched for garbage, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _run(arguments: Sequence[str]) -> int:
    with _without_garbage_collection():
        from kalmotion.cli.parser import parse

        flags = parse(arguments)
        flags.command = shlex.join(["kalmotion", *arguments])
        from kalmotion.cli.call_checks import check_call

        check_call(flags)
        from kalmotion.cli import app, one_file
        from kalmotion.cli.settings import engine_of
        from kalmotion.workflows.engines import load_engine

        working = flags.analysis_level == "participant" and not (
            flags.dry_run or flags.reports_only
        )
        if working and (engine := engine_of(flags)):
            load_engine(engine)  # once, for all workers
    return one_file.run(flags) if flags.file else app.run(flags)
