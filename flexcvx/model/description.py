"""What results remember of their model, so that a report can be written from them alone."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from flexcvx import notices
from flexcvx.errors import InputError
from flexcvx.model.portfolio import Portfolio
from flexcvx.profiles import Horizon
from flexcvx.stage import Unit, fleet
from flexcvx.uncertainty.processes import entries_of
from flexcvx.units import KINDS, Function, Vehicles
from flexcvx.units.fields import BuiltIn, table

_LABELS = {"currency": "EUR", "power_unit": "kW"}  # with an example
_MAX_LABEL = 20
_MAX_ROWS = 15  # beyond these, units of one kind share a row
_SIZES = (
    *("capacity", "available", "power_limit", "charge_limit", "discharge_limit", "heat_limit"),
    *("cool_limit", "import_limit", "export_limit", "buy_limit", "sell_limit"),
    *("up_limit", "down_limit"),
)


def labels(model: Portfolio) -> dict[str, str]:
    """The currency and the unit of power, where the model names them."""
    given = {name: text for name in _LABELS if (text := getattr(model, name)) is not None}
    for name, text in given.items():
        if not (
            isinstance(text, str) and 0 < len(text.strip()) <= _MAX_LABEL and text.isprintable()
        ):
            raise InputError(
                f"{name}: expected a name of at most {_MAX_LABEL} characters, such as "
                f'"{_LABELS[name]}", but got {text!r:.60}'
            )
        if name == "power_unit" and text.strip().lower().endswith("wh"):
            raise InputError(f"power_unit: {text!r} is a unit of energy; leave out the h")
    return {name: text.strip() for name, text in given.items()}


def inventory(model: Portfolio, units: Mapping[str, Unit], horizon: Horizon) -> str:
    """As JSON: each unit's kind, members and sizes, the grid, the stages and what is random."""
    with notices.held():  # compiling has given them
        rows = [_row(name, unit, horizon) for name, unit in units.items() if name in model.units]
    if len(rows) > _MAX_ROWS:
        kinds: dict[str, list[dict[str, Any]]] = {}
        for row in rows:
            kinds.setdefault(row["kind"], []).append(row)
        rows = list(map(_merged, kinds.values()))
    grid = {"buses": len(horizon.buses), "lines": len(model.lines or ())}
    uncertain = [] if (process := model.uncertainty) is None else list(entries_of(process))
    stages = {"stages": horizon.stages} | ({"cyclic": True} if model.cyclic else {})
    return json.dumps({"units": rows, **grid, **stages, "uncertain": uncertain})


def _row(name: str, unit: Unit, horizon: Horizon) -> dict[str, Any]:
    """A size is each member's largest over the stages, summed. Random ones are left out."""
    field, sizes = f"units.{name}", {}
    if isinstance(unit, BuiltIn):
        for size in _SIZES:
            if size in unit.__dataclass_fields__ and unit.__dataclass_fields__[size].metadata:
                sizes[size] = float(table(unit, field, size, horizon, np.nan).max(axis=0).sum())
    if isinstance(unit, Vehicles):
        sizes["stays"] = len(unit.stays)
    own = "custom" if isinstance(unit, Function) else type(unit).__name__
    members = None if isinstance(unit, Vehicles) else fleet(unit, field)
    return {
        "name": name,
        "kind": next((kind for kind, known in KINDS.items() if type(unit) is known), own),
        "count": 1 if members is None else len(members),
        "sizes": {size: total for size, total in sizes.items() if np.isfinite(total)},
    }


def _merged(rows: list[dict[str, Any]]) -> dict[str, Any]:
    first = rows[0]
    shared = [size for size in first["sizes"] if all(size in row["sizes"] for row in rows)]
    return first | {
        "name": first["name"] + f" and {len(rows) - 1:,} more" * (len(rows) > 1),
        "count": sum(row["count"] for row in rows),
        "sizes": {size: sum(row["sizes"][size] for row in rows) for size in shared},
    }
