"""Starting and ending the process cheaply, as fixed costs decide the time of a short run."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

# Libraries take hold of these as they are imported, but seldom or never call them.
_SELDOM_USED = (
    "numpy.f2py",
    "numpy.testing",
    "numpy.polynomial",
    "scipy.special",
    "urllib.request",
)
_USED_LATER = "scipy.ndimage"  # which can then load while the first series is read
_MALLOC_SETTINGS = {-1: 2**26, -3: 2**25}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD [bytes]


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Modules live for ever, so they need not be searched for garbage, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def trim_libraries() -> None:
    """Keep the libraries from loading large parts that a run does not need."""
    for name in (*_SELDOM_USED, _USED_LATER):
        package, _, member = name.rpartition(".")
        vars(import_module(package)).setdefault(member, _Deferred(name))
    _import_without("nibabel", "pydicom", "indexed_gzip")  # for header extensions, and for seeking
    if not os.path.exists(".numba_config.yaml"):
        _import_without("numba", "yaml")
    # No kernel uses an extension, for which numba would search every installed package.
    vars(import_module("numba.core.entrypoints"))["_already_initialized"] = True


def keep_freed_memory() -> None:
    """Keep glibc from handing each volume's memory back, for the system to clear it anew."""
    with suppress(AttributeError):  # another C library
        for setting, size in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)


def exit_at_once(status: int) -> NoReturn:
    """End the process after its exit handlers, without taking every module and kernel apart."""
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(BrokenPipeError):  # as after "| head"
            stream.flush()
    os._exit(status)


def _import_without(library: str, *extras: str) -> None:
    """Import a library as if its optional `extras` were not installed."""
    hidden = [name for name in extras if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import_module(library)
    finally:
        for name in hidden:
            del sys.modules[name]


class _Deferred(ModuleType):
    """Stands in a package for one of its modules, and imports that when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # asked by code that merely inspects the package
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)
