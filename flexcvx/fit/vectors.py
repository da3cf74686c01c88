"""Vector quantities in a history. The fits work on one column for each member."""

from typing import Any

import pandas as pd
import xarray as xr

from flexcvx.errors import InputError
from flexcvx.profiles.horizon import entry_names

Vectors = dict[str, pd.Index]


def unstacked(history: Any) -> tuple[Any, Vectors]:
    """`history` with a column or a variable for each entry, and each vector's members.

    A table names a vector and its members in two levels of columns, and days in a third dimension.
    """
    vectors: Vectors = {}
    if isinstance(history, xr.DataArray) and history.name is not None:
        history = history.to_dataset()
    if isinstance(history, xr.Dataset):
        for name, array in list(history.data_vars.items()):
            others = [dim for dim in array.dims if dim not in ("path", "stage")]
            if len(others) == 1 and array.ndim == 3:
                members = vectors[str(name)] = array.get_index(others[0]).rename(None)
                parts = (array.isel({others[0]: at}, drop=True) for at in range(len(members)))
                entries = dict(zip(entry_names(str(name), members), parts, strict=True))
                history = history.drop_vars([name]).assign(entries)
    elif isinstance(history, pd.DataFrame) and history.columns.nlevels > 1:
        columns = history.columns
        if columns.nlevels > 2:
            raise InputError("history: give its columns two levels at most: quantity and member")
        for name in columns.unique(0):
            if (members := [member for own, member in columns if own == name]) != [""]:
                vectors[name] = pd.Index(members)
        names = [entry_names(n, pd.Index([own]))[0] if n in vectors else n for n, own in columns]
        history = history.set_axis(names, axis="columns")
    return history, vectors


def stacked(days: xr.Dataset, vectors: Vectors) -> xr.Dataset:
    """The reverse of `unstacked`, for days."""
    for name, members in vectors.items():
        entries, dim = entry_names(name, members), f"{name}_member"
        array = days[entries].to_dataarray(dim).assign_coords({dim: members.to_numpy()})
        days = days.drop_vars(entries).assign({name: array.transpose(..., dim)})
    return days


def grouped(values: dict[str, Any], vectors: Vectors) -> dict[str, Any]:
    """Values by entry, as a process takes them."""
    values = dict(values)
    for name, members in vectors.items():
        parts = [values.pop(entry) for entry in entry_names(name, members)]
        values[name] = dict(zip(members, parts, strict=True))
    return values
