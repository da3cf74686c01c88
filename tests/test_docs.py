"""The examples in the README and the manual work.

A page's blocks run in order, in one namespace, in a folder that holds a copy of scenarios/.
Commands that write a report are cut short. With UPDATE_FIGURES=1 they run in full, and the pictures
that the examples save replace the manual's.
"""

import os
import re
import shlex
import shutil
import sys
import textwrap
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner
from places import ROOT

import flexcvx as fx
from flexcvx.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```", re.M | re.S)
COMMAND = re.compile(r"^(?:\$ )?(?:python3? -m )?flexcvx +(.*)", re.M)
# Synopses, and commands that take long or need other processes.
NOT_RUN = re.compile(r"\bCASE\b|--scheduler|--workers|(tight|fleet)-day|-sample\.toml")
UPDATE_FIGURES = bool(os.environ.get("UPDATE_FIGURES"))
BRIEFLY = {
    "solve": ["--paths=2", "--iterations=1"],
    "backtest": ["--test-days=1", "--iterations=1"],
}


def run_python(code, name, module):
    exec(compile(code, name, "exec", dont_inherit=True), vars(module))


def read_toml(text):
    """A whole case is read, and kept under the name in its first line. A part need only parse."""
    if "stages" in tomllib.loads(text):
        named = re.match(r"# (\S+\.toml)", text)
        path = Path(named[1] if named else "example.toml")
        path.write_text(text, encoding="utf-8")
        fx.read_case(path)


def run_commands(text):
    for line in COMMAND.findall(text.replace("\\\n", " ")):
        if NOT_RUN.search(line):
            continue
        words = shlex.split(line, comments=True)
        reads = words[1:2] if words[0] != "init" else []
        if any(not (Path(word).exists() or word.startswith(("scenarios/", "-"))) for word in reads):
            continue  # it stands for a file of the reader's
        if "--out" in words and not UPDATE_FIGURES:
            words += BRIEFLY.get(words[0], [])
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, f"flexcvx {line}\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    plt.switch_backend("agg")
    text = page.read_text(encoding="utf-8")
    if "import pypsa" in text:
        pytest.importorskip("pypsa")
    for block in BLOCK.finditer(text):
        language, body = block[2], textwrap.dedent(block[3])
        if language == "python":
            run_python("\n" * text.count("\n", 0, block.start(3)) + body, str(page), module)
        elif language == "toml":
            read_toml(body)
        elif language in ("console", "sh", "bash"):
            run_commands(body)
    plt.close("all")
    for picture in tmp_path.glob("*.png"):
        if UPDATE_FIGURES and f"figures/{picture.name}" in text:
            shutil.copy(picture, ROOT / "docs/figures")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_pictures_are_small_and_shown():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for picture in (ROOT / "docs/figures").iterdir():
        assert picture.stat().st_size < 150_000, picture.name
        assert f"figures/{picture.name}" in manual


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    flags = {flag for c in main.commands.values() for option in c.params for flag in option.opts}
    assert [flag for flag in flags if flag.startswith("--") and f"`{flag}" not in manual] == []
