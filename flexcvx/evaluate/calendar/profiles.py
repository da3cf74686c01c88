"""Finding the profiles in a model, and putting each on another day."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.evaluate.calendar.days import Clock, Day, stage_means
from flexcvx.evaluate.stays import vehicles_of
from flexcvx.fit.steps import on_clock
from flexcvx.model import Model
from flexcvx.profiles import Random, in_time_order
from flexcvx.units.fields import Checked
from flexcvx.units.stays import faults

Visitor = Callable[[str, Any], Any]  # from a profile's key and value to its new value
_PARTS = ("units", "balance", "buses", "lines")


def fields_of(model: Model) -> dict[str, Any]:
    return {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.init}


def mapped(fields: Mapping[str, Any], visit: Visitor) -> dict[str, Any]:
    """A model's fields, with what `visit` makes of each value that may change with time."""
    found = dict(fields)
    for part in _PARTS:
        if isinstance(own := fields[part], Mapping):
            found[part] = {name: _mapped(f"{part}.{name}", own[name], visit) for name in own}
        else:
            found[part] = _mapped(part, own, visit)
    return found


def _mapped(key: str, owner: Any, visit: Visitor) -> Any:
    if not _is_open(owner):
        return owner
    changes = {}
    for field in dataclasses.fields(owner):
        rule, value = field.metadata.get("rule"), getattr(owner, field.name, None)
        if not field.init or field.name == "members" or (rule and not rule.varies_in_time):
            continue
        if isinstance(value, Random | Checked):
            new = _mapped(f"{key}.{field.name}", value, visit)
        else:
            new = visit(f"{key}.{field.name}", value)
        if new is value:
            continue
        # A user's own unit may index its list by position.
        is_plain = rule is None and isinstance(value, list | tuple | np.ndarray)
        changes[field.name] = np.asarray(new) if is_plain and type(owner) is not Random else new
    return dataclasses.replace(owner, **changes) if changes else owner


def _is_open(owner: Any) -> bool:
    return dataclasses.is_dataclass(owner) and not isinstance(owner, type)


def closed_units(model: Model) -> list[str]:
    """The units that keep their profiles in their code, where they cannot be seen."""
    return [f"units.{name}" for name, unit in model.units.items() if not _is_open(unit)]


def profiles_of(model: Model) -> dict[str, Any]:
    """Each table of stays, and each profile that is dated or changes within the horizon."""
    found = {f"units.{name}.stays": unit.stays for name, unit in vehicles_of(model).items()}

    def note(key: str, value: Any) -> Any:
        if key not in found and (series := dated(value)) is not None:
            found[key] = series
        elif key not in found and (table := varying(value, model.stages)) is not None:
            found[key] = table
        return value

    mapped(fields_of(model), note)
    return found


def is_stays(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) and {"arrival", "departure"} <= set(value.columns)


def dated(value: Any) -> Any:
    """`value` as a pandas series or table in time order, or None if it has no time stamps."""
    if is_stays(value):
        return value if value["arrival"].dtype.kind == "M" else None
    if isinstance(value, xr.DataArray):
        for dim in (d for d in value.dims if isinstance(value.get_index(d), pd.DatetimeIndex)):
            return dated(value.transpose(dim, ...).to_pandas())
    if isinstance(getattr(value, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        return in_time_order("profile", value)
    return None


def _by_stage(value: Any, stages: int) -> Any:
    """`value` as a pandas series or table with a row for each stage, or None if it is not one."""
    if isinstance(value, xr.DataArray):
        for dim in (d for d in value.dims if d in ("stage", "time", "dim_0")):
            return _by_stage(value.transpose(dim, ...).to_pandas().rename_axis("stage"), stages)
    elif isinstance(value, list | tuple | range | np.ndarray):
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            return None
        if array.ndim in (1, 2) and len(array) == stages:
            return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)
    elif isinstance(value, pd.Series | pd.DataFrame) and not is_stays(value):
        is_staged = value.index.dtype.kind in "iuf" or value.index.name in ("stage", "time")
        if len(value) == stages and (is_staged or value.ndim == 2):
            return in_time_order("profile", value)
    return None


def varying(value: Any, stages: int) -> Any:
    """A profile by stage, or None if it is the same in all."""
    table = _by_stage(value, stages)
    return table if table is not None and (table.to_numpy() != table.to_numpy()[0]).any() else None


def span(series: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    if not is_stays(series):
        return series.index[0], series.index[-1]
    sound = series[faults(series) == ""]
    return sound["arrival"].min(), sound["departure"].max()


def covered(series: Any, days: list[Day]) -> np.ndarray:
    """Which days a dated profile has every value for, or a table of stays reaches."""
    if not is_stays(series):
        return np.array([not np.isnan(day.means(series)).any() for day in days], bool)
    first, last = span(series)
    return np.array([first < day.end and day.start < last for day in days], bool)


def is_for_one_day(series: Any, clock: Clock, days: list[Day]) -> bool:
    """Whether dated values say nothing of any of `days` but the model's own."""
    if is_stays(series):
        home, sound = clock.day(clock.date), series[faults(series) == ""]
        end = home.start + pd.Timedelta(hours=home.horizon.lengths.sum())
        if ((sound["arrival"] < end) & (sound["departure"] > home.start)).all():
            return True
    elif clock.home.times is None:
        return True
    return not covered(series, [day for day in days if day.date != clock.date]).any()


@dataclasses.dataclass(frozen=True)
class OnDay:
    """A visitor that gives each profile's values on one day."""

    clock: Clock
    day: Day
    reused: Collection[str]  # dated profiles that keep the values of the model's own day

    def __call__(self, key: str, value: Any) -> Any:
        day, home, series = self.day, self.clock.home, dated(value)
        if series is None:
            table = None if self.clock.is_usual(day) else _by_stage(value, home.stages)
            if table is None:
                return value
            return table.iloc[day.like].set_axis(pd.RangeIndex(len(day.like), name="stage"))
        if is_stays(series):
            return self._moved(series) if key in self.reused else value
        if series.index.equals(day.horizon.times):
            return value
        if key in self.reused:
            start = series.index[0] if home.times is None else home.times[0]
            means = stage_means(series, start, home)[day.like]
        else:
            means = day.means(series)
        if series.ndim == 1:
            return pd.Series(means[:, 0], day.horizon.times, name=series.name)
        return pd.DataFrame(means, day.horizon.times, series.columns)

    def _moved(self, stays: pd.DataFrame) -> pd.DataFrame:
        def later(times: pd.Series) -> pd.DatetimeIndex:
            wall = pd.DatetimeIndex(times).tz_localize(None) + (self.day.date - self.clock.date)
            return wall if times.dt.tz is None else on_clock(wall, times.dt.tz)

        return stays.assign(arrival=later(stays["arrival"]), departure=later(stays["departure"]))
