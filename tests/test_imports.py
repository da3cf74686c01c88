"""The library is imported on first use, and help never uses it."""

import subprocess
import sys

import pytest
from places import SCENARIOS

import flexcvx as fx
from flexcvx import public


def run(code):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=SCENARIOS.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_imports_no_numerical_library():
    shown = run(
        "import sys\n"
        "from flexcvx.cli import main\n"
        "for words in ([], *([name] for name in main.commands)):\n"
        "    main([*words, '--help'], standalone_mode=False)\n"
        "print({'numpy', 'scipy', 'cvxpy', 'pandas', 'xarray', 'numba'} & set(sys.modules))"
    )
    assert shown.count("Usage:") > 6
    assert shown.endswith("set()\n")


def test_a_command_has_imported_the_library_before_its_clock_starts_but_not_matplotlib():
    shown = run(
        "import sys, flexcvx\n"
        "from flexcvx.cli import input_file, main\n"
        "def look(path):\n"
        "    print('flexcvx.public' in sys.modules)\n"
        "    flexcvx.plot.fan\n"
        "    print({'matplotlib', 'h5netcdf'} & set(sys.modules))\n"
        "    sys.exit()\n"
        "input_file.InputFile.open = look\n"
        "main(['solve', 'case.toml'])"
    )
    assert shown == "True\nset()\n"


def test_the_package_offers_every_public_name_and_no_other():
    starred = {}
    exec("from flexcvx import *", starred)
    del starred["__builtins__"]
    assert starred == {name: getattr(public, name) for name in public.__all__}
    assert set(starred) <= set(dir(fx))
    with pytest.raises(AttributeError, match="has no attribute 'Modle'"):
        _ = fx.Modle
