"""Compiling inner loops with Numba, which is slow to import and so waits until it is needed."""

import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Reals = Annotated[NDArray[Any], "float64"]  # flat arrays, as routines take them
Indices = Annotated[NDArray[Any], "int64"]

# Reordering sums lets loops use vector instructions. Infinities keep their meaning.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
_ours: set[Callable[..., Any]] = set()


def kernel(function: Function) -> Function:
    """A function that is compiled on first use, kept on disk, and runs without the lock."""
    numba = _numba()
    _ours.add(function)
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # neither the package's folder nor the user's can be written
        if folder := _private_folder():
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            with suppress(RuntimeError):
                compiled.enable_caching()
            numba.config.CACHE_DIR = usual
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels in the same file call, since the cache goes by file."""
    return cast(Function, _numba().njit(no_cpython_wrapper=True, nogil=True, **OPTIONS)(function))


def take_ticket(counter: Indices) -> int:
    """The counter's value, which then rises by one. In a routine, no two threads get the same."""
    counter[0] += 1
    return int(counter[0]) - 1


@cache
def announce_compiling() -> None:
    """Explain the wait, once in a process."""
    if sys.stderr:
        print("flexcvx: compiling its solvers, which later runs will reuse", file=sys.stderr)


def cache_folders(source: Path) -> Iterator[Path]:
    """Where the machine code of a source file may be kept, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "flexcvx"
    else:
        yield source.parent / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home) / "flexcvx"
    if folder := _private_folder():
        yield folder


def _private_folder() -> Path | None:
    """A temporary folder that no other user can write to, since what it holds will be run."""
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None  # Windows gives each user their own
        folder = Path(tempfile.gettempdir()) / f"flexcvx-{user or 0}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        is_private = user is None or (found.st_uid == user and not found.st_mode & 0o077)
        if stat.S_ISDIR(found.st_mode) and is_private:
            return folder
    return None


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, compiling: Any) -> None:
            if compiling.data["dispatcher"].py_func in _ours:
                announce_compiling()

        def on_end(self, compiling: Any) -> None:
            pass

    event.register("numba:compile", Listener())
    return numba
