"""One large gzip stream, decompressed on several cores.

Rapidgzip starts in several places at once, and mends afterwards what referred to earlier bytes.
That takes up to three times the CPU time of ISA-L, and so pays only with many cores.
"""

import os
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

from kalmotion.core.parallel import thread_count

_FEWEST_THREADS = 4
_MOST_THREADS = 16
_BYTES_PER_THREAD = 2**26  # of the contents, at least; each thread holds about 12 MB
_CHUNK_BYTES = 2**20  # of the file, that one thread takes at a time


def read_in_parallel(path: Path, size: int, read: Callable[[BufferedIOBase], None]) -> bool:
    """Call `read` on the `size` bytes that the file holds, if it is gzipped and that would pay.

    Returns whether that succeeded. Any odd or damaged file is left to the ordinary reader, so that
    what is accepted, and how the rest is refused, do not depend on the number of threads.
    """
    threads = min(thread_count(), size // _BYTES_PER_THREAD, _MOST_THREADS)
    if threads < _FEWEST_THREADS or path.suffix.lower() != ".gz" or not _states_size(path, size):
        return False
    from rapidgzip import RapidgzipFile

    try:
        with RapidgzipFile(os.fspath(path), threads, chunk_size=_CHUNK_BYTES) as stream:
            read(stream)
    except (EOFError, MemoryError, OSError, RuntimeError, ValueError):
        return False
    return True


def _states_size(path: Path, size: int) -> bool:
    """Whether a gzip file ends as one whole stream of `size` bytes does."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(), "little") == size % 2**32
