"""Putting rows in time order, and saying why some have no time of their own."""

import re

import numpy as np
import pandas as pd

from flexcvx.checks import Ints
from flexcvx.errors import InputError
from flexcvx.fit.steps import HOUR
from flexcvx.io.series.cells import Kind
from flexcvx.io.series.stamps import Stamps
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn


def rows_in_order(table: Table, found: Stamps, frame: pd.DataFrame) -> Ints:
    """The rows to keep, oldest first."""
    placed, own_zone = np.asarray(frame.index.notna()), found.zone or frame.index.tz
    repeats = frame.reset_index(drop=True).set_axis(range(frame.shape[1]), axis="columns")
    repeats = repeats.assign(time=frame.index).duplicated().to_numpy() & placed
    for row in np.flatnonzero(frame.index.duplicated() & placed & ~repeats)[:1].tolist():
        raise _repeated(table, found, frame.index, row)
    # Some exports keep an empty row for the hour that the clocks skip.
    for row in np.flatnonzero(~placed & frame.notna().any(axis=1))[:1].tolist():
        problem = f"{_shown(found, row)} is a time that the clocks"
        if pd.isna(found.times[row].tz_localize(own_zone, ambiguous=True, nonexistent="NaT")):
            unname = "take the zone's name out of the file and " if found.zone else ""
            raise table.fault(
                row,
                f"{problem} skip in {own_zone}; if the stamps ignore summer time, {unname}give "
                "their offset, as in timezone='UTC+01:00'",
            )
        warn(
            f"{table.where(row)}: {problem} pass twice, but it has one row; it could be either, "
            "so it was left out"
        )
    if repeats.any():
        warn(
            f"{table.where(int(repeats.argmax()))}: {repeats.sum()} row(s) repeat an earlier time "
            "and its values, and were left out; if the clocks changed, give timezone="
        )
    rows = np.flatnonzero(placed & ~repeats)
    return rows[frame.index[rows].argsort()]


def _shown(found: Stamps, row: int) -> str:
    return f"{found.source.cells[row]!r} in column {found.source.name!r}"


def _repeated(table: Table, found: Stamps, times: pd.DatetimeIndex, row: int) -> InputError:
    """The error for a time that has several rows, with its likeliest cause."""
    same = np.flatnonzero(times == times[row])
    problem = f"{_shown(found, row)} repeats the time of line {table.lines[same[0]]}"
    repeated = times[times.duplicated() & (times.normalize() == times[row].normalize())]
    is_daily = bool((found.times == found.times.normalize()).all())
    is_night = times[row].hour in (23, 0, 1, 2, 3) and repeated.max() - repeated.min() < HOUR
    if times.tz is None and is_night and len(same) == 2 and not is_daily:
        remedy = "if the clocks changed, give timezone=, as in 'Europe/Berlin'; else keep one row"
        return table.fault(row, f"{problem}; {remedy}")
    key = _telling_column(table, found, times, same)
    is_word = key is not None and key.kind is Kind.TEXT and not re.match(r"\W*\d", key.cells[0])
    if key is not None and (is_word or not is_daily):
        values = list(dict.fromkeys(key.cells[other] for other in same))
        return table.fault(
            row,
            f"{problem}, since column {key.name!r} has rows for {', '.join(values[:5])}"
            f"{', ...' * (len(values) > 5)}; choose one: where={{{key.name!r}: {values[0]!r}}}",
        )
    if is_daily:
        beside = "no column gives" if key is None else f"column {key.name!r} was not read as"
        return table.fault(
            row,
            f"{problem}, and {beside} the time of day; name that column with time_column=, and "
            "write in it times like 13:00 or the periods' numbers",
        )
    return table.fault(row, f"{problem}; keep one row for each time")


def _telling_column(
    table: Table, found: Stamps, times: pd.DatetimeIndex, same: Ints
) -> Column | None:
    """The column whose few values best tell apart the rows of one time."""

    def rank(column: Column) -> tuple[int, bool]:
        pairs = len(set(zip(times.asi8, column.cells, strict=True)))
        return -pairs, column.kind is not Kind.TEXT

    keys = [
        column
        for column in table.columns
        if column.name != found.source.name
        and len({column.cells[row] for row in same}) > 1
        and (column.kind is Kind.TEXT or len(set(column.cells)) <= len(same) + 2)
        and not re.fullmatch(r"-?\d*[.,]\d+", column.cells[same[0]])
    ]
    return min(keys, key=rank, default=None)
