"""The series that a case names, on the model's clock."""

import dataclasses
import datetime as dt
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError, located
from flexcvx.evaluate.calendar.profiles import OnDay
from flexcvx.fit.steps import HOUR, time_step
from flexcvx.io.case.tables import Table, check_keys, numbers, shown, text
from flexcvx.io.series import read_column, read_history
from flexcvx.io.series.gaps import means_ahead
from flexcvx.io.series.reader import Options
from flexcvx.io.series.zones import named_zone
from flexcvx.model.composition import MAX_STAGES
from flexcvx.profiles import Horizon, Hours, stage_starts, step_lengths

Timed = TypeVar("Timed", pd.Series, pd.DataFrame)
_YEARS = (1700, 2250)  # which time stamps in nanoseconds can hold
# The step is always the model's.
OPTIONS = [field.name for field in dataclasses.fields(Options) if field.name != "step_hours"]


@dataclass(frozen=True)
class Sources:
    """Where a case's files are, and the stages that their series must fit."""

    folder: Path
    stages: int
    step_hours: Hours
    start: pd.Timestamp | None
    timezone: str | None
    # What has been read, by key. A backtest reads the case anew for each day, but not its files.
    columns: dict[str, pd.Series] = dataclasses.field(default_factory=dict)
    stays: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    lists: dict[str, Any] = dataclasses.field(default_factory=dict)
    today: OnDay | None = None

    @classmethod
    def of(cls, document: Table, folder: Path) -> "Sources":
        stages = checks.count("stages", numbers("stages", document["stages"]), high=MAX_STAGES)
        hours = step_lengths(numbers("step_hours", document.get("step_hours", 1)), stages)
        zone = text("timezone", document["timezone"]) if "timezone" in document else None
        start = _start(document["start"]) if "start" in document else None
        years = Horizon(stages, hours).lengths.sum() / 8760
        if start is not None and not _YEARS[0] <= start.year <= _YEARS[1] - years:
            raise InputError(
                f"start: the stages must lie between the years {_YEARS[0]} and {_YEARS[1]}; check "
                "it, and step_hours"
            )
        if zone is not None:
            start = _in_zone(start, zone)
        elif start is not None and start.tz is not None:
            zone = f"UTC{start:%z}"
        return cls(folder, stages, hours, start, zone)

    @property
    def horizon(self) -> Horizon:
        plain = Horizon(self.stages, self.step_hours)
        times = None if self.start is None else stage_starts(self.start, plain.lengths)
        return dataclasses.replace(plain, times=times)

    def on(self, today: OnDay) -> "Sources":
        """These sources on another day."""
        day = today.day
        stages, hours = day.horizon.stages, day.horizon.hours
        return dataclasses.replace(
            self, stages=stages, step_hours=hours, start=day.start, today=today
        )

    def listed(self, key: str, values: Any) -> Any:
        """A profile that stands in the case itself."""
        if self.today is not None:
            return self.today(key, values)
        self.lists[key] = values
        return values

    def column(self, key: str, given: Table, *others: str) -> pd.Series:
        """The series for `{ csv = ..., column = ... }`, for stages that begin at any stamp."""
        if self.today is not None:
            return self.today(key, self.columns[key])
        check_keys(key, given, ["csv", "column", *OPTIONS, *others], ["csv"])
        options: Table = {"timezone": self.timezone}
        options |= {name: given[name] for name in given if name not in others}
        path = self.folder / text(f"{key}.csv", options.pop("csv"))
        with located(key):
            self.columns[key] = self._in_zone(read_column(path, **options))
            return self._at_step(path, self.columns[key])

    def forecast_errors(self, key: str, given: Table, *others: str) -> dict[str, pd.Series]:
        """The `forecast` of `{ forecast_errors = ... }`, and its `error`: actual minus forecast."""
        files = ["forecast_errors", "forecast", "actual", "actual_path"]
        check_keys(key, given, [*files, *OPTIONS, *others])
        options: Table = {"timezone": self.timezone}
        options |= {name: given[name] for name in given if name not in others}
        path = self.folder / text(f"{key}.forecast_errors", options.pop("forecast_errors"))
        if "actual_path" in options:
            options["actual_path"] = self.folder / text(f"{key}.actual_path", given["actual_path"])
        with located(key):
            read = read_history(path, **options)
            own = {name: self._in_zone(read[name]) for name in ("forecast", "error")}
            self.columns[key] = own["error"]
            return {name: self._at_step(path, series) for name, series in own.items()}

    def on_stages(self, series: Timed) -> Timed:
        """Only the rows that lie whole steps from `start`, or else from the first midnight."""
        index = series.index
        if isinstance(self.step_hours, tuple):
            return series  # the model takes the mean over each stage
        if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
            return series
        step, origin = (self.step_hours * HOUR).round("s"), self.start
        if time_step("history", index) >= step:
            return series
        if origin is None:
            origin = index[0].normalize()
        elif origin.tz is None and index.tz is not None:
            origin = origin.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")
        kept = (index - origin) % step == pd.Timedelta(0)
        if not kept.any():
            raise InputError(
                f"start: the stages, from {origin}, would cut the intervals of a file that has one "
                f"at {index[0]}; move start onto one of its stamps"
            )
        return series[kept]

    def _in_zone(self, series: pd.Series) -> pd.Series:
        if not isinstance(series.index, pd.DatetimeIndex):
            return series.rename_axis("stage")  # never one value for each member
        if self.timezone is not None:  # a file's own `timezone` only says how it is written
            series = series.tz_convert(named_zone(self.timezone))
        return series

    def _at_step(self, path: Path, series: pd.Series) -> pd.Series:
        if not isinstance(series.index, pd.DatetimeIndex):
            return series
        if len(series) < 2 or isinstance(self.step_hours, tuple):
            return series
        if time_step(str(path), series.index) / HOUR == self.step_hours:
            return series
        return means_ahead(str(path), series, self.step_hours)


def _start(value: Any) -> pd.Timestamp:
    try:
        written = value.isoformat() if isinstance(value, dt.date) else value
        return pd.Timestamp(dt.datetime.fromisoformat(written))
    except (TypeError, ValueError):
        raise InputError(
            f'start: cannot read {shown(value)} as a time; write "2030-01-31 06:00"'
        ) from None


def _in_zone(start: pd.Timestamp | None, name: str) -> pd.Timestamp | None:
    zone = named_zone(name)
    if start is None:
        return None
    if start.tz is not None:
        return start.tz_convert(zone)
    placed = start.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed is pd.NaT:
        raise InputError(
            f"start: the clocks in {name} skip {start} or pass it twice; give its offset from "
            f'UTC, as in "{start:%Y-%m-%d %H:%M}+01:00"'
        )
    return placed
