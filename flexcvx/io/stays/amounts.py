"""Energy, power and durations, in whichever units an export has them."""

import re
from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.io.series.cells import NUMBER, Kind, StoredNumber, words
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn

Numbers = Callable[[Column], Floats]

ENERGY_UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
POWER_UNITS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
DURATION_UNITS = {"ms": 1 / 3.6e6, "s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}
_DURATION_WORDS = {
    "d": r"d|days?|tage?",
    "h": r"h|hrs?|hours?|std|stunden|t",
    "min": r"m|mins?|minut\w*",
    "s": r"s|secs?|seconds?|sek\w*",
    "ms": r"ms|milli\w+",
}
_CLOCK = re.compile(
    r"(?:(\d+)(?: ?days?,? |d ?|[.:](?=\d+:\d\d:)))?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?h?"
)
_TERM = r"(\d+(?:[.,]\d+)?) ?([a-z]+)\.?[, ]*"
# No vehicle's usual stay takes more kWh or kW than the first, or fewer Wh or W than the second.
_MOST_KILO, _LEAST_PLAIN = 500, 1500


def is_amount(column: Column) -> bool:
    return column.kind is Kind.NUMBER


def in_kilo(
    table: Table,
    column: Column,
    values: Floats,
    units: dict[str, float],
    option: str,
    given: str | None,
) -> Floats:
    """A column's `values` in kWh or in kW."""
    if given is not None:
        return values * units[given]
    stated = _stated_factors(column, units, _units_beside(table, units))
    bare = np.isnan(stated) & (values > 0)
    usual, (plain, kilo, _) = np.median(values[bare]) if bare.any() else 0, units
    if usual > _MOST_KILO:
        problem = f"{table.path}: column {column.name!r} names no unit, and is usually {usual:g}"
        if usual < _LEAST_PLAIN:
            raise InputError(f"{problem}; give {option}={plain!r} or {option}={kilo!r}")
        warn(f"{problem}, so it was read as {plain}; give {option}={plain!r} to confirm that")
    return values * np.nan_to_num(stated, nan=1e-3 if usual > _MOST_KILO else 1)


def stated_in_kilo(column: Column, values: Floats) -> Floats:
    """`values` in kWh or in kW, where the column names another unit. Nothing is guessed."""
    stated = _stated_factors(column, ENERGY_UNITS | POWER_UNITS, [""] * len(values))
    return values * np.nan_to_num(stated, nan=1)


def _stated_factors(column: Column, units: dict[str, float], beside: list[str]) -> list[float]:
    """For each row, by the unit in its cell, `beside` it or in the heading; NaN if none is."""
    factors = {name.lower(): factor for name, factor in units.items()}
    name = re.sub(r"kilo ?watt", "kw", words(f"{column.name} {column.unit}")).replace("watt", "w")
    name = re.sub(r"(?<=w)s? ?hours?|(?<=\bw)s\b", lambda found: "h" * ("h" in found[0]), name)
    named = re.search(rf"kwh?|\b({'|'.join(factors)})\b", name)
    cells = [match["unit"] if (match := NUMBER.fullmatch(cell)) else None for cell in column.cells]
    return [
        factors.get((own or other or (named[0] if named else "")).lower(), np.nan)
        for own, other in zip(cells, beside, strict=True)
    ]


def _units_beside(table: Table, known: dict[str, float]) -> list[str]:
    names = {name.lower() for name in known}
    for column in table.columns:
        units = {cell.lower() for cell in column.cells if cell}
        if re.search("unit|einheit|uom", column.name, re.I) and units and units <= names:
            return column.cells
    return [""] * len(table.lines)


def is_duration(column: Column) -> bool:
    first = next((cell for cell in column.cells if re.search(r"\d", cell)), "")
    if is_amount(column):
        return not re.match(r"1\d{9}", first)  # which would be Unix time
    return not np.isnan(_written_hours(first))


def duration_hours(table: Table, column: Column, numbers: Numbers, given: str | None) -> Floats:
    hours = np.array([_written_hours(cell) for cell in column.cells])
    name = words(f"{column.name} {column.unit}")
    if re.search(r"(?<!h )mm ss", name):
        hours /= np.where([cell.count(":") == 1 for cell in column.cells], 60, 1)
    plain = numbers(column)
    if np.isnan(plain).all():
        return hours
    named = [unit for unit, word in _DURATION_WORDS.items() if re.search(rf"\b({word})\b", name)]
    if given is None and len(named) != 1 and column.name != "total_time":  # hours, in OCPI
        row = int(np.argmax(~np.isnan(plain)))
        raise table.fault(
            row,
            f"{column.cells[row]!r} in column {column.name!r} has no unit; give duration_unit= as "
            f"one of {', '.join(DURATION_UNITS)}",
        )
    return np.where(np.isnan(plain), hours, plain * DURATION_UNITS[given or (*named, "h")[0]])


def _written_hours(cell: str) -> float:
    """For 1:30:00, 1 day, 2:00:00, 1h 30m and PT1H30M."""
    if isinstance(cell, StoredNumber):
        return np.nan
    # A workbook shows a time of over a day as a date in January 1900.
    text = re.sub(r"^1900-01-(\d\d)T", r"\1d", cell).lower()
    if clock := _CLOCK.fullmatch(text):
        return float(np.dot([float(part) for part in clock.groups("0")], [24, 1, 1 / 60, 1 / 3600]))
    text = re.sub(r"^pt?|(?<=d)t(?=\d)", "", re.sub(r"(?<=\dh)(\d\d)$", r"\1m", text))
    if len(text) > 60 or not re.fullmatch(f"(?:{_TERM})+", text):
        return np.nan
    total = 0.0
    for number, word in re.findall(_TERM, text):
        units = (unit for unit, names in _DURATION_WORDS.items() if re.fullmatch(names, word))
        total += float(number.replace(",", ".")) * DURATION_UNITS.get(next(units, ""), np.nan)
    return total
