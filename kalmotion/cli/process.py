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

# SciPy's packages take hold of these as they are imported, but seldom or never call them.
_SELDOM_USED = ("numpy.f2py", "numpy.testing", "numpy.polynomial", "scipy.special")
# Where they are installed nibabel imports these, to parse header extensions and to seek in files.
_NIBABEL_EXTRAS = ("pydicom", "indexed_gzip")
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
    for name in _SELDOM_USED:
        package, _, member = name.rpartition(".")
        vars(import_module(package)).setdefault(member, _Deferred(name))
    hidden = [name for name in _NIBABEL_EXTRAS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import_module("nibabel")
    finally:
        for name in hidden:
            del sys.modules[name]
    # No kernel uses an extension, for which numba would search every installed package.
    vars(import_module("numba.core.entrypoints"))["_already_initialized"] = True


def tune_runtime() -> None:
    """Suit the interpreter and the allocator to threads that work through large arrays."""
    # A thread that decompresses would otherwise wait 5 ms for the interpreter after each block.
    sys.setswitchinterval(2e-4)
    # Glibc would hand the memory of each volume back to the system, which then clears it anew.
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


class _Deferred(ModuleType):
    """Stands in a package for one of its modules, and imports that when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # asked by code that merely inspects the package
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)
