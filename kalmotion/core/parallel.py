"""Compiled kernels, and the thread pool that runs them.

Kernels release the GIL and never use numba's own threading layer, which hangs forked workers.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import lru_cache, partial
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys
from threadpoolctl import ThreadpoolController

from kalmotion.core.sources import source_digest

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")

# Everything in fastmath but the promise of no NaN or infinity: NaN marks missing data.
_FAST = {"reassoc", "contract", "arcp", "nsz", "afn"}
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_helpers: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("helpers", default=None)
_MOST_HELPERS = 1024  # each is started only when there is work for it
_cached: list[Any] = []
_uncached: list[Callable[..., Any]] = []


def _compile(function: F, *, cache: bool = True, **options: Any) -> F:
    options |= {"nogil": True, "fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=cache, **options)(function)
    except RuntimeError:  # no folder can hold the cache, as in a read-only container
        _uncached.append(function)
        return _compile(function, cache=False, **options)
    if compiled is function:  # as it is under NUMBA_DISABLE_JIT
        return function
    compiled.get_call_template = partial(_without_literals, compiled.get_call_template)
    if cache:
        # Numba stamps a cached kernel with its own file alone, and offers no public way to add the
        # files of the kernels and constants that are compiled into it.
        compiled._cache._cache_file._source_stamp = source_digest(function.__module__)
        compiled._cache.load_overload = partial(_load_cached, compiled._cache)
        _cached.append(compiled)
    return cast(F, compiled)


def _without_literals(resolve: Callable[..., Any], kinds: Any, keywords: Any) -> Any:
    """Type a call between kernels. Numba would compile a variant for every constant passed."""
    return resolve(tuple(map(numba.types.unliteral, kinds)), keywords)


def keeps_kernels() -> bool:
    """Whether every kernel that has been defined has a folder in which to be cached."""
    return not _uncached


def load_kernels(package: str) -> None:
    """Load each kernel of `package` that has been imported, as far as the cache holds it."""
    codegen = cpu_target.target_context.codegen()
    for compiled in [each for each in _cached if each.__module__.startswith(package)]:
        for key in compiled._cache._cache_file._load_index():
            if key == compiled._cache._index_key(key[0], codegen):  # made for this processor
                compiled.compile(key[0])


def _load_cached(cache: Any, signature: Any, context: Any) -> Any:
    """Numba's ``load_overload``, without first setting up the compiler, which takes 0.3 s.

    Machine code needs the runtime alone. If there is none to load, numba sets up the rest itself.
    """
    rtsys.initialize(cpu_target.target_context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def kernel(function: F) -> F:
    """Compile `function` on first use, cached on disk, to run without the GIL."""
    return _compile(function)


def inlined(function: F) -> F:
    """As :func:`kernel`, for a small helper that must vanish into its caller's inner loop."""
    return _compile(function, inline="always")


def subroutine(function: F) -> F:
    """A part of a kernel, which allocates nothing and must never be called from Python.

    It compiles faster than a kernel, and counts no references to the arrays that it is given.
    """
    return _compile(function, cache=False, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def thread_count() -> int:
    """The limit in force, else ``OMP_NUM_THREADS``, else every core that this process may use."""
    if limit := _threads.get():
        return limit
    if (setting := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(setting):
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(1)
def _libraries(modules: int) -> Any:
    """The loaded thread pools. Finding them is slow, so it is redone only after new imports."""
    return ThreadpoolController()


@contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    """Run kalmotion on at most `count` threads; None keeps the present limit.

    BLAS gets one thread whatever the limit, so that results do not depend on it.

    Parameters
    ----------
    count
        The largest number of threads, or None.
    """
    token = _threads.set(count or thread_count())
    try:
        with _libraries(len(sys.modules)).limit(limits=1, user_api="blas"), _pool():
            yield
    finally:
        _threads.reset(token)


@contextmanager
def _pool() -> Iterator[ThreadPoolExecutor]:
    """The threads of the enclosing block, or new ones that last until this block ends.

    Starting threads anew would take as long as many a task. Those of a parent process are not
    there after a fork.
    """
    if (enclosing := _helpers.get()) and enclosing[0] == os.getpid():
        yield enclosing[1]
        return
    with ThreadPoolExecutor(_MOST_HELPERS) as pool:
        token = _helpers.set((os.getpid(), pool))
        try:
            yield pool
        finally:
            _helpers.reset(token)


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``[function(item) for item in items]`` on the pool. Calls nested in it run serially.

    Split work by the data and never by :func:`thread_count`, and results will not depend on it.
    """
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    errors: dict[int, Exception] = {}
    waiting = deque(enumerate(items))

    def work() -> None:
        _threads.set(1)
        while not errors:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(item)
            except Exception as error:
                errors[index] = error

    with _pool() as pool:
        others = [pool.submit(work) for _ in range(workers - 1)]
        try:
            copy_context().run(work)
        finally:
            waiting.clear()  # after Ctrl-C, the other threads stop too
            for other in others:
                other.result()
    if errors:
        raise errors[min(errors)]  # the one that a single thread would have met
    return [results[index] for index in range(len(items))]


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover ``range(length)``."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
