"""Building the manual's site warns of each kind of fault, and CI turns warnings into errors."""

import io

import pytest
from places import ROOT

import flexcvx as fx

pytest.importorskip("myst_parser")
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

README = """# Home

[fine](docs/guide.md#a-heading) [fine](present.toml) [broken](docs/guide.md#from-the-readme)

## Manual

### Guides

| Page |
|---|
| [Guide](docs/guide.md) |
| [API](docs/api.md) |
"""
GUIDE = """# Guide

## A heading

[fine](#a-heading) [fine](api.md#names) [fine](../present.toml)
[broken](no-page.md) [broken](#no-heading) [broken](api.md#no-anchor) [broken](../no-file.toml)
![broken](no-image.png)
"""


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # within Sphinx's extensions
def test_faults_give_warnings_and_nothing_else_does(tmp_path, monkeypatch):
    files = {
        "README.md": README,
        "present.toml": "",
        "docs/index.md": "",
        "docs/guide.md": GUIDE,
        "docs/api.md": "# API\n\n## Names\n\n`L2`, `State`, `Each`,\n`read_case`, `Random`\n",
        "docs/unlisted-page.md": "# Unlisted\n",
    }
    (docs := tmp_path / "docs").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    for item in (fx.L2, fx.read_case, fx.RiskMeasure.value, fx.Random.parts):
        monkeypatch.setattr(item, "__doc__", None)
    monkeypatch.setattr(fx.Each, "__doc__", "Each(values)")  # as a dataclass makes one up
    monkeypatch.setattr(fx, "__all__", ["L2", "State", "Each", "read_case", "Random", "Line"])
    monkeypatch.syspath_prepend(ROOT / "docs/_sphinx")

    output = io.StringIO()
    with docutils_namespace():
        folders = docs, ROOT / "docs", tmp_path / "site", tmp_path / "cache"
        Sphinx(*folders, "dummy", status=None, warning=output).build()

    warnings = output.getvalue().splitlines()
    faults = ["from-the-readme", "no-page", "no-heading", "no-anchor", "no-file", "no-image"]
    faults += ["unlisted-page", "flexcvx.Line is public: list it"]
    undocumented = ["L2", "L2.value", "Each", "read_case", "Random.parts"]
    faults += [f"flexcvx.{name} is public: give it a docstring" for name in undocumented]
    assert [fault for fault in faults if not any(fault in line for line in warnings)] == []
    assert [line for line in warnings if not any(fault in line for fault in faults)] == []
