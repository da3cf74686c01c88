"""A backtest's changes to what a case fits."""

from pathlib import Path
from typing import Any, NamedTuple

from flexcvx.errors import InputError
from flexcvx.io.case.history import EXAMPLE, SIZES
from flexcvx.io.case.sources import OPTIONS
from flexcvx.io.case.tables import Table, table


class Refit(NamedTuple):
    """What to fit, in place of what the case says."""

    file: Path | None = None
    column: str | None = None  # by default the case's choice, or else the forecast error
    outcomes: int | None = None
    states: int | None = None

    def applied(self, kind: str, given: Table) -> tuple[str, Table]:
        """The kind and keys of `[uncertainty]`, with history in place of any tables."""
        if self.file is None and "history" not in given:
            raise InputError("uncertainty.history: is missing; add it, or give --history FILE")
        changed = {key: given[key] for key in given if "history" in given}
        changed.pop("last_observed", None)  # the test days do not follow it
        size = changed.pop(SIZES.get(kind, ""), None)
        if "history" not in given:
            values = table("uncertainty.values", given.get("values", {}), "values.wind = [2, 3]")
            changed["history"] = {name: {} for name in values}
            size = _count(next(iter(values.values()), []))
        if self.outcomes or self.states:
            chain = kind if SIZES.get(kind) == "states" else "markov"
            kind, size = chain if self.states else "independent", self.states or self.outcomes
        if kind not in SIZES:
            raise InputError(f"uncertainty.kind: no {kind} is fitted; give --outcomes or --states")
        if self.file is not None:
            changed["history"] = self._from_file(self.file, changed["history"])
        return kind, changed | ({} if size is None else {SIZES[kind]: size})

    def _from_file(self, file: Path, history: Any) -> Table:
        quantities = table("uncertainty.history", history, EXAMPLE)
        if len(quantities) != 1:
            raise InputError(
                f"--history: is for a case with one random quantity, and this has "
                f"{len(quantities)}; name each one's file in [uncertainty], as in {EXAMPLE}"
            )
        ((name, own),) = quantities.items()
        source = table(f"uncertainty.history.{name}", own, EXAMPLE)
        source.pop("actual_path", None)
        if self.column is not None:
            source = {key: source[key] for key in source if key in OPTIONS}
            source |= {"csv": "", "column": self.column}
        form = "csv" if "csv" in source else "forecast_errors"
        return {name: source | {form: str(file.absolute())}}


def _count(values: Any) -> int | None:
    """The most outcomes that a stage has in a table."""
    if not isinstance(values, list) or not values:
        return None
    return max(len(row) if isinstance(row, list) else len(values) for row in values)
