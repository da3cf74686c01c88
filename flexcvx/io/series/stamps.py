"""Reading one column of dates, and the start of each row's interval."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.fit.steps import DAY, HOUR, time_step
from flexcvx.io.series import conventions, zones
from flexcvx.io.series.cells import Parts, is_interval, split_stamp
from flexcvx.io.series.dates import read_clocks, read_dates
from flexcvx.io.series.lengths import spaced_lengths, written_lengths
from flexcvx.io.series.options import Options
from flexcvx.io.series.periods import read_periods
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn

END = re.compile(
    r"(?i:(?:(?<![a-z])|hour|interval|period|time|date)end(e|ed|ing|time|date)?(?![a-z]))"
    r"|(?i:(?<![a-z])(to|until|bis|he|fin|til|till|slut|tot)(?![a-z]))|[a-z]End"
)
_START = re.compile(r"start|begin|from|anfang|von|début|inicio|\bfra\b|från", re.I)
_ENDS_NOTE = re.compile(
    r"(hour|interval)[- ]ending(?![ :]*\d)|end of (the |each )?(hour|interval|period)", re.I
)
_MANY = 16  # fewer rows are an excerpt, which may begin anywhere


class Stamps(NamedTuple):
    """One reading of when the rows are."""

    source: Column
    times: pd.DatetimeIndex  # with a zone only if the stamps carry offsets
    zone: dt.tzinfo | None  # the zone that the file names for them otherwise
    marks: str | None  # "start" or "end", if the file says
    lengths: pd.TimedeltaIndex | None  # if the file says
    passes: list[str] | None  # what tells a doubled hour's rows apart
    used: list[Column]
    is_numbered: bool = False
    from_one: bool = False

    @property
    def has_zone(self) -> bool:
        return self.times.tz is not None or self.zone is not None


def split_all(table: Table, column: Column) -> list[Parts]:
    found = {}
    for cell in dict.fromkeys(column.cells):
        if (parts := split_stamp(cell)) is None:
            raise table.fault(
                column.cells.index(cell),
                f"{cell!r:.60} in column {column.name!r} is not a time; correct or delete it",
            )
        found[cell] = parts
    return [found[cell] for cell in column.cells]


def read_stamps(
    table: Table,
    column: Column,
    clock: Column | None,
    period: Column | None,
    options: Options,
    zone: dt.tzinfo | None,
) -> Stamps:
    """The times in `column`. If it holds only dates, `clock` or `period` completes them."""
    if (clock or period) and 2 * column.cells.count("") > len(column.cells):
        # A day's date may stand in its first row only.
        column = column._replace(
            cells=pd.Series(column.cells).replace("", None).ffill().fillna("").tolist()
        )
    parts = split_all(table, column)
    days = read_dates(table, [part.date for part in parts], options.day_first)
    since, source = read_clocks(table, [part.clock for part in parts]), column
    only_dates = not since.to_numpy().any()
    if only_dates and clock is not None:
        source, parts = clock, split_all(table, clock)
        since = read_clocks(table, [part.clock for part in parts])
    # Beside dates that never repeat, a column of hours is a quantity.
    elif only_dates and period is not None and _varies_within(days, period):
        source = period

    labels = [part.zone for part in parts]
    named = zones.zone_in(source.name) or zones.zone_in(column.name)
    if not named and not any(labels):
        labels, named = zones.zones_beside(table) or (labels, None)
    named = named or zones.zone_above(table)
    named = named or (zone and conventions.implied_zone(table, column))
    passes = zones.flags_beside(table)
    if source is period:
        own = named or zone if not any(labels) else None
        found = read_periods(table, period, days, own, options.stamps)
        times, region, _ = zones.apply_labels(table, found.starts, labels, zone)
        passes = found.passes if any(found.passes) else passes
        return Stamps(
            source,
            times,
            region or named,
            "start",
            found.lengths,
            passes,
            found.used,
            is_numbered=True,
            from_one=found.from_one,
        )

    marks, lengths = _marks(table, source, since), None
    if marks == "end" and source is clock:  # beside its date, a day's last interval ends at 00:00
        last = (since == pd.Timedelta(0)) & (days == days[np.arange(len(days)) - 1])
        since = since.where(
            ~last | (np.arange(len(days)) == 0) | bool(END.search(column.name)), DAY
        )
    if all(part.end_clock for part in parts):
        lengths = _interval_lengths(table, parts, since)
    times, region, written = zones.apply_labels(table, days + since, labels, zone)
    return Stamps(source, times, region or named, marks, lengths, written or passes, [source])


def _varies_within(days: pd.DatetimeIndex, column: Column) -> bool:
    return len(set(zip(days.asi8, column.cells, strict=True))) > days.nunique()


def _marks(table: Table, source: Column, since: pd.TimedeltaIndex) -> str | None:
    if is_interval(source.cells[0]):
        return "start"
    if END.search(source.name) or (since == DAY).any() or re.search(r"HE ?\d", source.cells[0]):
        return "end"
    if conventions.is_aemo(source) and since.to_numpy().any():
        return "end"
    if _START.search(source.name):
        return "start"
    return "end" if any(_ENDS_NOTE.search(" ".join(row.cells)) for row in table.preamble) else None


def _interval_lengths(
    table: Table, parts: list[Parts], since: pd.TimedeltaIndex
) -> pd.TimedeltaIndex | None:
    """The lengths of intervals that are written with both ends, if those are under a day."""
    lengths = read_clocks(table, [part.end_clock for part in parts]) - since
    is_overnight = np.array([part.end_date not in ("", part.date) for part in parts])
    if np.any(is_overnight & (lengths >= pd.Timedelta(0))):
        return None
    return written_lengths(lengths.where(~is_overnight & (lengths > -2 * HOUR), lengths + DAY))


def interval_starts(
    table: Table, found: Stamps, *, stamps: str | None, zone: dt.tzinfo | None
) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex | None]:
    """When each row's interval starts, and its length if that is known and may vary.

    A start is NaT where a clock change leaves no answer.
    """
    times, own_zone, lengths = found.times, found.zone or zone, found.lengths
    marks = "start" if found.from_one else stamps or found.marks or _guess_marks(table, found)
    if marks == "end" and is_interval(found.source.cells[0]):
        raise InputError(f"stamps: {table.path} gives both ends of each interval; leave it out")
    if lengths is None:
        lengths = spaced_lengths(times, are_ends=marks == "end")
    step = back = pd.Timedelta(0)
    if marks != "start":
        step = time_step(f"{table.path}, column {found.source.name!r}", times)
        wall = times.tz_localize(None)
        back = (wall - wall.normalize()) % step if marks == "inside" else step
        back = lengths if marks == "end" and lengths is not None else back
    if zone is not None and not found.has_zone:
        zones.warn_of_other_zone(table, found.source.name, times, zone)
    if times.tz is None and own_zone is not None:
        # An end is written either by the clock of its interval, or by the clock that follows.
        options = [
            zones.localize(times, own_zone, found.passes) - back,
            zones.localize(times - back, own_zone, found.passes),
        ]
        times = min(options[:: -1 if step >= DAY else 1], key=lambda option: option.isna().sum())
    else:
        times = times - back
    return times if zone is None else times.tz_convert(zone), lengths


def _guess_marks(table: Table, found: Stamps) -> str:
    """Stamps that begin one step after midnight may be ends, and are if they stop at midnight."""
    times = found.times.unique().sort_values()
    if found.times.tz is not None or len(times) < 3:
        return "start"
    if times[0] - times[0].normalize() != times[1] - times[0]:
        return "start"
    if times[-1] == times[-1].normalize():
        warn(
            f"{table.path}: the stamps run from {times[0]} to {times[-1]}, so each was read as the "
            "end of its interval; give stamps='end' to confirm that, or stamps='start' if not"
        )
        return "end"
    if len(times) >= _MANY and not found.has_zone:
        warn(
            f"{table.path}: the stamps begin at {times[0]}, as ends of intervals would, but were "
            "read as starts; give stamps='start' to confirm that, or stamps='end' if not"
        )
    return "start"
