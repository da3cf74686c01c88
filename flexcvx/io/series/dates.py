"""Reading dates and clock times, and settling the order of day and month."""

import datetime as dt
import re
from functools import lru_cache

import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.io.series.cells import MONTHS
from flexcvx.io.series.table import Table

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
Reading = dict[str, dt.date | None]


class DoubtfulOrder(InputError):
    """Nothing tells whether the day or the month comes first."""


def read_dates(table: Table, texts: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    """The midnight of each date."""
    distinct = list(dict.fromkeys(texts))
    orders = list(_ORDERS) if day_first is None else ["dmy" if day_first else "mdy"]
    readings = {order: {text: _date(text, order) for text in distinct} for order in orders}
    valid = {order: dates for order, dates in readings.items() if all(dates.values())}
    if not valid:
        order = max(orders[:2], key=lambda order: sum(map(bool, readings[order].values())))
        bad = next(text for text, date in readings[order].items() if date is None)
        remedy = "correct it" if day_first is None else "correct it, or check day_first="
        raise table.fault(
            texts.index(bad), f"{bad!r} is not a date, or not in the order of the others; {remedy}"
        )
    chosen = _choose(table, texts, valid)
    return pd.DatetimeIndex(np.array(list(chosen.values()), dtype="datetime64[us]"))[
        pd.Index(distinct).get_indexer(texts)
    ]


def _choose(table: Table, texts: list[str], valid: dict[str, Reading]) -> Reading:
    first = next(iter(valid.values()))
    if all(dates == first for dates in valid.values()) and list(valid) != ["ymd"]:
        return first
    # Hours that run on through midnight say which field counts the days.
    running = [dates for dates in valid.values() if _runs_day_by_day(dates)]
    if running and len(texts) > 2 * len(first) and all(dates == running[0] for dates in running):
        return running[0]
    valid = {order: dates for order, dates in valid.items() if order != "ymd"}
    if not valid:
        raise table.fault(0, f"{texts[0]!r} seems to begin with its year; write years in full")
    if len(valid) == 1 or all("." in text for text in first):  # nobody writes month.day.year
        return next(iter(valid.values()))
    for text, date in valid["dmy"].items():
        if date != valid["mdy"][text]:
            raise DoubtfulOrder(
                f"{table.where(texts.index(text))}: {text!r} could be {date} or "
                f"{valid['mdy'][text]}; set day_first to true for the former, or to false for the "
                "latter"
            )
    return valid["dmy"]


def _runs_day_by_day(dates: Reading) -> bool:
    steps = np.diff(sorted({date.toordinal() for date in dates.values() if date}))
    return bool(2 * np.sum(steps == 1) > len(steps))


def is_moment(date: str, clock: str) -> bool:
    """Whether there is such a time, in some order of day and month."""
    return any(_date(date, order) for order in _ORDERS) and _seconds(clock) is not None


def full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def month_number(text: str) -> int | None:
    found = re.search("|".join(f"({name})" for name in MONTHS), text.lower())
    return found.lastindex if found else None


@lru_cache(maxsize=4096)
def _date(text: str, order: str) -> dt.date | None:
    fields = re.findall(r"\d+", text)
    if len(fields) == 2 and (named := month_number(text)):
        order = "ydm" if len(fields[0]) == 4 else "dym"
        fields.append(str(named))
    elif len(text) == 8 and text.isdigit():
        order, fields = "ymd", [text[:4], text[4:6], text[6:]]
    elif len(fields) != 3:
        return None
    elif len(fields[0]) == 4:
        order = "ymd"
    elif order == "ymd" and len(fields[2]) == 4:
        return None
    year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
    year = full_year(year)
    try:
        return dt.date(year, month, day) if 1700 < year < 2200 else None
    except ValueError:
        return None


def read_clocks(table: Table, texts: list[str]) -> pd.TimedeltaIndex:
    """The time since midnight of each clock time, up to 24:00."""
    seconds = {text: _seconds(text) for text in dict.fromkeys(texts)}
    for text, value in seconds.items():
        if value is None:
            raise table.fault(texts.index(text), f"{text!r} is not a time of day; correct it")
    return pd.to_timedelta([seconds[text] for text in texts], unit="s")


@lru_cache(maxsize=4096)
def _seconds(text: str) -> int | None:
    fields = [*re.findall(r"\d\d?", text), "0", "0", "0"]
    hour, minute, second = map(int, fields[:3])
    if half := re.search("[ap]", text.lower()):
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    total = 3600 * hour + 60 * minute + second + bool(re.search(r":\d\d\.[5-9]", text))
    return total if minute < 60 and second < 60 and total <= 86400 else None
