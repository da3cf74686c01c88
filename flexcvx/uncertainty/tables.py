"""A process's values and probabilities, checked and laid out by stage."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx import checks, terms
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.profiles import Each, raw
from flexcvx.profiles.horizon import entry_names

Staged = Floats | list[Floats]  # one array for every stage, or a list with one for each


def named_values(
    values: Mapping[str, Any] | None, named: Mapping[str, Any]
) -> tuple[dict[str, Staged], dict[str, pd.Index]]:
    """Each quantity's values, a vector's under its entries' names, and the vectors' members."""
    if values is not None and not hasattr(values, "keys"):
        raise InputError("uncertainty.values: name each quantity, as in wind=[2, 3, 4]")
    for name in named:
        if name.lower().startswith(("prob", "weight")) or name in ("p", "q", "value"):
            raise InputError(
                f"uncertainty: {name!r} looks like a misspelt option; write probability= or "
                f"values=, or name such a quantity as values={{{name!r}: ...}}"
            )
    merged = {**({} if values is None else values), **named}
    if not merged:
        raise InputError("uncertainty.values: is empty; name a quantity, as in wind=[2, 3, 4]")
    for name in merged:
        if not isinstance(name, str) or not name or "/" in name:
            raise InputError(f"uncertainty.values: the name {name!r} must be text without a '/'")
    found, vectors = {}, {}
    for name, value in merged.items():
        entries = {name: value}
        if isinstance(value, Mapping | Each):
            vectors[name], parts = _by_member(f"uncertainty.values.{name}", raw(value))
            entries = dict(zip(entry_names(name, vectors[name]), parts, strict=True))
        for entry, own in entries.items():
            if entry in found:
                raise InputError(f"uncertainty.values.{entry}: is given twice; keep one")
            found[entry] = staged(f"uncertainty.values.{entry}", own, depth=1)
    return found, vectors


def _by_member(field: str, value: Any) -> tuple[pd.Index, list[Any]]:
    if isinstance(value, Mapping):
        members, parts = list(value), list(value.values())
    elif isinstance(value, pd.DataFrame):
        members, parts = list(value.index), list(value.to_numpy())
    else:
        parts = list(value) if _is_list(value) else []
        members = list(value.get_index(value.dims[0])) if parts and hasattr(value, "dims") else []
        members = members or list(range(len(parts)))
    if not parts or len(set(map(str, members))) < len(members):
        raise InputError(f"{field}: give a list of outcomes for each member, and each member once")
    numbered = members == list(range(len(parts)))
    return pd.RangeIndex(len(parts)) if numbered else terms.labels(field, members), parts


def staged(field: str, value: Any, *, depth: int) -> Staged:
    for dim in set(getattr(value, "dims", ())) & {"stage", "time"}:
        value = (
            value.sortby(dim).transpose(dim, ...)
            if dim in value.coords
            else value.transpose(dim, ...)
        )
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    loose = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if depth == 1 and loose and len(set(map(_is_list, value))) > 1:
        value = [part if _is_list(part) else [part] for part in value]  # a stage's only outcome
    probe, nesting = value, 0
    while _is_list(probe):
        if not len(probe):
            raise InputError(f"{field}: is empty; give at least one value")
        probe, nesting = next(iter(probe)), nesting + 1
    shape = "a list" if depth == 1 else "a matrix"
    if nesting == depth:
        return checks.floats(field, value)
    if nesting == depth + 1:
        with suppress(InputError):  # stages of unequal size, or a fault to be named below
            if (table := checks.floats(field, value)).ndim == nesting:
                return list(table)
        parts = [checks.floats(f"{field}[{index}]", part) for index, part in enumerate(value)]
        if all(part.ndim == depth and part.size for part in parts):
            return parts
    raise InputError(f"{field}: expected {shape} of numbers, or {shape} for each stage")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def stages_given(fields: Sequence[Staged | None], default: int = 1) -> int:
    return next((len(field) for field in fields if isinstance(field, list)), default)


def each_stage(field: str, value: Staged, stages: int) -> list[Floats]:
    if not isinstance(value, list):
        return [value] * stages
    if len(value) != stages:
        raise InputError(
            f"{field}: has {len(value)} lists for {stages} stages; give one list, or one per stage"
        )
    return value


def value_tables(values: Mapping[str, Staged], stages: int) -> list[Floats]:
    names = sorted(values)
    columns = [each_stage(f"uncertainty.values.{name}", values[name], stages) for name in names]
    if not any(isinstance(value, list) for value in values.values()) and stages > 1:
        return value_tables(values, 1) * stages
    for stage in range(stages):
        for name, column in zip(names, columns, strict=True):
            if len(column[stage]) != len(columns[0][stage]):
                raise InputError(
                    f"uncertainty.values.{name}: has {len(column[stage])} outcomes in stage "
                    f"{stage}, but {names[0]} has {len(columns[0][stage])}; give each as many"
                )
    return [np.array(own).T for own in zip(*columns, strict=True)]


def chances_of(field: str, value: Floats, size: int, stage: int) -> Floats:
    if len(value) != size:
        raise InputError(
            f"{field}: has {len(value)} entries, but stage {stage} has {size} outcomes; "
            "give one for each"
        )
    return checks.distribution(field, value)


def possible_outcomes(chances: Floats) -> tuple[checks.Ints, sp.csr_array]:
    """The outcomes that can happen, and their chances after each context."""
    reached = np.flatnonzero(chances.any(axis=0))
    row, column = np.nonzero(chances[:, reached])
    starts = np.searchsorted(row, np.arange(len(chances) + 1))
    cells = chances[row, reached[column]], column.astype(np.int32), starts.astype(np.int32)
    return reached, sp.csr_array(cells, shape=(len(chances), len(reached)))
