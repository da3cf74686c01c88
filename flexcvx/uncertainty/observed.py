"""Observed values of random quantities, as users name them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.profiles.horizon import entry_names
from flexcvx.profiles.kinds import raw


def by_entry(field: str, given: Any, vectors: Mapping[str, pd.Index]) -> Any:
    """Observations by name, with each vector's under the names of its entries."""
    if not vectors or not hasattr(given, "keys"):
        return given
    found: dict[Any, Any] = {}
    keys = list(given.keys())
    for name in dict.fromkeys(key[0] if isinstance(key, tuple) else key for key in keys):
        if name in vectors:
            parts = _entries(f"{field}.{name}", given[name], vectors[name])
            found.update(zip(entry_names(name, vectors[name]), parts, strict=True))
        else:
            found[name] = given[name, ""] if (name, "") in keys else given[name]
    return found


def _entries(field: str, value: Any, members: pd.Index) -> list[Any]:
    """One part for each member: by label if there are any, and otherwise along the last axis."""
    value = raw(value)
    if isinstance(value, xr.DataArray):
        for dim in [dim for dim in value.dims if dim not in ("path", "stage", "time")][-1:]:
            value = {label: value.isel({dim: at}) for at, label in enumerate(value.get_index(dim))}
    if hasattr(value, "keys"):
        labelled = {str(label): part for label, part in value.items()}
        if all(str(member) in labelled for member in members):
            return [labelled[str(member)] for member in members]
        numbered = list(value.keys()) == list(range(len(labelled)))
        if len(labelled) == len(members) and (numbered or isinstance(members, pd.RangeIndex)):
            return list(labelled.values())  # only one side has labels, so positions must do
        missing = next(member for member in members if str(member) not in labelled)
        raise InputError(f"{field}: has no value for the member {missing!r}; give one")
    table = checks.floats(field, value)
    if table.shape[-1:] != (len(members),):
        raise InputError(
            f"{field}: has the shape {table.shape}; give a value for each of {len(members)} "
            "members, along the last axis"
        )
    return list(np.moveaxis(table, -1, 0))


def observation(
    field: str, observed: Any, names: Sequence[str], vectors: Mapping[str, pd.Index]
) -> Floats:
    """One value of each quantity, in the order of `names`."""
    given = by_name(field, by_entry(field, observed, vectors), names, "random quantity")
    return np.array([checks.number(f"{field}.{name}", value) for name, value in given.items()])


def by_name(
    field: str, given: Any, names: Sequence[str], what: str, *optional: str
) -> dict[str, Any]:
    if not hasattr(given, "keys"):
        raise InputError(f"{field}: expected a value for each {what} by name, got {given!r:.60}")
    known = {*names, *optional}
    for name in given.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
        if name not in known:
            raise checks.unknown(field, what, name, names)
    for name in names:
        if name not in given:
            raise InputError(f"{field}: has no value for the {what} {name!r}; give one")
    return {name: given[name] for name in names}
