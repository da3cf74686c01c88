import runpy
import shutil
import tomllib

from places import ROOT

import flexcvx as fx


def test_the_cases_are_found_where_a_wheel_puts_them(tmp_path):
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    for source, target in build["targets"]["wheel"]["force-include"].items():
        shutil.copytree(ROOT / source, tmp_path / target)
    installed = shutil.copy(ROOT / "studies/cases.py", tmp_path / "studies")
    names = "three-stage", "in-sample", "out-of-sample", "tight-day", "fleet-day"
    paths = list(map(runpy.run_path(installed)["case_path"], names))
    assert all(path.is_relative_to(tmp_path.resolve()) and path.is_file() for path in paths)
    assert [fx.read_case(path).stages for path in paths[:4]] == [3, 6, 24, 24]
