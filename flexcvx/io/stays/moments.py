"""When each stay begins and ends."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.fit.steps import DAY, HOUR
from flexcvx.io.series import zones
from flexcvx.io.series.cells import Kind, Parts, split_stamp
from flexcvx.io.series.dates import is_moment, read_clocks, read_dates
from flexcvx.io.series.spellings import respelt
from flexcvx.io.series.table import Column, Table
from flexcvx.io.stays.columns import ARRIVAL, DEPARTURE, Role, one, ranked
from flexcvx.notices import warn

_UNSET = re.compile(r"\b(0001|1899|1900|1970)\b")  # the years of a database's empty time


class Moment(NamedTuple):
    """The columns that give one end of the stays."""

    role: Role
    date: Column
    clock: Column | None = None


def _sample(column: Column) -> list[Parts]:
    return [parts for parts in map(split_stamp, column.cells[:500]) if parts]


def find_moments(
    table: Table, arrival: str | None, departure: str | None
) -> tuple[Moment | None, Moment | None]:
    stamps = [respelt(column, as_date=True, as_clock=True) for column in table.columns]
    named = {id(c) for role in (ARRIVAL, DEPARTURE) for c in table.columns if ranked(role, [c])}
    named |= {id(table.find(name)) for name in (arrival, departure) if name}
    stamps = [
        new
        for old, new in zip(table.columns, stamps, strict=True)
        if new.kind is Kind.STAMP and (old.kind is Kind.STAMP or id(old) in named) and _sample(new)
    ]
    dates = [column for column in stamps if _sample(column)[0].date]
    clocks = [column for column in stamps if not _sample(column)[0].date]
    days = [c for c in dates if not any(part.clock.strip("0:") for part in _sample(c))]
    whole = [column for column in dates if column not in days]

    def find(role: Role, given: str | None) -> Moment | None:
        own = stamps if not given else [c for c in stamps if c.name == table.find(given).name]
        if given and not own:
            cell = table.find(given).cells[0]
            raise table.fault(0, f"{cell!r} in column {given!r} is not a time; check {role.name}=")

        def best(columns: list[Column]) -> Column | None:
            found = [c for c in columns if c in own] if given else []
            found = found or ranked(role, columns, keep=_has_zone)
            return one(table, role, found)

        if given == "":
            return None
        if (not given or own[0] in whole) and (found := best(whole)):
            return Moment(role, found)
        day = best(days)
        clock = best([c for c in clocks if not _is_span(c) or (c in own and given)])
        day = day or (next(iter(ranked(ARRIVAL, days) or days), None) if clock else None)
        if clock and not day:
            raise table.fault(
                0,
                f"{clock.cells[0]!r} in column {clock.name!r} has no date; write it as in "
                "2030-01-31 18:00, or add a column of dates",
            )
        return Moment(role, day, clock) if day else None

    first, last = find(ARRIVAL, arrival), find(DEPARTURE, departure)
    if first is None and last is None and len(whole) in (1, 2):  # names that tell nothing
        return Moment(ARRIVAL, whole[0]), Moment(DEPARTURE, whole[1]) if whole[1:] else None
    if first is None and len(days) == 1 and (plain := [c for c in clocks if _is_plain(c)]):
        return Moment(ARRIVAL, days[0], plain[0]), last
    return first, last


def _has_zone(column: Column) -> bool:
    return bool(zones.zone_in(column.name) or _sample(column)[0].zone)


def _is_span(clock: Column) -> bool:
    return bool(re.search(r"duration|dauer|connect(ed|ion).?time|hh.?mm.?ss", clock.name, re.I))


def _is_plain(clock: Column) -> bool:
    return bool(re.fullmatch(r"time|zeit|uhrzeit|heure|hora|tid", clock.name, re.I))


def read_moments(
    table: Table,
    moments: list[Moment],
    hours: Floats,
    *,
    day_first: bool | None,
    zone: dt.tzinfo | None,
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Arrivals and departures, NaT where unreadable. `hours` stands in for a missing departure."""
    parts = [_parts(moment) for moment in moments]
    known = [np.flatnonzero([part is not None for part in own]) for own in parts]
    sound = [part for own in parts for part in own if part is not None]
    if not known[0].size:
        column = moments[0].date
        raise table.fault(0, f"{column.cells[0]!r} in column {column.name!r} is not a time")
    # Read together, so that either column can tell the order of day and month.
    both = Table(
        table.path, [], [table.lines[row] for rows in known for row in rows], [], table.noun
    )
    walls = read_dates(both, [part.date for part in sound], day_first)
    walls += read_clocks(both, [part.clock for part in sound])
    wall = [pd.Series(walls[: len(known[0])], known[0]), pd.Series(walls[len(known[0]) :])]
    if len(moments) == 2:
        wall[1].index = known[1]
        if moments[1].date is moments[0].date:  # one date for both, so a stay may pass midnight
            wall[1] = wall[1].mask(wall[1] < wall[0].reindex(known[1]), wall[1] + DAY)
    ends = [
        _placed(table, moment, own, times, zone)
        for moment, own, times in zip(moments, parts, wall, strict=False)
        if len(times)
    ]
    return _settled(table, ends, hours, zone)


def _parts(moment: Moment) -> list[Parts | None]:
    found = list(map(split_stamp, moment.date.cells))
    if moment.clock is not None:
        pairs = zip(found, map(split_stamp, moment.clock.cells), strict=True)
        found = [clock._replace(date=day.date) if day and clock else None for day, clock in pairs]
    return [
        part if part and is_moment(part.date, part.clock) and not _UNSET.search(part.date) else None
        for part in found
    ]


class _Passes(NamedTuple):
    """The earliest and the latest instant that each written time could mean."""

    early: pd.Series
    late: pd.Series


def _placed(
    table: Table, moment: Moment, parts: list[Parts | None], wall: pd.Series, zone: dt.tzinfo | None
) -> _Passes:
    rows, labels = wall.index, [part.zone for part in parts if part]
    named = zones.zone_in((moment.clock or moment.date).name) or zones.zone_in(moment.date.name)
    beside = [c for c in table.columns if re.search("zone|offset|^tz$", c.name, re.I)]
    if not named and not any(labels) and (beside := ranked(moment.role, beside) or beside):
        column = beside[0]._replace(name="time zone")
        labels, named = zones.zones_beside(
            Table(table.path, [column], table.lines, []).take(rows)
        ) or (labels, None)
    lines = Table(table.path, [], [table.lines[row] for row in rows], [], table.noun)
    times, region, _ = zones.apply_labels(lines, pd.DatetimeIndex(wall), labels, zone)
    own = region or named or zones.zone_above(table) or zone
    passes = [times, times]
    if times.tz is None and own is not None:
        # A clock that was not put forward shows the skipped hour.
        shifted = (times - HOUR).tz_localize(own, ambiguous="NaT", nonexistent="NaT") + HOUR
        first, second = zones.both_passes(times, own)
        passes = [instants.where(instants.notna(), shifted) for instants in (first, second)]
        for row in rows[first.isna()][:1]:
            warn(
                f"{table.where(row)}: {first.isna().sum()} time(s) in column {moment.date.name!r} "
                f"lie in the hour that the clocks skip in {own}, and were read an hour later; if "
                "the file ignores summer time, give its offset, as in timezone='UTC+01:00'"
            )
    return _Passes(*(pd.Series(own, rows).reindex(range(len(table.lines))) for own in passes))


def _settled(
    table: Table, ends: list[_Passes], hours: Floats, zone: dt.tzinfo | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """In a doubled hour, the reading nearest the stated duration, or else the shortest stay."""
    if len({end.early.dt.tz is None for end in ends}) > 1:
        raise InputError(
            f"{table.path}: only one of arrival and departure has a time zone; give timezone="
        )
    if (shown := zone or ends[0].early.dt.tz) is not None:
        ends = [_Passes(*(times.dt.tz_convert(shown) for times in end)) for end in ends]
    arrival = ends[0].late
    is_known = (np.abs(hours) < 1e5) & ((hours > 0) | (len(ends) == 1))
    span = pd.to_timedelta(np.round(np.where(is_known, hours, np.nan) * 3600), unit="s")
    departure = ends[1].early if ends[1:] else arrival + span
    if ends[1:]:
        least = np.full(len(hours), np.inf)
        for first, last in ((first, last) for first in ends[0] for last in ends[1]):
            length = ((last - first) / HOUR).to_numpy(float)
            miss = np.where(length > 0, np.abs(length - np.nan_to_num(hours)), np.inf)
            is_better, least = miss < least, np.minimum(miss, least)
            arrival, departure = arrival.mask(is_better, first), departure.mask(is_better, last)
        departure = departure.where(departure.notna(), arrival + span)
    doubled = np.any([(end.late - end.early) > pd.Timedelta(0) for end in ends], axis=0)
    doubled &= ~(is_known & bool(ends[1:]))
    if doubled.any():
        warn(
            f"{table.where(int(doubled.argmax()))}: {doubled.sum()} stay(s) begin or end in the "
            "hour that the clocks pass twice, and were read as the shortest that they can be"
        )
    return pd.DatetimeIndex(arrival).as_unit("us"), pd.DatetimeIndex(departure).as_unit("us")
