"""A case's `uncertainty`: tables of values, or history to fit them to."""

from typing import Any

from flexcvx.errors import InputError
from flexcvx.io.case.history import EXAMPLE, SIZES, History, read_history_table
from flexcvx.io.case.holdout import Histories
from flexcvx.io.case.refit import Refit
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import Table, check_keys, numbers, shown, table, take_kind
from flexcvx.profiles import Each
from flexcvx.uncertainty import Independent, Markov, Product, Tree, Uncertainty
from flexcvx.uncertainty.processes import as_part

# Each kind's class, the keys that it needs, and those that it may have.
_TABLES: dict[str, tuple[Any, list[str], list[str]]] = {
    "independent": (Independent, ["values"], ["probability"]),
    "markov": (Markov, ["values", "initial", "transition"], ["noise", "last_observed"]),
    "tree": (Tree, ["values", "parent", "probability"], []),
}
_STANDS_FOR = {"noise": "values", "last_observed": "initial"}


def read_uncertainty(
    value: Any, sources: Sources, refit: Refit | None
) -> tuple[Uncertainty, History | Histories | None]:
    """The process, and the history behind it if there is one."""
    given = table("uncertainty", value, "[uncertainty]")
    kind = take_kind("uncertainty", given, [*_TABLES | SIZES, "product"])
    if kind == "product":
        return _product(given, sources, refit)
    if refit is not None:
        kind, given = refit.applied(kind, given)
    if "history" not in given and kind in _TABLES:
        return _from_tables(kind, given, "history"), None
    history = read_history_table(kind, given, sources)
    process: Any = history.fit()
    if (last := given.get("last_observed")) == "history":
        process = process.starting_from(history.last_observed())
    elif last is not None:
        process = process.starting_from(_last_observed("uncertainty.last_observed", last))
    return process, history


def _product(
    given: Table, sources: Sources, refit: Refit | None
) -> tuple[Product, Histories | None]:
    check_keys("uncertainty", given, ["parts"], ["parts"])
    tables, processes = _listed("parts", given["parts"]), []
    pasts: list[History | Uncertainty] = []
    if refit is not None and (refit.file is not None or not any("history" in t for t in tables)):
        raise InputError(
            "uncertainty.parts: a product is tested on its parts' own histories; give one or more "
            f"of them a line such as {EXAMPLE}, and leave --history out"
        )
    for place, part in enumerate(tables):
        with as_part(f"parts[{place}]"):
            process, past = read_uncertainty(part, sources, refit if "history" in part else None)
        processes.append(process)
        pasts += past.parts if isinstance(past, Histories) else [past or process]
    fitted = any(isinstance(past, History) for past in pasts)
    return Product(processes), Histories(pasts) if fitted else None


def _from_tables(kind: str, given: Table, *known: str) -> Any:
    process, needed, optional = _TABLES[kind]
    spared = [_STANDS_FOR.get(key) for key in given]
    check_keys(
        "uncertainty", given, [*needed, *optional, *known], [k for k in needed if k not in spared]
    )
    read = {"values": _by_quantity, "last_observed": _last_observed, "noise": _noise}
    return process(
        **{key: read.get(key, numbers)(f"uncertainty.{key}", given[key]) for key in given}
    )


def _last_observed(key: str, value: Any) -> Any:
    if isinstance(value, str):
        raise InputError(
            f"{key}: expected values, as in last_observed.wind = 3.5, or for a fitted chain the "
            f'word "history", but got {shown(value)}'
        )
    return _by_quantity(key, value) if isinstance(value, dict) else numbers(key, value)


def _by_quantity(key: str, value: Any) -> Table:
    """Numbers by quantity. A vector has them by member, or in a list under `each`."""
    found = table(key, value, f"{key.rpartition('.')[2]}.wind = ...")
    for name, own in found.items():
        if not isinstance(own, dict):
            found[name] = numbers(f"{key}.{name}", own)
        elif list(own) == ["each"]:
            found[name] = Each(numbers(f"{key}.{name}.each", own["each"]))
        else:
            found[name] = {at: numbers(f"{key}.{name}.{at}", own[at]) for at in own}
    return found


def _noise(key: str, value: Any) -> list[Independent]:
    noise = []
    for place, part in enumerate([value] if isinstance(value, dict) else _listed("noise", value)):
        with as_part(f"noise[{place}]"):
            given = {"kind": "independent"} | part
            noise.append(_from_tables(take_kind("uncertainty", given, ["independent"]), given))
    return noise


def _listed(name: str, value: Any) -> list[Table]:
    if not isinstance(value, list) or not value or not all(isinstance(v, dict) for v in value):
        raise InputError(
            f"uncertainty.{name}: expected tables that each begin with [[uncertainty.{name}]], in "
            f"double brackets, but got {shown(value)}"
        )
    return value
