"""The one reader of time series and profiles."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series import gaps, zones
from flexcvx.io.series.cells import Kind, kind
from flexcvx.io.series.numbers import read_numbers
from flexcvx.io.series.rows import load_rows
from flexcvx.io.series.table import Column, Table, find_table, listed
from flexcvx.io.series.times import Stamps, find_stamps, interval_starts
from flexcvx.notices import warn

FilePath = str | os.PathLike[str]
Picker = Callable[[Table, list[Column]], list[Column]]  # from the columns that hold numbers


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_series`, checked."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_column: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    stamps: str | None = None
    step_hours: float | None = None
    fill: str | float | None = None

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Options":
        known = inspect.signature(cls).parameters
        for name in given:
            if name not in known:
                raise checks.unknown("time series", "option", name, known)
        return cls(**given)

    def __post_init__(self) -> None:
        for name in ("separator", "decimal", "encoding", "sheet", "time_column", "timezone"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name}: expected text, but got {getattr(self, name)!r:.80}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"separator: expected a character like ';', not {self.separator!r}")
        if not isinstance(self.day_first, bool | None):
            raise InputError(f"day_first: expected true or false, but got {self.day_first!r:.80}")
        for name, choices in (("decimal", (".", ",")), ("stamps", ("start", "end"))):
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"{name}: expected {choices[0]!r} or {choices[1]!r}, but got "
                    f"{getattr(self, name)!r:.80}"
                )


def read_series(
    path: FilePath,
    columns: str | Sequence[str] | None = None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_column: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    step_hours: float | None = None,
    fill: str | float | None = None,
) -> pd.DataFrame:
    """The numbers in a CSV or xlsx file, by the start of each interval, oldest first.

    A file with no dates keeps its order, on a RangeIndex. `columns` are found in any letter case,
    and come back as you spelt them. What the file leaves in doubt is refused, with the option
    that settles it. Gaps give a warning.

    separator, decimal, encoding, sheet: how the file is written.
    time_column, day_first: where its dates are, and their order.
    timezone: the zone of the result, and of the stamps if the file names none.
    stamps: whether a stamp is the "start" or the "end" of its interval.
    step_hours: resample by the mean; an incomplete interval is a gap.
    fill: fill gaps, by "linear", "previous" or a number.
    """
    options = Options(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        time_column=time_column,
        day_first=day_first,
        timezone=timezone,
        stamps=stamps,
        step_hours=step_hours,
        fill=fill,
    )
    frame = read_frame(path, _every if columns is None else _named(columns), options)
    gaps.report_gaps(path, frame)
    return frame


def read_column(path: FilePath, column: str | None = None, **options: Any) -> pd.Series:
    """One column of `read_series`. The name may be left out if the file has only one."""
    pick = _only if column is None else _named([column])
    frame = read_frame(path, pick, Options.checked(options))
    gaps.report_gaps(path, frame)
    return frame.iloc[:, 0]


def _every(table: Table, numeric: list[Column]) -> list[Column]:
    return [table.find(column.name) for column in numeric]  # which refuses a doubled name


def _only(table: Table, numeric: list[Column]) -> list[Column]:
    filled = [column for column in numeric if column.kind is not Kind.MISSING]
    if len(filled) > 1:
        raise InputError(f"{table.path}: has the columns {listed(filled)}; name one with column=")
    return filled


def _named(columns: str | Sequence[str]) -> Picker:
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns: expected a name or a list of names, but got {columns!r:.80}")
    distinct = dict.fromkeys(map(str, names))
    return lambda table, _: [filled_column(table, name)._replace(name=name) for name in distinct]


def filled_column(table: Table, name: str) -> Column:
    column = table.find(name)
    if column.kind is Kind.MISSING:
        raise InputError(f"{table.path}: column {column.name!r} has no values; choose another")
    return column


def read_frame(path: FilePath, pick: Picker, options: Options) -> pd.DataFrame:
    """The columns that `pick` chooses, with no report of gaps."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a file, but got {path!r:.80}")
    rows, separator = load_rows(
        Path(path),
        separator=options.separator,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    table = find_table(Path(path), rows)
    found, others = find_stamps(table, options.time_column, options.day_first)
    numeric = [column for column in others if _holds_numbers(column)]
    if all(column.kind is Kind.MISSING for column in numeric):
        raise table.fault(
            0,
            f"found no column of numbers in {[column.cells[0] for column in table.columns]!r:.100}"
            "; check the file, or give separator=",
        )
    frame = pd.DataFrame(
        {
            column.name: read_numbers(table, column, decimal=options.decimal, separator=separator)
            for column in pick(table, numeric)
        }
    )
    zone = None if options.timezone is None else zones.named_zone(options.timezone)
    if found is not None:
        starts = interval_starts(table, found, stamps=options.stamps, zone=zone)
        frame = _in_time_order(table, found, frame.set_axis(starts.as_unit("us").rename("time")))
    if options.step_hours is not None:
        frame = gaps.resample(str(path), frame, options.step_hours)
    return frame if options.fill is None else gaps.fill_gaps(str(path), frame, options.fill)


def _holds_numbers(column: Column) -> bool:
    """Whether a column is one of numbers, if only of damaged ones that must be refused."""
    if column.kind is not Kind.TEXT:
        return column.kind is not Kind.STAMP
    return any(kind(cell) is Kind.NUMBER for cell in set(column.cells))


def _in_time_order(table: Table, found: Stamps, frame: pd.DataFrame) -> pd.DataFrame:
    placed, own_zone = np.asarray(frame.index.notna()), found.zone or frame.index.tz
    # Some exports keep an empty row for the hour that the clocks skip.
    for row in np.flatnonzero(~placed & frame.notna().any(axis=1))[:1].tolist():
        problem = f"{found.source.cells[row]!r} is a time that the clocks"
        if pd.isna(found.times[row].tz_localize(own_zone, ambiguous=True, nonexistent="NaT")):
            unname = "take the zone's name out of the file and " if found.zone else ""
            raise table.fault(
                row,
                f"{problem} skip in {own_zone}; if the stamps ignore summer time, {unname}give "
                "their offset, as in timezone='UTC+01:00'",
            )
        warn(
            f"{table.path}, line {table.lines[row]}: {problem} pass twice, but it has one row; "
            "it could be either, so it was left out"
        )
    repeats = frame.reset_index(drop=True).set_axis(range(frame.shape[1]), axis="columns")
    repeats = repeats.assign(time=frame.index).duplicated().to_numpy() & placed
    for row in np.flatnonzero(frame.index.duplicated() & placed & ~repeats)[:1].tolist():
        earlier = table.lines[np.flatnonzero(frame.index == frame.index[row])[0]]
        remedy = "keep one row for each time, such as those of one area"
        if frame.index.tz is None:
            remedy = f"if the clocks changed, give timezone=, as in 'Europe/Berlin'; else {remedy}"
        raise table.fault(
            row, f"{found.source.cells[row]!r} repeats the time of line {earlier}; {remedy}"
        )
    if repeats.any():
        warn(
            f"{table.path}, line {table.lines[repeats.argmax()]}: {repeats.sum()} row(s) repeat "
            "an earlier time and its values, and were left out; if the clocks changed, give "
            "timezone="
        )
    return frame[placed & ~repeats].sort_index()
