"""Keeping both workers busy, and each compiled routine to one of them."""

import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # idle BLAS threads spin on the other worker's core

TESTS = Path(__file__).parent
# With nothing cached, one worker compiles the simplex routine in the first file. The other takes
# the files that need no routine, and then compiles the price kernels. Slow files follow, so that
# the run ends on quick ones.
ORDER = [
    "sddp/test_training.py",
    "io/series",
    "io/stays",
    "test_imports.py",
    "risk/test_weights.py",
    "risk/test_conic.py",
    "risk/test_axioms.py",
    "compiler/test_series.py",
    "fit/test_fit.py",
    "io/case/test_errors.py",
    "prices/test_bounds.py",
    "exact",
    "studies/test_paper.py",
    "studies/test_wind.py",
    "model/test_extensions.py",
    "test_docs.py",
    "test_parallel.py",
    "io/sof",
    "evaluate",
    "studies",
    "plot",
    "prices",
    "cli",
    "scaling",
    "test_kernels.py",
]


def pytest_collection_modifyitems(items):
    def place(path):
        listed = (i for i, name in enumerate(ORDER) if path.is_relative_to(TESTS / name))
        return next(listed, len(ORDER))

    places = {path: place(path) for path in {item.path for item in items}}
    items.sort(key=lambda item: places[item.path])


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays to the end, so the garbage collector need not look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def compile_in_turn(tmp_path_factory):
    """A worker that needs a routine which the other is compiling waits for it."""
    if os.name != "posix" or "PYTEST_XDIST_WORKER" not in os.environ:
        yield
        return
    import fcntl

    from flexcvx.engines.routine import Routine

    def locked(routine, *arguments, code=Routine._code):
        with open(tmp_path_factory.getbasetemp().parent / routine._function.__name__, "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return code(routine, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Routine, "_code", locked)
        yield
