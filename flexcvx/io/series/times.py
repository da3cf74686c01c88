"""Finding a table's time columns, and choosing among them."""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.fit.steps import HOUR
from flexcvx.io.series import periods, spellings
from flexcvx.io.series.cells import Kind, is_missing, split_stamp
from flexcvx.io.series.dates import DoubtfulOrder, read_clocks
from flexcvx.io.series.lengths import written_lengths
from flexcvx.io.series.options import Options
from flexcvx.io.series.stamps import END, Stamps, read_stamps, split_all
from flexcvx.io.series.table import Column, Table, listed
from flexcvx.notices import warn

_ISSUED = re.compile(r"publi|creat|updat|modif|lastchanged", re.I)


def find_stamps(
    table: Table, options: Options, zone: dt.tzinfo | None
) -> tuple[Stamps | None, list[Column]]:
    """The table's stamps, if it has any, and the columns that are not about time."""
    if options.time_column == "":
        return None, table.columns
    written = table.columns
    place = None if options.time_column is None else written.index(table.find(options.time_column))
    table = _respelt(table, place)
    named = None if place is None else table.columns[place]
    dated = [column for column in table.columns if _is_dated(column)]
    clocks = [c for c in table.columns if c.kind is Kind.STAMP and not _is_dated(c)]
    spent, parts = dated + clocks, spellings.date_parts(table)
    numbered = [c for c in table.columns if c.kind is not Kind.STAMP and periods.is_numbered(c)]
    if not dated and (joined := spellings.joined_date(parts)):
        dated, spent = [joined], [*spent, *parts.values()]
        if parts["year"].name == "column_1" and len(table.columns) > 4 and not clocks:
            numbered = [table.columns[3]]
    if named is not None and not any(named is part for part in parts.values()):
        if _is_dated(named):
            dated = [named]
        elif dated and (named.kind is Kind.STAMP or len(set(dated[0].cells)) < len(table.lines)):
            clocks, numbered = ([named], []) if named.kind is Kind.STAMP else ([], [named])
        else:
            raise table.fault(0, f"{named.cells[0]!r} is not a date; check time_column=")

    if len(dated) == 1 and not clocks and not numbered:
        numbered = periods.unnamed_periods(table, dated[0], spent)
    readings = _readings(table, dated, clocks, numbered, options, zone)
    if not readings:
        _check_untimed(table, clocks, parts)
        return None, [column for column in written if column.kind is not Kind.STAMP]
    chosen = _choose(table, readings)
    spent += chosen.used
    pairs = zip(written, table.columns, strict=True)
    return chosen, [old for old, new in pairs if not any(new is used for used in spent)]


def _respelt(table: Table, named: int | None) -> Table:
    """The table with all that it says of time in the form of stamps."""
    dated = list(filter(_is_dated, table.columns))
    are_unique = any(len(set(column.cells)) == len(column.cells) for column in dated)
    columns = []
    for place, column in enumerate(table.columns):
        is_time = place == named or spellings.TIME_NAME.search(column.name)
        own = spellings.respelt(
            column,
            as_date=bool(is_time or spellings.holds_compact_dates(column)),
            as_clock=bool(is_time or periods.is_hour(column)),
        )
        # Written dates outrank what could be dates, and need no clock if they never repeat.
        is_outranked = dated and column.kind is not Kind.STAMP and place != named
        columns.append(column if is_outranked and (are_unique or _is_dated(own)) else own)
    return replace(table, columns=columns)


def _is_dated(column: Column) -> bool:
    if column.kind is not Kind.STAMP:
        return False
    return next((parts.date for parts in map(split_stamp, column.cells) if parts), "") != ""


def _readings(
    table: Table,
    dated: list[Column],
    clocks: list[Column],
    numbered: list[Column],
    options: Options,
    zone: dt.tzinfo | None,
) -> list[Stamps]:
    """What each column of dates says, with the clock time or the period beside it."""
    if numbered and all(_is_whole_hours(clock) and periods.is_hour(clock) for clock in clocks):
        clocks, numbered = [], clocks[:1] + numbered
    readings, faults = [], []
    for column in dated:
        is_end = bool(END.search(column.name))
        beside = min(clocks, key=lambda c: bool(END.search(c.name)) != is_end, default=None)
        period = periods.main_column(numbered) if numbered and beside is None else None
        try:
            reading = read_stamps(table, column, beside, period, options, zone)
        except InputError as error:
            faults.append((column, error, period is not None and ":" not in column.cells[0]))
        else:
            readings.append(_with_end_clock(table, reading, clocks))
    most = max((reading.times.nunique() for reading in readings), default=0)
    for column, fault, is_numbered in faults:
        # A column with few stamps in it is a remark, and an end can be done without.
        is_remark = 2 * sum(not is_missing(cell) for cell in column.cells) <= len(table.lines)
        is_told = is_numbered or isinstance(fault, DoubtfulOrder)  # by another column
        is_told &= 2 * most > len(set(column.cells)) and most > 1
        if not (readings and (is_remark or is_told or END.search(column.name))):
            raise fault
    return readings


def _is_whole_hours(column: Column) -> bool:
    return all(re.fullmatch(r"\d\d?:00", cell) for cell in set(column.cells))


def _with_end_clock(table: Table, reading: Stamps, clocks: list[Column]) -> Stamps:
    """With the lengths that a second column of clock times gives."""
    ends = [clock for clock in clocks if END.search(clock.name) and clock is not reading.source]
    if not ends or reading.times.tz is not None or not all(map(split_stamp, set(ends[0].cells))):
        return reading
    until = read_clocks(table, [parts.clock for parts in split_all(table, ends[0])])
    lengths = until - (reading.times - reading.times.normalize())
    lengths = lengths.where(lengths > -2 * HOUR, lengths + 24 * HOUR)
    return reading._replace(lengths=written_lengths(lengths), marks=reading.marks or "start")


def _choose(table: Table, readings: list[Stamps]) -> Stamps:
    """The best of several time columns, if the others tell the same story."""
    most = max(reading.times.nunique() for reading in readings)
    varied = [reading for reading in readings if 2 * reading.times.nunique() > most]
    varied = [r for r in varied if not _ISSUED.search(r.source.name)] or varied
    if any(r.marks == "end" and r.has_zone for r in varied):  # a local twin may be an end too
        varied = [r for r in varied if r.has_zone or r.marks]
    best = min(
        varied,
        key=lambda r: (r.marks == "end", not r.has_zone, r.times.tz is None, r.is_numbered),
    )
    for other in (reading for reading in varied if reading.source is not best.source):
        apart = other.times.tz_localize(None) - best.times.tz_localize(None)
        is_end = other.marks == "end" or (
            most > 1 and (other.times.sort_values()[:-1].tolist() == sorted(best.times)[1:])
        )
        is_local = (best.has_zone and other.times.tz is None) or other.is_numbered
        is_same = not apart.to_numpy().any() or other.times.tolist() == best.times.tolist()
        if not (is_same or is_end or (is_local and abs(apart).max() <= 14 * HOUR)):
            raise table.fault(
                0,
                f"the columns {listed([best.source, other.source])} give different times, as in "
                f"{best.source.cells[0]!r} and {other.source.cells[0]!r}; pick with time_column=",
            )
        if is_end and best.marks != "end":
            best = best._replace(marks="start")
            is_alike = (other.zone, other.times.tz is None) == (best.zone, best.times.tz is None)
            if is_alike and best.lengths is None and not is_same:
                best = best._replace(lengths=written_lengths(other.times - best.times))
    return best


def _check_untimed(table: Table, clocks: list[Column], parts: dict[str, Column]) -> None:
    """Speak of any column that looks like time, since the rows will be taken in their order."""
    unused = [column for column in clocks if not _runs_from_midnight(column)]
    unused += parts.values() if len(parts) > 1 else ()
    for column in (column for column in table.columns if column.kind is Kind.TEXT):
        first = next(cell for cell in column.cells if cell)
        is_named = spellings.TIME_NAME.search(column.name) or periods.is_hour(column)
        if re.search(r"\d\d:\d\d|\d{4}" if is_named else r"\d\d:\d\d|^20\d{8}", first):
            raise table.fault(
                column.cells.index(first),
                f"{first!r} in column {column.name!r} is not a known form of time; write "
                "2024-01-31 13:00, or give time_column='' to take the rows in their order",
            )
        if re.search(r"\d" if is_named else r"\b(19|20)\d\d\b|^\d\d?[-/.]\d\d?\b", first):
            unused.append(column)
    if unused:
        warn(
            f"{table.path}: {listed(unused)} gave no whole date, so the rows were taken in their "
            "order; add the date, or give time_column='' to confirm that"
        )


def _runs_from_midnight(clock: Column) -> bool:
    """Whether clock times say no more than the rows' order, as in a daily profile."""
    found = [re.match(r"(\d\d?):(\d\d)(?!.*[ap]m)", cell, re.I) for cell in clock.cells]
    minutes = np.array([60 * int(match[1]) + int(match[2]) for match in found if match])
    steps = pd.unique(np.diff(minutes))
    return all(found) and len(steps) == 1 and steps[0] > 0 and minutes[0] in (0, steps[0])
