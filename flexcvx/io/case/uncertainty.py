"""A case's `uncertainty`: tables of values, or history to fit them to."""

from typing import Any

from flexcvx.errors import InputError
from flexcvx.io.case.history import History, Refit, read_history_table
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
) -> tuple[Uncertainty, History | None]:
    """The process, and the history behind it if there is one."""
    given = table("uncertainty", value, "[uncertainty]")
    kind = take_kind("uncertainty", given, [*_TABLES, "product"])
    if kind == "product":
        return _product(given, sources, refit)
    if refit is not None:
        kind, given = refit.applied(kind, given)
    if "history" in given:
        history = read_history_table(kind, given, sources)
        return history.fit(), history
    return _from_tables(kind, given, "history"), None


def _product(given: Table, sources: Sources, refit: Refit | None) -> tuple[Product, None]:
    check_keys("uncertainty", given, ["parts"], ["parts"])
    parts = []
    for place, part in enumerate(_listed("parts", given["parts"])):
        with as_part(f"parts[{place}]"):
            parts.append(read_uncertainty(part, sources, None)[0])
    return Product(parts), None


def _from_tables(kind: str, given: Table, *known: str) -> Any:
    process, needed, optional = _TABLES[kind]
    spared = [_STANDS_FOR.get(key) for key in given]
    check_keys(
        "uncertainty", given, [*needed, *optional, *known], [k for k in needed if k not in spared]
    )
    read = {"values": named_numbers, "last_observed": named_numbers, "noise": _noise}
    return process(
        **{key: read.get(key, numbers)(f"uncertainty.{key}", given[key]) for key in given}
    )


def named_numbers(key: str, value: Any) -> Table:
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
