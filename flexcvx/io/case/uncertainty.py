"""A case's `uncertainty`: tables of values, or history to fit them to."""

import inspect
from typing import Any

from flexcvx.io.case.history import History, Refit, read_history_table
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import check_keys, numbers, table, take_kind
from flexcvx.uncertainty import Independent, Markov, Tree, Uncertainty

_KINDS: dict[str, Any] = {"independent": Independent, "markov": Markov, "tree": Tree}


def read_uncertainty(
    value: Any, sources: Sources, refit: Refit | None
) -> tuple[Uncertainty, History | None]:
    """The process, and the history behind it if there is one."""
    given = table("uncertainty", value, "[uncertainty]")
    kind = take_kind("uncertainty", given, _KINDS)
    if refit is not None:
        kind, given = refit.applied(kind, given)
    if "history" in given:
        history = read_history_table(kind, given, sources)
        return history.fit(), history
    parameters = inspect.signature(_KINDS[kind]).parameters.values()
    keys = [p for p in parameters if p.kind is p.KEYWORD_ONLY]
    needed = ["values", *(p.name for p in keys if p.default is p.empty)]
    check_keys("uncertainty", given, ["values", "history", *(p.name for p in keys)], needed)
    values = table("uncertainty.values", given.pop("values"), "values.wind = [2, 3, 4]")
    values = {name: numbers(f"uncertainty.values.{name}", values[name]) for name in values}
    others = {name: numbers(f"uncertainty.{name}", given[name]) for name in given}
    return _KINDS[kind](values, **others), None
