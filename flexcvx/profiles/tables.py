"""Profiles as arrays, with a row for each stage and a column for each member."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.profiles.horizon import Horizon, means_over, stage_starts
from flexcvx.profiles.kinds import Each, Random, raw

_TIME_DIMENSIONS = ("stage", "time")


def tabulate(field: str, value: Any, horizon: Horizon, members: pd.Index | None) -> Floats:
    """A profile that is not random, with one row per stage: shape (stages,) or (stages, size)."""
    if isinstance(value, Random):
        raise InputError(f"{field}: cannot be random; give a number or one value per stage")
    if isinstance(value, xr.DataArray) and value.ndim:
        value = _from_xarray(field, value)
    if isinstance(value, Each) or _labelled_by(value, members):
        row = per_member(field, value, members)
        return np.broadcast_to(row, (horizon.stages, *row.shape))
    timed = isinstance(getattr(value, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    timed = timed or getattr(getattr(value, "index", None), "name", None) in _TIME_DIMENSIONS
    if isinstance(value, pd.Series | pd.DataFrame):
        value = _on_horizon(field, value, horizon)
    if isinstance(value, pd.DataFrame) and members is not None:
        value = _in_member_order(field, value.T, members).T
    table = checks.floats(field, value, infinite=True)
    if table.ndim == 0:
        return np.full(horizon.stages, table)
    if table.ndim == 1 and not timed and members is not None and len(table) == len(members):
        if len(members) == horizon.stages > 1 and np.any(table != table[0]):
            raise InputError(
                f"{field}: {len(table)} values could be one per stage or one per member; write "
                "Each(values) for members, or a column of one-value rows for stages"
            )
        return np.broadcast_to(table, (horizon.stages, len(table)))
    if table.ndim > 2 or len(table) != horizon.stages:
        fleet = "" if members is None else f", or one for each of {len(members)} members"
        raise InputError(
            f"{field}: has {len(table)} values for {horizon.stages} stages; give one number, "
            f"or one value per stage{fleet}"
        )
    if table.ndim == 2 and table.shape[1] == 1:
        return table[:, 0]
    if table.ndim == 2 and members is not None and table.shape[1] != len(members):
        raise InputError(
            f"{field}: has {table.shape[1]} columns for {len(members)} members; give one row per "
            "stage and one column per member"
        )
    return table


def random_tables(
    field: str, profile: Random, horizon: Horizon, members: pd.Index | None
) -> tuple[int | Ints, Floats, Floats]:
    """The position of a profile's quantity, or of each member's, and its offset and scale."""
    quantity: int | Ints
    if profile.name in horizon.vectors:
        quantity = _in_vector(field, profile.name, horizon, members)
        members = horizon.vectors[profile.name] if members is None else members
    elif profile.name in horizon.quantities:
        quantity = horizon.quantities.index(profile.name)
    else:
        known = {*horizon.quantities, *horizon.vectors}
        raise checks.unknown(field, "random quantity", profile.name, known)
    tables = {
        part: tabulate(f"{field}.{part}", value, horizon, members).T
        for part, value in profile.parts.items()
    }
    if len({len(table) for table in tables.values() if table.ndim == 2}) > 1:
        raise InputError(f"{field}: its parts differ in their number of members; make them agree")
    *spread, _ = np.broadcast_arrays(*tables.values(), np.asarray(quantity)[..., None])
    tables = dict(zip(tables, spread, strict=True))
    for at in np.argwhere(np.greater(tables.get("lower", -np.inf), tables.get("upper", np.inf))):
        raise InputError(f"{field}.lower: is above upper in stage {at[-1]}; make it at most that")
    return quantity, tables["offset"].T, tables["scale"].T


def _in_vector(field: str, name: str, horizon: Horizon, members: pd.Index | None) -> Ints:
    places = pd.Series(horizon.places(name), horizon.vectors[name])
    if members is None:
        return places.to_numpy()
    labels = places.index.map(str)  # a case file's keys are text, even for members that are numbers
    may_choose = len(members) == len(places) or not isinstance(members, pd.RangeIndex)
    if may_choose and set(map(str, members)) <= set(labels):
        return places.set_axis(labels).loc[members.map(str)].to_numpy()
    places = _in_member_order(f"{field}: the random quantity {name!r}", places, members)
    if len(places) != len(members):
        raise InputError(
            f"{field}: the random quantity {name!r} has {len(places)} members, but the unit has "
            f"{len(members)}; make them agree"
        )
    return places.to_numpy()


def per_member(field: str, value: Any, members: pd.Index | None) -> Floats:
    """A value that does not change with time: one number, or one for each member."""
    value = raw(value)
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        value = value.to_series()
    if isinstance(value, pd.Series) and members is not None:
        value = _in_member_order(field, value, members)
    row = checks.floats(field, value, infinite=True)
    if row.ndim > 1 or (row.ndim and members is not None and len(row) != len(members)):
        expected = "a list" if members is None else f"one for each of {len(members)} members"
        raise InputError(f"{field}: has {row.size} values; give one number, or {expected}")
    return row


def members_of(value: Any, *, varies_in_time: bool) -> pd.Index | None:
    """The members that a field's value implies, if it implies any."""
    if isinstance(value, Random):
        found = (members_of(part, varies_in_time=True) for part in value.parts.values())
        return next((members for members in found if members is not None), None)
    if isinstance(value, Each):
        return members_of(value.values, varies_in_time=False)
    if isinstance(value, xr.DataArray):
        others = [dim for dim in value.dims if not _is_time(value, dim)]
        return value.get_index(others[0]).rename(others[0]) if others else None
    if isinstance(value, pd.DataFrame):
        return value.columns if value.shape[1] > 1 else None
    if isinstance(value, pd.Series):
        return None if varies_in_time else value.index
    shape = np.shape(value)
    if len(shape) == 1 + varies_in_time and (shape[-1] > 1 or not varies_in_time):
        return pd.RangeIndex(shape[-1])
    return None


def _is_time(array: xr.DataArray, dim: Any) -> bool:
    if dim in _TIME_DIMENSIONS or isinstance(array.get_index(dim), pd.DatetimeIndex):
        return True
    return dim == "dim_0"  # what xarray calls the first dimension when it has no name


def _from_xarray(field: str, array: xr.DataArray) -> Any:
    time = [dim for dim in array.dims if _is_time(array, dim)]
    if not time and array.ndim == 1:
        return Each(array)
    if len(time) != 1 or array.ndim > 2:
        raise InputError(
            f"{field}: has the dimensions {array.dims}; give it one called 'stage' or 'time', "
            "and at most one more for the members"
        )
    return array.transpose(time[0], ...).to_pandas().rename_axis("stage")


def _labelled_by(value: Any, members: pd.Index | None) -> bool:
    if members is None or not isinstance(value, pd.Series):
        return False
    labelled = not isinstance(value.index, pd.RangeIndex | pd.DatetimeIndex | pd.PeriodIndex)
    return (
        labelled
        and value.index.name not in _TIME_DIMENSIONS
        and (
            value.index.isin(members).all()
            or (value.index.dtype.kind not in "iuf" and value.index.isin(members).any())
        )
    )


def _in_member_order(field: str, table: Any, members: pd.Index) -> Any:
    plain = isinstance(table.index, pd.RangeIndex) or isinstance(members, pd.RangeIndex)
    if plain and set(table.index) != set(members):
        return table  # only one side has labels, so positions must do
    missing = members.difference(table.index)
    if len(missing) or table.index.has_duplicates:
        problem = f"has no value for {missing[0]!r}" if len(missing) else "repeats a label"
        raise InputError(f"{field}: {problem}; give one value for each member")
    return table.loc[members]


def in_time_order(field: str, table: Any) -> Any:
    """A pandas series or table sorted by its stages or time stamps, if those are its labels."""
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    index = table.index
    if index.inferred_type in ("datetime", "date") or (
        index.inferred_type == "string" and index.str.match(r"\d{1,4}[-./]\d{1,2}[-./]\d").all()
    ):
        raise InputError(f"{field}: its labels look like times; convert them with pd.to_datetime")
    if not isinstance(index, pd.DatetimeIndex) and index.name not in _TIME_DIMENSIONS:
        return table
    if index.has_duplicates:
        raise InputError(f"{field}: {index[index.duplicated()][0]} appears twice; keep one")
    return table if index.inferred_type == "string" else table.sort_index()


def _on_horizon(field: str, table: Any, horizon: Horizon) -> Any:
    """The rows of a series with time stamps that belong to the model's stages."""
    table = in_time_order(field, table)
    stamps = table.index
    if not isinstance(stamps, pd.DatetimeIndex):
        return table
    if horizon.times is not None and (stamps.tz is None) != (horizon.times.tz is None):
        raise InputError(
            f"{field}: only one of its time stamps and the model's start has a time zone; "
            "give both one, or neither"
        )
    onto = _onto_unequal_steps if isinstance(horizon.hours, tuple) else _onto_equal_steps
    table = onto(field, table, horizon)
    gaps = np.flatnonzero(np.isnan(table.to_numpy(float)).reshape(horizon.stages, -1).any(axis=1))
    if gaps.size:
        raise InputError(
            f"{field}: has no value for {table.index[gaps[0]]} (stage {gaps[0]}); fill the gap, "
            "or change the model's start"
        )
    return table


def _onto_equal_steps(field: str, table: Any, horizon: Horizon) -> Any:
    steps = np.diff(table.index.as_unit("ms").asi8) / 3.6e6
    if steps.size and not np.isclose(steps.min(), horizon.hours, rtol=1e-5):
        raise InputError(
            f"{field}: has steps of {steps.min():g} h, but step_hours is {horizon.hours:g}; "
            "resample it first"
        )
    if horizon.times is not None:
        return table.reindex(horizon.times)
    if len(table) != horizon.stages or not np.allclose(steps, horizon.hours, rtol=1e-5):
        raise InputError(
            f"{field}: has {len(table)} time stamps, not {horizon.stages} in a row; give the "
            "model a start time to choose among them, or give one value per stage"
        )
    return table


def _onto_unequal_steps(field: str, table: Any, horizon: Horizon) -> Any:
    """The mean over each stage, unless the rows are the stages already."""
    stamps, lengths = table.index, horizon.lengths
    if len(stamps) < 2:
        raise InputError(f"{field}: has fewer than two time stamps; give a number, or more rows")
    first = stamps[0] if horizon.times is None else horizon.times[0]
    edges = stage_starts(first, np.append(lengths, 0))
    within = (stamps >= first) & (stamps < edges[-1])
    if horizon.times is None and not within.all():
        raise InputError(
            f"{field}: has time stamps beyond the {lengths.sum():g} h of the stages; give the "
            "model a start time to choose among them, or give one value per stage"
        )
    if within.sum() == len(lengths) and (stamps[within] == edges[:-1]).all():
        return table[within]
    frame = pd.DataFrame(table)
    means = pd.DataFrame(means_over(frame, edges[:1], lengths)[0], edges[:-1], frame.columns)
    return means if table.ndim == 2 else means.iloc[:, 0]
