"""The ``kalmotion`` command. Each stage imports only what it needs, so a wrong call fails fast."""

import os
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

from kalmotion.cli import process
from kalmotion.core.errors import InputError
from kalmotion.core.wording import printable

_INTERRUPTED = 130  # as a shell reports Ctrl-C


def command() -> NoReturn:
    """:func:`main` in a process that does nothing else, which can start and end sooner."""
    process.exit_at_once(main(own_process=True))


def main(arguments: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run the command. Return 0 if every job succeeded, 1 if any did not, 2 for a wrong call.

    With `own_process`, libraries are loaded in a way that would not suit other users of them.
    """
    # BLAS only ever gets one thread, but would start one per core as NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _run(sys.argv[1:] if arguments is None else arguments, own_process)
    except (InputError, OSError) as error:
        print(f"kalmotion: error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\nkalmotion: interrupted. Run the command again to resume.", file=sys.stderr)
        return _INTERRUPTED


def _run(arguments: Sequence[str], own_process: bool) -> int:
    with process.without_garbage_collection():
        from kalmotion.cli.parser import parse

        flags = parse(arguments)
        flags.command = shlex.join(["kalmotion", *arguments])
        from kalmotion.cli.call_checks import check_call

        check_call(flags)
        if own_process:
            process.trim_libraries()
            process.keep_freed_memory()
        from kalmotion.cli import app, one_file
        from kalmotion.cli.settings import engine_of
        from kalmotion.workflows.engines import load_engine

        working = flags.analysis_level == "participant" and not (
            flags.dry_run or flags.reports_only
        )
        if working and (engine := engine_of(flags)):
            load_engine(engine)  # once, for all workers
    return one_file.run(flags) if flags.file else app.run(flags)
