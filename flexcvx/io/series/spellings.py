"""Times that only a whole column shows to be such, written again as ordinary stamps."""

import calendar
import datetime as dt
import re
from collections.abc import Callable

import pandas as pd

from flexcvx.fit.steps import DAY
from flexcvx.io.series.cells import COMPACT_DATE, Kind, bare_words, is_missing, split_stamp
from flexcvx.io.series.dates import full_year, month_number
from flexcvx.io.series.table import Column, Table

TIME_NAME = re.compile(
    r"(?i:(?<![a-z])(time|date|datum|dato|fecha|zeit|uhrzeit|tid(?!e|al)|epoch|unix|utc|yyyymm|hhmm"
    r"|hrmn)|^(ts|dt|stamp)$)|[a-z](Time|Date|UTC)"
)
_PARTS = {
    "year": r"year|y|yy|yr|yyyy|jahr|ann[ée]e|a[ñn]o|anno|år|vuosi|jaar|rok",
    "month": r"month|m|mm|mo|mon|mth|monat|mois|m[eê]s|mese|måned|månad|kk|kuukausi|maand",
    "day": r"day|d|dd|dy|dom|day of month|tag|jour|d[ií]a|giorno|dag|pv|päivä",
    "day of year": r"doy|day of year|julian day|yday",
}
_TIME = r"(\d\d?)(?:[:.h]?(\d\d))?([AB*]?)(?: ?h)?"
_RANGE = re.compile(rf"(?:(.*\d),?[ T])??(?:kl\.? ?)?{_TIME} ?(?:-|to|bis) ?{_TIME}(?: Uhr)?", re.I)
_SAMPLE = 200


def respelt(column: Column, *, as_date: bool, as_clock: bool) -> Column:
    """`column` as stamps or clock times, if it holds such. The flags say what numbers may be."""
    sample = [cell for cell in column.cells[:_SAMPLE] if not is_missing(cell)]
    spell: Callable[[str], str | None] | None = None
    if column.kind is not Kind.NUMBER:
        spell = _range if _holds_ranges(sample) else None
    elif as_date and sample and _counted_stamp(sample[0]):
        spell = _counted_stamp
    elif as_clock:
        spell = _clock_spelling(column.cells)
    if spell is None:
        return column
    spelt = {cell: spell(cell) or cell for cell in set(column.cells)}
    return column._replace(cells=[spelt[cell] for cell in column.cells], kind=Kind.STAMP)


def holds_compact_dates(column: Column) -> bool:
    """Whether numbers are dates like 2024013113, whatever their column is called."""
    sample = column.cells[:_SAMPLE]
    cells = [cell for cell in sample if re.fullmatch(rf"{COMPACT_DATE}(\d\d){{0,3}}", cell)]
    if len(cells) < 0.8 * len(sample):  # a few damaged ones must not hide the rest
        return False
    days = pd.to_datetime([cell[:8] for cell in cells], format="%Y%m%d", errors="coerce")
    return len(cells) > 2 and not days.hasnans


def _holds_ranges(cells: list[str]) -> bool:
    found = [match for match in map(_RANGE.fullmatch, cells) if match]
    if 2 * len(found) <= len(cells) or not _range(found[0][0]):
        return False
    # After a date, 00:00-05:00 could end in an offset, of which a file has two at most.
    return len({match.group(5, 6) for match in found}) > (2 if found[0][1] else 1)


def _range(cell: str) -> str | None:
    """00 - 01 as 00:00 - 01:00."""
    if not (match := _RANGE.fullmatch(cell)):
        return None
    date, hour, minute, mark, end_hour, end_minute, _ = match.groups("")
    spelt = f"{date} {hour:0>2}:{minute:0>2}{mark} - {end_hour:0>2}:{end_minute:0>2}".strip()
    return spelt if max(int(hour), int(end_hour)) <= 24 and split_stamp(spelt) else None


def _counted_stamp(cell: str) -> str | None:
    """A stamp written as a number: 202401311300, Unix time, or a spreadsheet's day count."""
    if compact := re.fullmatch(rf"({COMPACT_DATE})((?:\d\d){{0,3}})", cell):
        return f"{compact[1]}T{compact[2] or '00'}"
    if re.fullmatch(r"[12]\d{9}(\d{3}|\.\d+)?", cell):
        return f"{pd.Timestamp(int(cell[:10]), unit='s'):%Y-%m-%d %H:%M:%S} UTC"
    if re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell):
        days = float(cell.replace(",", "."))
        return f"{(pd.Timestamp('1899-12-30') + days * DAY).round('min'):%Y-%m-%d %H:%M}"
    return None


def _clock_spelling(cells: list[str]) -> Callable[[str], str | None] | None:
    """For clock times written as 1330, as 133000 or as a share of the day."""
    distinct = set(cells)
    if all(re.fullmatch(r"([01]?\d|2[0-4])?[0-5]?[05]", cell) for cell in distinct):
        is_clock = max(map(int, distinct)) >= 100 or all(len(cell) == 4 for cell in distinct)
        return (lambda cell: f"{int(cell) // 100}:{int(cell) % 100:02}") if is_clock else None
    if all(re.fullmatch(r"[012]\d[0-5]\d00", cell) for cell in distinct):
        return lambda cell: f"{cell[:2]}:{cell[2:4]}"
    if all(re.fullmatch(r"0([.,]\d+)?", cell) for cell in distinct):
        minutes = {cell: 1440 * float(cell.replace(",", ".")) for cell in distinct}
        if len(distinct) > 2 and all(abs(m - 5 * round(m / 5)) < 0.1 for m in minutes.values()):
            return lambda cell: "{}:{:02}".format(*divmod(round(minutes[cell]), 60))
    return None


def date_parts(table: Table) -> dict[str, Column]:
    """The columns that are named as parts of a date, or that begin a table without names."""
    found: dict[str, Column] = {}
    for column in table.columns:
        for part, names in _PARTS.items():
            if re.fullmatch(names, bare_words(column.name)) and _fits(part, column):
                found.setdefault(part, column)
    unnamed = [c for place, c in enumerate(table.columns[:3], 1) if c.name == f"column_{place}"]
    if len(unnamed) == 3 and len(unnamed[0].cells[0]) == 4 and all(map(_fits, _PARTS, unnamed)):
        return dict(zip(_PARTS, unnamed, strict=False))
    return found


def _whole(cell: str) -> int | None:
    match = re.fullmatch(r"(\d{1,4})(?:[.,]0+)?", cell)
    return int(match[1]) if match else None


def _fits(part: str, column: Column) -> bool:
    first = column.cells[0]
    number = _whole(first) or (month_number(first[:4]) if part == "month" else None)
    if part == "year":
        return number is not None and (1700 < number < 2200 or len(first) == 2)
    return number is not None and number <= {"month": 12, "day": 31, "day of year": 366}[part]


def joined_date(parts: dict[str, Column]) -> Column | None:
    """The dates that the columns give together."""
    names = ("year", "month", "day") if {"month", "day"} <= set(parts) else ("year", "day of year")
    if not set(names) <= set(parts):
        return None
    rows = list(zip(*(parts[name].cells for name in names), strict=True))
    dates = {row: _date(*row) or "-".join(row) for row in set(rows)}
    name = ", ".join(parts[name].name for name in names)
    return Column(name, [dates[row] for row in rows], Kind.STAMP)


def _date(*cells: str) -> str | None:
    year, *rest = (_whole(cell) or month_number(cell[:4]) or 0 for cell in cells)
    if not (year and all(rest)):
        return None
    year = full_year(year)
    if len(rest) == 2:
        return f"{year}-{rest[0]}-{rest[1]}"
    if rest[0] > 365 + calendar.isleap(year):
        return None
    return str(dt.date(year, 1, 1) + dt.timedelta(rest[0] - 1))
