"""Finding a table's time column, and the start of each row's interval."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.fit.steps import DAY, HOUR, time_step
from flexcvx.io.series import zones
from flexcvx.io.series.cells import Kind, is_interval, split_stamp
from flexcvx.io.series.dates import read_clocks, read_dates
from flexcvx.io.series.table import Column, Table, listed
from flexcvx.notices import warn

_TIME = re.compile(r"(?i:(?<![a-z])(time|date|datum|zeit|epoch|unix|utc))|[a-z](Time|Date|UTC)")
_HOUR = re.compile(r"(delivery.?)?(hours?|hr|he|stunde|heure|hora|period)(.?(end|begin).*)?", re.I)
_MINUTE = re.compile("minute", re.I)
_END = re.compile(
    r"(?i:(?:(?<![a-z])|hour|interval|period|time|date)end(e|ed|ing|time|date)?(?![a-z]))"
    r"|(?i:(?<![a-z])(to|until|bis|he)(?![a-z]))|[a-z]End"
)
_ENDS_NOTE = re.compile(
    r"(hour|interval)[- ]ending(?![ :]*\d)|end of (the |each )?(hour|interval)", re.I
)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)((?:\d\d){0,3})")


class Stamps(NamedTuple):
    """One reading of when the rows are."""

    source: Column
    times: pd.DatetimeIndex  # with a zone only if the stamps carry offsets
    zone: dt.tzinfo | None = None  # the zone that the file names for them otherwise
    marks: str | None = None  # "start" or "end", if the file says

    @property
    def has_zone(self) -> bool:
        return self.times.tz is not None or self.zone is not None


def find_stamps(
    table: Table, time_column: str | None, day_first: bool | None
) -> tuple[Stamps | None, list[Column]]:
    """The table's stamps, if it has any, and the columns that are not about time."""
    named = None if time_column is None else table.find(time_column)
    dated = [column for column in table.columns if _is_dated(column, column is named)]
    if named is None:  # written dates outrank numbers that could be dates
        dated = [column for column in dated if column.kind is Kind.STAMP] or dated
    clocks = [c for c in table.columns if c.kind is Kind.STAMP and c not in dated]
    spent = dated + clocks
    if not dated and (parts := _date_parts(table)):
        cells = ["-".join(fields) for fields in zip(*(p.cells for p in parts), strict=True)]
        dated, spent = [Column("date", cells, Kind.STAMP)], spent + parts
    hours = [c for c in table.columns if c.kind is Kind.NUMBER and _HOUR.fullmatch(c.name)]
    if named is not None:
        if named in dated:
            dated = [named]
        elif dated and named in clocks + hours:
            clocks = [named]
        else:
            raise table.fault(0, f"{named.cells[0]!r} is not a date; check time_column=")
    clock = min(clocks + hours, key=lambda c: bool(_END.search(c.name)), default=None)
    readings, faults = [], []
    for column in dated:
        try:
            readings.append(_read(table, column, clock, day_first))
        except InputError as fault:
            # A column with few stamps in it is a remark, and an end can be done without.
            if 2 * sum(map(bool, column.cells)) > len(table.lines) and not _END.search(column.name):
                raise
            faults.append(fault)
    if faults and not readings:
        raise faults[0]
    chosen = _choose(table, readings) if readings else None
    if chosen and chosen.source is clock:
        spent += [chosen.source, *_minutes(table)]
    values = [column for column in table.columns if not any(column is used for used in spent)]
    for column in values if chosen is None else ():
        looks_timed = r"\d\d:\d\d|\d{4}" if _TIME.search(column.name) else r"\d\d:\d\d"
        if column.kind is Kind.TEXT and re.search(looks_timed, column.cells[0]):
            raise table.fault(
                0, f"{column.cells[0]!r} is not a known form of time; write 2024-01-31 13:00"
            )
    return chosen, values


def _is_dated(column: Column, is_named: bool) -> bool:
    if column.kind is Kind.STAMP:
        return next(parts for parts in map(split_stamp, column.cells) if parts)[0] != ""
    if column.kind is not Kind.NUMBER or not (is_named or _TIME.search(column.name)):
        return False
    return _counted_stamp(column.cells[0]) is not None


def _date_parts(table: Table) -> list[Column]:
    by_name = {column.name.lower(): column for column in table.columns}
    parts = [by_name[name] for name in ("year", "month", "day") if name in by_name]
    return parts if len(parts) == 3 else []


def _counted_stamp(cell: str) -> tuple[str, str, str] | None:
    """A stamp written as a number: 202401311300, Unix time, or a spreadsheet's day count."""
    if compact := _COMPACT.fullmatch(cell):
        return compact[1], compact[2], ""
    if re.fullmatch(r"[12]\d{9}(\d{3}|\.0+)?", cell):
        stamp, zone = pd.Timestamp(int(cell[:10]), unit="s"), "UTC"
    elif re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell):
        days = float(cell.replace(",", "."))
        stamp, zone = (pd.Timestamp("1899-12-30") + days * DAY).round("min"), ""
    else:
        return None
    return f"{stamp:%Y-%m-%d}", f"{stamp:%H:%M:%S}", zone


def _split_all(table: Table, column: Column) -> list[list[str]]:
    split = _counted_stamp if column.kind is Kind.NUMBER else split_stamp
    parts = []
    for row, cell in enumerate(column.cells):
        if (found := split(cell)) is None:
            raise table.fault(
                row, f"{cell!r:.60} in column {column.name!r} is not a time; correct or delete it"
            )
        parts.append(found)
    return [list(field) for field in zip(*parts, strict=True)]


def _read(table: Table, column: Column, clock: Column | None, day_first: bool | None) -> Stamps:
    dates, clocks, labels = _split_all(table, column)
    days, since = read_dates(table, dates, day_first), read_clocks(table, clocks)
    source, marks = column, None
    # Beside dates that never repeat, a column of hours is a quantity.
    is_shared = clock is not None and (clock.kind is Kind.STAMP or days.has_duplicates)
    if clock is not None and is_shared and not since.to_numpy().any():
        source = clock
        if clock.kind is Kind.NUMBER:
            since, marks = _numbered_hours(table, clock), "start"
            for minutes in _minutes(table):
                since += read_clocks(table, [f"0:{cell}" for cell in minutes.cells])
        else:
            _, clocks, labels = _split_all(table, clock)
            since = read_clocks(table, clocks)
    if marks is None and is_interval(source.cells[0]):
        marks = "start"
    elif marks is None and (_END.search(source.name) or (since == DAY).any()):
        marks = "end"
        if source is clock:  # beside its date, a day's last interval ends at 00:00
            last = (since == pd.Timedelta(0)) & (days == days[np.arange(len(days)) - 1])
            since = since.where(~last | (np.arange(len(days)) == 0), DAY)
    elif marks is None and re.search(r"start|begin|from|anfang|von", source.name, re.I):
        marks = "start"
    elif marks is None and any(_ENDS_NOTE.search(" ".join(row.cells)) for row in table.preamble):
        marks = "end"
    named = zones.zone_in(source.name) or zones.zone_in(column.name)
    if not named and not any(labels):
        labels, named = zones.zones_beside(table) or (labels, None)
    times, zone = zones.apply_labels(table, days + since, labels)
    return Stamps(source, times, zone or named or zones.zone_above(table), marks)


def _minutes(table: Table) -> list[Column]:
    return [c for c in table.columns if c.kind is Kind.NUMBER and _MINUTE.fullmatch(c.name)][:1]


def _numbered_hours(table: Table, column: Column) -> pd.TimedeltaIndex:
    """The starts of hours numbered 0 to 23, or 1 to 24."""
    for row, cell in enumerate(column.cells):
        if not re.fullmatch(r"([01]?\d|2[0-4])(\.0+)?", cell):
            raise table.fault(
                row,
                f"{cell!r} in column {column.name!r} is not an hour of the day; write the times "
                "as stamps like 2024-01-31 13:00",
            )
    hours = np.array(column.cells, dtype=float)
    from_one = hours.max() == 24 or bool(_END.search(column.name))
    if from_one == (hours.min() == 0) and not re.search("begin", column.name, re.I):
        raise table.fault(
            0,
            f"column {column.name!r} could count hours from 0 or from 1; name it 'hour beginning' "
            "for 0 to 23, or 'hour ending' for 1 to 24",
        )
    return pd.to_timedelta(hours - from_one, unit="h")


def _choose(table: Table, readings: list[Stamps]) -> Stamps:
    """The best of several time columns, if the others tell the same story."""
    most = max(reading.times.nunique() for reading in readings)
    varied = [reading for reading in readings if 2 * reading.times.nunique() > most]
    best = min(varied, key=lambda r: (r.marks == "end", not r.has_zone, r.times.tz is None))
    for other in varied:
        apart = other.times.tz_localize(None) - best.times.tz_localize(None)
        is_end = other.marks == "end" or (
            most > 1 and (other.times.sort_values()[:-1].tolist() == sorted(best.times)[1:])
        )
        is_local = best.has_zone and other.times.tz is None and abs(apart).max() <= 14 * HOUR
        is_same = not apart.to_numpy().any() or other.times.tolist() == best.times.tolist()
        if not (is_same or is_end or is_local):
            raise table.fault(
                0,
                f"the columns {listed([best.source, other.source])} give different times, as in "
                f"{best.source.cells[0]!r} and {other.source.cells[0]!r}; pick with time_column=",
            )
        if is_end and other is not best and best.marks is None:
            best = best._replace(marks="start")
    return best


def interval_starts(
    table: Table, found: Stamps, *, stamps: str | None, zone: dt.tzinfo | None
) -> pd.DatetimeIndex:
    """When each row's interval starts; NaT where a clock change leaves no answer."""
    times, own_zone = found.times, found.zone or zone
    marks = stamps or found.marks or _guess_marks(table, found)
    if marks == "end" and is_interval(found.source.cells[0]):
        raise InputError(f"stamps: {table.path} gives both ends of each interval; leave it out")
    step = time_step(str(table.path), times) if marks == "end" else pd.Timedelta(0)
    if zone is not None and not found.has_zone:
        zones.warn_of_other_zone(table, found.source.name, times, zone)
    if times.tz is None and own_zone is not None:
        # An end is written either by the clock of its interval, or by the clock that follows.
        options = [zones.localize(times, own_zone) - step, zones.localize(times - step, own_zone)]
        times = min(options[:: -1 if step >= DAY else 1], key=lambda option: option.isna().sum())
    else:
        times = times - step
    return times if zone is None else times.tz_convert(zone)


def _guess_marks(table: Table, found: Stamps) -> str:
    """Stamps that run from one step after midnight up to midnight are the ends of whole days."""
    times = found.times.unique().sort_values()
    if found.times.tz is not None or len(times) < 3:
        return "start"
    step = times[1] - times[0]
    if times[0] - times[0].normalize() != step or times[-1] != times[-1].normalize():
        return "start"
    warn(
        f"{table.path}: the stamps run from {times[0]} to {times[-1]}, so each was read as the "
        "end of its interval; give stamps='end' to confirm that, or stamps='start' if not"
    )
    return "end"
