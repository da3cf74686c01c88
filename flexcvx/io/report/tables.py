"""Results as tidy tables that a spreadsheet can open."""

import csv
import math
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.model import Policy
from flexcvx.plot import reading

MAX_ROWS = 1_048_575  # a spreadsheet's, less the header
MAX_VALUES = 2_000_000
_LEVELS = {"min": 0.0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1.0}
_FORMULA_STARTS = ("=", "+", "-", "@")


class Table(NamedTuple):
    file: str
    rows: pd.DataFrame
    contents: str


def tables(results: xr.Dataset | None, policy: Policy | None) -> Iterator[Table]:
    if results is not None:
        runs = reading.variants(results)
        groups: dict[str, list[Hashable]] = {}
        for name, array in results.data_vars.items():
            if "example_stage" in array.dims:
                continue  # the report draws it
            dims = set(array.dims) - set(runs)
            kind = "members" if "path" in dims else "summary"
            kind = "paths" if dims == {"path"} else "stages" if dims == {"path", "stage"} else kind
            groups.setdefault(kind, []).append(name)
        if "summary" in groups:
            rows = _summary(results[groups["summary"]], runs)
            yield Table("summary.csv", rows, "the figures that sum up all paths")
        for kind, shape, contents in (
            ("paths", _wide, "a row for each path"),
            ("stages", _wide, "a row for each path and stage"),
            ("members", _long, "vectors, with a row for each path, stage and member"),
        ):
            if kind in groups:
                yield from _fitted(kind, results[groups[kind]], "path", shape, runs, contents)
        if staged := reading.staged(results):
            yield from _statistics(results[staged], reading.weights(results), runs)
    if policy is not None:
        rows = policy.history.to_dataframe().reset_index()
        yield Table("convergence.csv", rows, "the bounds after each iteration")


def _fitted(
    name: str,
    data: xr.Dataset,
    dim: str,
    shape: Callable[[xr.Dataset, list[str]], pd.DataFrame],
    runs: list[str],
    contents: str,
) -> Iterator[Table]:
    """A table of as much of `dim` as fits, which says so in its name if that is not all."""
    sizes = [array.size for array in data.data_vars.values()]
    rows = max(sizes) if shape is _wide else sum(sizes)
    total = data.sizes[dim]
    count = min(total, total * MAX_ROWS // rows, total * MAX_VALUES // sum(sizes))
    if count == total:
        yield Table(f"{name}.csv", shape(data, runs), contents)
    elif count:
        contents += f": only the first {count:,} of {total:,} {dim}s"
        yield Table(f"{name}-partial.csv", shape(data.isel({dim: slice(count)}), runs), contents)
    else:
        rows_that_fit = shape(data.isel({dim: [0]}), runs).head(MAX_ROWS)
        yield Table(f"{name}-partial.csv", rows_that_fit, f"{contents}: only the first rows")


def _wide(data: xr.Dataset, runs: list[str]) -> pd.DataFrame:
    """A row for each combination of labels, and a column for each variable."""
    order = [dim for dim in dict.fromkeys([*runs, "path", "stage", *data.dims]) if dim in data.dims]
    rows = data.to_dataframe(order)
    labels = [name for name in rows if name in data.coords and name not in order]
    rows = rows[[*labels, *data.data_vars]].reset_index()
    if "time" in labels and "timezone" in data.attrs:
        rows.insert(rows.columns.get_loc("time") + 1, "time_utc", rows["time"])
        rows["time"] = reading.local_times(data, rows["time"]).tz_localize(None)
    return rows


def _labelled(
    array: xr.DataArray, columns: dict[str, Any], runs: list[str], attrs: dict[Any, Any]
) -> pd.DataFrame:
    """Columns shaped like `array`, with its name in one more and its members' labels in another."""
    # A user's name for a dimension may be that of a column.
    members = {dim: f"/{dim}" for dim in array.dims if dim not in (*runs, "path", "stage")}
    shape = array.rename(members)
    data = xr.Dataset({key: shape.copy(data=values) for key, values in columns.items()})
    rows = _wide(data.assign_attrs(attrs), runs)
    labels = [rows.pop(dim).astype(object) for dim in members.values()]
    if len(labels) > 1:
        labels = [pd.Series([" ".join(map(str, parts)) for parts in zip(*labels, strict=True)])]
    place = len(rows.columns) - len(columns)
    rows.insert(place, "variable", array.name)
    rows.insert(place + 1, "member", labels[0] if labels else "")
    return rows


def _long(data: xr.Dataset, runs: list[str]) -> pd.DataFrame:
    parts = (_labelled(a, {"value": a.data}, runs, data.attrs) for a in data.data_vars.values())
    return pd.concat(parts, ignore_index=True)


def _summary(data: xr.Dataset, runs: list[str]) -> pd.DataFrame:
    """The variables that have no paths. One that lacks a dimension is repeated along it."""
    if data.dims:
        return _wide(data, runs)
    return pd.DataFrame({name: [array.item()] for name, array in data.data_vars.items()})


def _statistics(data: xr.Dataset, chance: np.ndarray, runs: list[str]) -> Iterator[Table]:
    """Every variable's distribution over all the paths. Vectors are left out if they do not fit."""
    rows_of = {name: data[name].size // len(chance) for name in data.data_vars}
    names, limit = list(rows_of), min(MAX_ROWS, MAX_VALUES // (len(_LEVELS) + 1))
    while names and sum(rows_of[name] for name in names) > limit:
        names.remove(max(reversed(names), key=rows_of.__getitem__))
    parts = []
    for name in names:
        array = data[name].transpose("path", ...)
        values, template = array.to_numpy(), array.isel(path=0, drop=True)
        template = template.drop_vars([c for c in template.coords if "path" in array[c].dims])
        found = reading.quantiles(values, chance, list(_LEVELS.values()))
        columns = {
            "mean": np.tensordot(chance, values, 1),
            **dict(zip(_LEVELS, found, strict=True)),
        }
        parts.append(_labelled(template, columns, runs, data.attrs))
    if parts:
        contents = "each variable's mean and quantiles over all paths, by stage"
        left_out = len(rows_of) - len(names)
        contents += f": without the {left_out:,} largest variables" if left_out else ""
        file = "statistics-partial.csv" if left_out else "statistics.csv"
        yield Table(file, pd.concat(parts, ignore_index=True), contents)


def _as_text(cell: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    """UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""
    safe = rows.copy(deep=False)
    for name in rows:
        if rows[name].dtype.kind not in "biufmM":
            codes, labels = pd.factorize(rows[name])
            safe[name] = np.array([*map(_as_text, labels), math.nan], object)[codes]
    safe.rename(columns=_as_text).to_csv(
        path, index=False, encoding="utf-8-sig", errors="replace", quoting=csv.QUOTE_NONNUMERIC
    )
