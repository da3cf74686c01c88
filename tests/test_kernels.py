"""Kernels are compiled once, kept wherever that is possible, and loaded only when needed."""

import os
import subprocess
import sys

import numpy as np
import pytest
from portfolios import case

from flexcvx import kernels
from flexcvx.engines.routine import Routine
from flexcvx.kernels import Reals

NOTICE = "flexcvx: compiling"
LOOPS = """
import sys
from importlib.util import find_spec, module_from_spec
import numpy as np
sys.modules["flexcvx.engines"] = module_from_spec(find_spec("flexcvx.engines"))  # spares CVXPY
from flexcvx.engines.routine import Routine
from flexcvx.kernels import Reals, helper, kernel

def twice(x: float) -> float:
    return 2 * x

def double(values: Reals, count: int) -> None:
    for i in range(count):
        values[i] = twice(values[i])

values = np.ones(3)
Routine(double)(values, 2)
print(values.sum(), "numba" in sys.modules)
doubled = helper(twice)

@kernel
def quadruple(x):
    return doubled(doubled(x))

print(quadruple(1.0))
"""


def python(*arguments, **environment):
    usual = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = usual | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout.split(), done.stderr


def test_kernels_are_kept_without_a_writable_install_or_home(tmp_path):
    # A file in a folder's place stops even the superuser from writing there.
    (tmp_path / "loops.py").write_text(LOOPS)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "temporary").mkdir()
    home, temporary = str(tmp_path / "home"), str(tmp_path / "temporary")
    places = {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": temporary}
    output, errors = python(tmp_path / "loops.py", **places)
    assert (output, errors.count(NOTICE)) == (["5.0", "True", "4.0"], 1)
    assert python(tmp_path / "loops.py", **places) == (["5.0", "False", "4.0"], "")


def test_numba_is_not_imported_by_an_exact_solve_or_by_later_training():
    case("three-stage").train()
    script = """
import sys
from portfolios import case
case("three-stage").solve()
print("llvmlite" in sys.modules)
case("three-stage").train()
print("numba" in sys.modules)
"""
    chosen = {name: os.environ[name] for name in ["NUMBA_CACHE_DIR"] if name in os.environ}
    output, errors = python("-c", script, **chosen)
    assert output == ["False", "False"]
    assert NOTICE not in errors


def halve(values: Reals) -> None:
    values[0] /= 2


def test_damaged_machine_code_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    values = np.array([8.0])
    Routine(halve)(values)
    (stored,) = tmp_path.glob("flexcvx/halve-*")
    size = stored.stat().st_size
    stored.write_bytes(stored.read_bytes()[: size // 2])
    Routine(halve)(values)
    assert (values[0], stored.stat().st_size) == (2, size)


def test_a_routine_refuses_an_array_that_it_would_misread(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    routine = Routine(halve)
    for wrong in (np.ones(2, np.float32), np.ones(4)[::2]):
        with pytest.raises(TypeError, match="contiguous array of float64"):
            routine(wrong)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="temporary folders are private there")
def test_a_temporary_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    *_, private = kernels.cache_folders(tmp_path / "source" / "loops.py")
    assert private.parent == tmp_path
    private.chmod(0o777)
    assert private not in kernels.cache_folders(tmp_path / "source" / "loops.py")
