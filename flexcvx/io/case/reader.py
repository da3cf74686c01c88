"""A whole case file."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from flexcvx.errors import InputError, reworded
from flexcvx.files import PathLike
from flexcvx.io.case.document import load_document
from flexcvx.io.case.history import History
from flexcvx.io.case.holdout import Histories
from flexcvx.io.case.learnt import LEARNT_KEYS, read_learnt_value
from flexcvx.io.case.objects import fields_of, fixed, named, read_objects, read_portfolio
from flexcvx.io.case.refit import Refit
from flexcvx.io.case.risk import read_risk
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import Table, check_keys, dotted, numbers
from flexcvx.io.case.uncertainty import read_uncertainty
from flexcvx.model import Model
from flexcvx.units import TerminalValue

_AS_WRITTEN = ("currency", "power_unit", "sense", "cyclic")  # the model checks these
_OF_THE_CASE = (
    *("stages", "step_hours", "start", "timezone", "discount", "risk", "version"),
    *_AS_WRITTEN,
)


class Case(NamedTuple):
    model: Model
    history: History | Histories | None


def read_case(path: PathLike) -> Model:
    """The model in a TOML case file, whose keys are the fields of `Model` and of its units."""
    return open_case(path).model


def open_case(path: PathLike, refit: Refit | None = None) -> Case:
    """The model, and the history that it was fitted to if there is one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a case file, but got {path!r:.80}")
    with reworded({r"Each\(values\)": "{ each = [...] }", "^": f"{path}: "}):
        return _case(load_document(Path(path)), Path(path).parent, refit)


def _case(document: Table, folder: Path, refit: Refit | None) -> Case:
    known = [*fields_of(Model), "timezone", "version"]
    _refuse_strays(document)
    check_keys("", document, known, ["stages"])
    sources, history = Sources.of(document, folder), None

    def terminal() -> Any:
        own = named(document, "terminal")
        if any(key in own and not isinstance(own[key], dict) for key in LEARNT_KEYS):
            return read_learnt_value(own, folder, read_case)
        return read_objects("terminal", _by_state("terminal", own), TerminalValue, sources)

    given = read_portfolio(document, sources)
    initial = _by_state("initial", named(document, "initial"))
    given |= {
        "stages": sources.stages,
        "step_hours": sources.step_hours,
        "start": sources.start,
        "terminal": terminal() or None,
        "initial": {name: fixed(f"initial.{name}", initial[name]) for name in initial} or None,
        **{name: document[name] for name in _AS_WRITTEN if name in document},
    }
    if "discount" in document:
        given["discount"] = numbers("discount", document["discount"])
    if "risk" in document:
        given["risk"] = read_risk(document["risk"])
    if "uncertainty" in document:
        given["uncertainty"], history = read_uncertainty(document["uncertainty"], sources, refit)
    return Case(Model(**given), history)


def _by_state(key: str, given: Table) -> Table:
    states: Table = {}
    for name, value in dotted(given):
        if name in states:
            raise InputError(f"{key}.{name}: is given twice; keep one")
        states[name] = value
    return states


def _refuse_strays(document: Table) -> None:
    """TOML gives a key to the table above it, which is rarely meant for the model's own keys."""
    tables = {name: document.get(name) for name in ("balance", "uncertainty", "risk")}
    for group in ("units", "buses", "lines"):
        if isinstance(document.get(group), dict):
            tables |= {f"{group}.{name}": value for name, value in document[group].items()}
    for key, value in tables.items():
        for name in _OF_THE_CASE:
            if isinstance(value, dict) and name in value:
                raise InputError(
                    f"{key}.{name}: belongs to the whole case; move it to the top of the file, "
                    "above the first table"
                )
