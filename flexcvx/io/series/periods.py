"""Hours and periods that are numbered within their day, through clock changes."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcvx.checks import Floats
from flexcvx.fit.steps import DAY, HOUR, on_clock
from flexcvx.io.series import spellings, zones
from flexcvx.io.series.cells import Kind, bare_words, words
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn

_WHOSE = r"(?:(?:delivery|settlement|sett|trad(?:e|ing)|dispatch|op(?:r|erating)|market|local) ?)?"
_WHICH = r"(?: ?(?:(?:end|begin|start).*|id|nr|no|num(?:ber)?|index|code|of day|utc|[a-z]{2,3}t))?"
_HOUR = r"hours?|hr|hh?|h[eb]|stunde|heures?|hora|ora|uur|tunti|timme|godzina|hodina"
_QUARTER = r"quarter(?: ?hour)?|qh?|qtr|viertelstunde|kwartier|kvart|cuarto|quart|ptu|pte|isp"
_HALF = r"half ?hour|settlement ?period|sp|時刻コード"
_PERIOD = r"per[ií]od[eo]?|période|interval[lo]?|mtu|slot|(?:time )?block|time|zeit|tid"
_MINUTE = re.compile(r"minut[eo]?s?|min?|mm|mn")
_LABEL = re.compile(
    r"(?:(?:h|he|hour|p|sp|period|qh?) ?)?(\d{1,3}(?:[.,]\d+)?)(?::00)?[h時]?(?:[- ]?q([1-4]))?"
    r" ?([abx*]|\(?dst\)?)?",
    re.I,
)
_COUNTS = np.array([24, 48, 96, 288])  # the periods in an ordinary day


class Periods(NamedTuple):
    starts: pd.DatetimeIndex  # on the wall clock
    lengths: pd.TimedeltaIndex | None
    passes: list[str]  # what tells a doubled hour's rows apart
    used: list[Column]
    from_one: bool


def _is_named(column: Column, names: str) -> bool:
    return bool(re.fullmatch(f"{_WHOSE}(?:{names}){_WHICH}", bare_words(column.name)))


def is_numbered(column: Column) -> bool:
    """Whether a column's name and first cells are those of an hour or a period."""
    is_period = _is_named(column, f"{_HOUR}|{_QUARTER}|{_HALF}|{_PERIOD}")
    return is_period and any(map(_LABEL.fullmatch, column.cells[:3]))


def unnamed_periods(table: Table, dates: Column, spent: list[Column]) -> list[Column]:
    """Whatever its name, a column that counts through a whole day for each date."""
    count = dates.cells.count(dates.cells[0])
    for column in table.columns if np.any(np.abs(count / _COUNTS - 1) < 0.05) else ():
        labels = [_LABEL.fullmatch(cell) for cell in column.cells[:count]]
        numbers = [label[1].lstrip("0") or "0" for label in labels if label]
        runs = ([str(n + first) for n in range(count)] for first in (0, 1))
        is_new = len(set(column.cells)) <= 300 and not any(column is other for other in spent)
        if is_new and numbers in runs:
            warn(
                f"{table.path}: column {column.name!r} was read as numbering each day's periods; "
                f"give time_column={column.name!r} to confirm that"
            )
            return [column]
    return []


def is_hour(column: Column) -> bool:
    """Whether a column's name is the hour's. A lone H may be a head or a humidity."""
    return _is_named(column, _HOUR) and len(bare_words(column.name)) > 1


def main_column(numbered: list[Column]) -> Column:
    """The one that divides the day most finely. On a tie, the hour."""
    clear = [column for column in numbered if len(bare_words(column.name)) > 1] or numbered
    hours = [column for column in clear if _is_named(column, _HOUR)]
    long = [column for column in clear if 12 < len(set(column.cells)) <= 300]
    return max(hours + long or clear, key=lambda column: len(set(column.cells)))


def _numbers(table: Table, column: Column) -> tuple[Floats, Floats, list[str]]:
    """Each row's number, its quarter as in H1Q2 or else 0, and its mark as in 02X."""
    found = {cell: _LABEL.fullmatch(cell) for cell in dict.fromkeys(column.cells)}
    parts = {}
    for cell, match in found.items():
        if match is None:
            raise table.fault(
                column.cells.index(cell),
                f"{cell!r:.60} in column {column.name!r} is not the number of an hour or a period; "
                "correct or delete it",
            )
        parts[cell] = float(match[1].replace(",", ".")), int(match[2] or 0), match[3] or ""
    numbers, quarters, marks = zip(*(parts[cell] for cell in column.cells), strict=True)
    return np.array(numbers), np.array(quarters), list(marks)


def read_periods(
    table: Table, column: Column, days: pd.DatetimeIndex, zone: dt.tzinfo | None, stamps: str | None
) -> Periods:
    """When each period starts. Some files number by the clock, others count from midnight."""
    numbers, quarters, passes = _numbers(table, column)
    day_hours = _day_hours(days, zone)
    from_one = _counts_from_one(table, column, days, numbers, day_hours, stamps)
    numbers = numbers - from_one
    step = 24 / _periods_a_day(table, column, days, np.floor(numbers) + 1)
    if np.all(step == 1):  # an extra hour may be called 25, and stand where it belongs
        inserted = np.flatnonzero(
            (numbers[1:-1] == 24) & (numbers[2:] - 1 == numbers[:-2]) & (numbers[2:] < 5)
        )
        numbers[inserted + 1] = numbers[inserted]
    within, length, used = _within_hour(table, column, days, quarters, step)
    since = numbers * step + within

    by_day = pd.Series(since).groupby(days.to_numpy())
    top = (np.floor(by_day.transform("max") / step) + 1).to_numpy() * step
    listed = pd.Series(np.floor(numbers)).groupby(days.to_numpy()).transform("nunique")
    is_whole = listed.to_numpy() * step == top
    _check_days(table, column, days, zone, np.where(is_whole | (top > 24), top, 0), day_hours)
    offsets = pd.to_timedelta(np.round(since * 60), unit="min")
    starts = days + offsets
    if zone is not None and np.any(day_hours != 24):
        by_clock = _is_named(column, _HOUR) & (step == 1)
        repeats = pd.Series(starts.duplicated()).groupby(days.to_numpy()).transform("any")
        counted = np.where(
            day_hours > 24,
            (top > 24) | ~(by_clock | repeats.to_numpy()),
            (day_hours < 24) & (top <= day_hours) & (is_whole | ~by_clock),
        )
        instants = on_clock(days, zone) + offsets
        # An hour ending at 3 is the one from 1 o'clock, if the clocks jump from 2 to 3.
        jumped = starts.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()
        jumped &= from_one & ~(starts - HOUR).isin(starts)
        # The extra hour may be named after the one before it, as in 1, 2, 2A, 3.
        first, second = zones.both_passes(starts + HOUR, zone)
        inserted = starts.duplicated() & first.notna() & (first != second) & from_one
        starts = starts.where(~jumped, starts - HOUR).where(~inserted, starts + HOUR)
        starts = starts.where(~counted, instants.tz_localize(None))
        passes = np.where(inserted, "", passes).tolist()
        passes = np.where(counted, zones.passes_of(instants), passes).tolist()
    lengths = None if length is None else pd.to_timedelta(np.round(length * 60), unit="min")
    return Periods(starts, lengths, passes, [column, *used], from_one)


def _day_hours(days: pd.DatetimeIndex, zone: dt.tzinfo | None) -> Floats:
    if zone is None:
        return np.full(len(days), 24.0)
    return ((on_clock(days + DAY, zone) - on_clock(days, zone)) / HOUR).to_numpy()


def _counts_from_one(
    table: Table,
    column: Column,
    days: pd.DatetimeIndex,
    numbers: Floats,
    day_hours: Floats,
    stamps: str | None,
) -> bool:
    name = words(column.name)
    says_end = bool(re.search(r"end|\bhe\b", name)) or column.cells[0].upper().startswith("HE")
    if numbers.min() < 1:
        if not says_end and not np.any((numbers == 24) & (day_hours <= 24) & (numbers.max() == 24)):
            return False
    elif (
        says_end
        or numbers.max() >= min(day_hours.max(), 24)
        or not _is_named(column, f"{_HOUR}|time")
    ):
        return True
    elif re.search(r"begin|start|\bhb\b", name) or stamps is not None:
        return stamps == "end"
    elif np.any(numbers[days > days.min()] == 1) or re.match("H", column.cells[0], re.I):
        return True
    raise table.fault(
        0,
        f"column {column.name!r} could count hours from 0 or from 1; name it 'hour beginning' "
        "for 0 to 23, or 'hour ending' for 1 to 24",
    )


def _periods_a_day(table: Table, column: Column, days: pd.DatetimeIndex, numbers: Floats) -> Floats:
    """For each row. A market's periods may get shorter from one day on, but never longer."""
    named = (
        n for n, names in ((24, _HOUR), (48, _HALF), (96, _QUARTER)) if _is_named(column, names)
    )
    usual, top = next(named, 0), pd.Series(numbers).groupby(days.to_numpy()).max()
    fitting = np.searchsorted(_COUNTS * 25 / 24, top.to_numpy())
    least = pd.Series(_COUNTS[np.minimum(fitting, len(_COUNTS) - 1)], top.index)
    is_full = (top >= least * 23 / 24) & (fitting < len(_COUNTS))
    is_full.iloc[-1] &= least.iloc[-1] >= usual  # the last day may be cut short
    counts = least.where(is_full).cummax().ffill().bfill().fillna(usual)
    if (unclear := (least > counts) & (~is_full | (fitting == len(_COUNTS)))).any():
        if counts.iloc[0] and not (usual == 24 or fitting.max() == len(_COUNTS)):
            return np.asarray(np.maximum(counts, least).reindex(days))
        row = int(np.argmax(np.where(days == unclear.idxmax(), numbers, 0)))
        raise table.fault(
            row,
            f"column {column.name!r} runs to {column.cells[row]!r}, which does not tell how long "
            "its periods are; give a whole day, or name it 'hour', 'half hour' or 'quarter hour'",
        )
    return np.asarray(counts.reindex(days))


def _within_hour(
    table: Table, column: Column, days: pd.DatetimeIndex, quarters: Floats, step: Floats
) -> tuple[Floats, Floats | None, list[Column]]:
    """The hours from the start of each row's hour, the row's length, and the column that tells."""
    if quarters.any():
        return np.maximum(quarters - 1, 0) / 4, np.where(quarters, 0.25, step), []
    is_divided = len(set(zip(days.asi8, column.cells, strict=True))) < 0.7 * len(days)
    parts = spellings.date_parts(table)
    month = parts.get("month") if "day" in parts else None  # which may be called MM too
    for other in table.columns if np.all(step == 1) else ():
        name = bare_words(other.name)
        if other.kind is Kind.NUMBER and _MINUTE.fullmatch(name) and other is not month:
            bad = [cell for cell in set(other.cells) if not re.fullmatch(r"[0-5]?\d(\.0+)?", cell)]
            # "min" and "mm" are minutes only if the hours need them.
            if not bad and (len(name) > 3 or is_divided):
                return _numbers(table, other)[0] / 60, None, [other]
            if len(name) > 3:
                row = min(map(other.cells.index, bad))
                problem = f"{other.cells[row]!r} in column {other.name!r} is not a minute"
                raise table.fault(row, f"{problem} from 0 to 59; correct it")
        elif (
            is_divided
            and is_numbered(other)
            and 1 < len(set(other.cells)) <= 12
            and other is not column
        ):
            numbers = _numbers(table, other)[0]
            numbers -= numbers.min() > 0
            count = 4 if _is_named(other, _QUARTER) else numbers.max() + 1
            if set(numbers + 1) <= {15, 30, 45, 60} or set(numbers) <= {0, 15, 30, 45}:
                return numbers // 15 / 4, None, [other]
            if count in (2, 4, 6, 12) and numbers.max() < count and not _is_named(other, _HOUR):
                return numbers / count, step / count, [other]
    is_whole = all(re.search(r"[.,]\d*[1-9]", cell) is None for cell in set(column.cells))
    return np.zeros(len(step)), step if is_whole else None, []


def _check_days(
    table: Table,
    column: Column,
    days: pd.DatetimeIndex,
    zone: dt.tzinfo | None,
    hours: Floats,
    day_hours: Floats,
) -> None:
    """Refuse days whose periods show a clock change that `zone` does not have."""
    is_spring = (days.day_of_week == 6) & days.month.isin([3, 9, 10]) & (hours == 23)
    for row in np.flatnonzero((hours > np.maximum(day_hours, 24)) | is_spring & (day_hours == 24)):
        problem = (
            f"column {column.name!r} counts {hours[row]:g} hours on {days[row]:%Y-%m-%d}, as when "
            f"the clocks change{'' if zone is None else f', but in {zone} they do not'}; give the "
            "zone of the file's days, as in timezone='Europe/London'"
        )
        if zone is None or hours[row] > 24:
            raise table.fault(int(row), problem)
        return warn(f"{table.where(int(row))}: {problem}")
