"""From an operator's export to a table of stays."""

import re
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.io.series.cells import NUMBER, Kind, bare_words
from flexcvx.io.series.numbers import read_numbers
from flexcvx.io.series.options import Options
from flexcvx.io.series.reader import FilePath, checked_path, load_table
from flexcvx.io.series.rows import decode, file_bytes
from flexcvx.io.series.table import Column, Table
from flexcvx.io.series.zones import named_zone
from flexcvx.io.stays import amounts, columns
from flexcvx.io.stays.amounts import DURATION_UNITS, ENERGY_UNITS, POWER_UNITS, Numbers
from flexcvx.io.stays.columns import MissingColumn
from flexcvx.io.stays.moments import find_moments, read_moments
from flexcvx.io.stays.records import json_tables
from flexcvx.notices import held, warn
from flexcvx.units.stays import RUSHED, counted, faults, is_rushed, told_apart
from flexcvx.units.vehicles import Vehicles

FILE_OPTIONS = (
    "separator",
    "decimal",
    "encoding",
    "sheet",
    "day_first",
    "timezone",
    "where",
    "missing",
)
STAY_FIELDS = [field.name for field in fields(Vehicles) if "rule" in field.metadata]


@dataclass(frozen=True, kw_only=True)
class Meanings:
    """What the user says of the columns."""

    arrival: str | None = None
    departure: str | None = None
    duration: str | None = None
    energy: str | None = None
    power: str | float | None = None
    name: str | None = None
    energy_unit: str | None = None
    power_unit: str | None = None
    duration_unit: str | None = None

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if key == "power" and not isinstance(value, str | None):
                checks.positive(key, value)
            elif not isinstance(value, str | None):
                raise InputError(f"{key}: expected text, but got {value!r:.80}")
        known = {"energy": ENERGY_UNITS, "power": POWER_UNITS, "duration": DURATION_UNITS}
        for amount, units in known.items():
            if (unit := getattr(self, f"{amount}_unit")) not in (None, *units):
                raise checks.unknown(f"{amount}_unit", "unit", unit, units)


def read_stays(
    path: FilePath,
    *,
    arrival: str | None = None,
    departure: str | None = None,
    duration: str | None = None,
    energy: str | None = None,
    power: str | float | None = None,
    name: str | None = None,
    energy_unit: str | None = None,
    power_unit: str | None = None,
    duration_unit: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The stays in a CSV, xlsx or JSON file, by name, in kWh and kW, ready for `Vehicles`.

    Rows that cannot be planned are kept, with the reason in the column `problem`, and a warning
    counts them. Name a column only where its own name does not tell, and give "" for none.

    Args:
        path: The file.
        arrival: The column with the time of plugging in.
        departure: The column with the time of leaving.
        duration: The column with the length of the stay, which stands in for a missing departure.
        energy: The column with the energy that the vehicle needs.
        power: The column with the charge point's power, or a number of kW for all.
        name: The column that names each stay.
        energy_unit: The file's unit of energy, such as "Wh", if it does not tell.
        power_unit: Its unit of power, such as "W".
        duration_unit: Its unit of duration, such as "min".
        **options: separator, decimal, encoding, sheet, day_first, timezone, where and missing, as
            for `read_series`. In JSON, `sheet` is the key of the list.
    """
    for key in options.keys() - set(FILE_OPTIONS):
        raise checks.unknown("stays", "option", key, [*FILE_OPTIONS, *vars(Meanings())])
    meanings = Meanings(
        arrival=arrival,
        departure=departure,
        duration=duration,
        energy=energy,
        power=power,
        name=name,
        energy_unit=energy_unit,
        power_unit=power_unit,
        duration_unit=duration_unit,
    )
    file, settings = checked_path(path), Options(**options)
    data = file_bytes(file)
    opening = data[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    if file.suffix.lower() == ".json" or re.match(rb'\s*(\{\s*["}]|\[\s*[{\]])', opening):
        tables = json_tables(file, decode(file, data, settings.encoding))
        return _from_json(file, tables, meanings, settings)
    table, separator = load_table(file, settings)
    return stays_in(table, meanings, settings, separator)


def _from_json(
    path: Path, tables: dict[str, Table], meanings: Meanings, options: Options
) -> pd.DataFrame:
    """The stays in the outermost list that holds any, or in one that is called so."""
    keys = sorted(
        tables, key=lambda key: not re.search(r"(session|transaction|stay)s?$", key, re.I)
    )
    if options.sheet is not None:
        keys = [key for key in keys if options.sheet in (key, key.rpartition(".")[2])]
        if not keys:
            raise checks.unknown("sheet", "list", options.sheet, tables)
    failures: list[InputError] = []
    found: dict[str, tuple[pd.DataFrame, list[str]]] = {}
    for key in keys:
        if any(key.startswith(f"{outer}.") or not outer for outer in found):
            continue
        try:
            with held() as notes:
                found[key] = stays_in(tables[key], meanings, options), notes
        except InputError as failure:
            if found or isinstance(failure, MissingColumn) or "unknown column" in str(failure):
                failures.append(failure)
            else:
                raise
    if not found:
        raise failures[0] if failures else InputError(f"{path}: holds no list of stays")
    (key, (stays, notes)), *others = found.items()
    beside = [other for other, _ in others if other and not key.startswith(f"{other}.")]
    if beside:
        raise InputError(
            f"{path}: the lists {key!r} and {beside[0]!r} both hold stays; name one with sheet="
        )
    for note in notes:
        warn(note)
    return stays


def stays_in(
    table: Table, given: Meanings, options: Options, separator: str | None = None
) -> pd.DataFrame:
    table = table.matching(options.where or {})

    def numbers(column: Column) -> Floats:
        cells = [_without_unit(cell) for cell in column.cells]  # which `amounts` sees to
        form = {"decimal": options.decimal, "separator": separator}
        return read_numbers(
            table, column._replace(cells=cells), missing=options.missing or (), **form
        )

    def readable(column: Column) -> Floats:
        """A cell that holds no number counts as empty, which is its row's problem."""
        return numbers(
            column._replace(cells=[c if NUMBER.fullmatch(c) else "" for c in column.cells])
        )

    energy = _energy(table, given, readable)
    arrival, departure = _times(table, given, options, readable)
    stays = pd.DataFrame({"arrival": arrival, "departure": departure, "energy": energy})
    if not isinstance(given.power, str | None):
        stays["power"] = float(given.power)
    elif column := columns.chosen(table, columns.POWER, given.power, amounts.is_amount):
        stays["power"] = amounts.in_kilo(
            table, column, numbers(column), POWER_UNITS, "power_unit", given.power_unit
        )
    for column in table.columns:
        if (field := bare_words(column.name).replace(" ", "_")) in STAY_FIELDS:
            values = numbers(column)
            stays[field] = values if "cost" in field else amounts.stated_in_kilo(column, values)
    return _reported(table, stays, _names(table, given.name))


def _without_unit(cell: str) -> str:
    match = NUMBER.fullmatch(cell)
    return cell[: match.start("unit")].strip() if match and "W" in (match["unit"] or "") else cell


def _energy(table: Table, given: Meanings, numbers: Numbers) -> Floats:
    if column := columns.chosen(table, columns.ENERGY, given.energy, amounts.is_amount):
        values = numbers(column)
    else:
        column, start = (
            columns.chosen(table, role, None, amounts.is_amount)
            for role in (columns.METER_STOP, columns.METER_START)
        )
        if column is None or start is None:
            raise MissingColumn.of(table, "energy")
        values = numbers(column) - numbers(start)
    if np.isnan(values).all():
        raise table.fault(0, f"column {column.name!r} holds no numbers; check energy=")
    return amounts.in_kilo(table, column, values, ENERGY_UNITS, "energy_unit", given.energy_unit)


def _times(table: Table, given: Meanings, options: Options, numbers: Numbers) -> tuple[Any, Any]:
    plain = {
        c.name: c
        for c in table.columns
        if c.kind is Kind.NUMBER and c.name in ("arrival", "departure")
    }
    if len(plain) == 2 and not np.any(numbers(plain["arrival"]) > 20_000):  # hours from the start
        return numbers(plain["arrival"]), numbers(plain["departure"])
    first, last = find_moments(
        table, given.arrival, "" if given.duration and not given.departure else given.departure
    )
    if first is None:
        raise MissingColumn.of(table, "arrival")
    hours = np.full(len(table.lines), np.nan)
    role = columns.DURATION._replace(ranks=columns.STAY_DURATION) if last else columns.DURATION
    used = {column.name for moment in (first, last) if moment for column in moment[1:] if column}
    # Beside departures, durations only settle doubts, and need not be readable.
    with suppress(*[InputError] * bool(last and not given.duration)):
        span = columns.chosen(
            table, role, given.duration, lambda c: c.name not in used and amounts.is_duration(c)
        )
        if span is None:
            raise MissingColumn.of(
                table, "departure", ", or that of the stay's length with duration="
            )
        hours = amounts.duration_hours(table, span, numbers, given.duration_unit)
        if not given.duration and not columns.ranked(
            role._replace(ranks=columns.STAY_DURATION), [span]
        ):
            warn(
                f"{table.path}: the stays were taken to last for {span.name!r}, though a vehicle "
                f"may stay on after charging; give duration={span.name!r} to confirm that"
            )
    zone = None if options.timezone is None else named_zone(options.timezone)
    moments = [first, last] if last else [first]
    return read_moments(table, moments, hours, day_first=options.day_first, zone=zone)


def _names(table: Table, given: str | None) -> list[str]:
    if given is None:
        found = columns.ranked(
            columns.NAME, (c for c in table.columns if c.kind is not Kind.MISSING)
        )
    else:
        found = [table.find(given)] if given else []
    cells = found[0].cells if found else [""] * len(table.lines)
    return [
        str(cell) or f"{table.noun} {line}" for cell, line in zip(cells, table.lines, strict=True)
    ]


def _reported(table: Table, stays: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """`stays` by name, with each row's place in the file and its problem."""
    places = pd.Index([f"{table.noun} {line}" for line in table.lines])
    repeats = stays.assign(name=names).duplicated().to_numpy()
    problems = faults(stays).mask(repeats, "")
    if repeats.any():
        repeated = pd.Series("the name and the values of an earlier row", places[repeats])
        warn(f"{table.path}: left out are {counted(repeated)}")
    if (problems != "").any():
        warn(
            f"{table.path}: {(problems != '').sum():,} of {len(stays):,} stays cannot be planned: "
            f"{counted(problems.set_axis(places))}. The column 'problem' marks them, and Vehicles "
            "leaves them out"
        )
    power = stays["power"].to_numpy() if "power" in stays else np.full(len(stays), np.nan)
    if (rushed := is_rushed(stays, power) & (problems == "").to_numpy() & ~repeats).any():
        problems = problems.mask(rushed, RUSHED)
        warn(f"{table.path}: {counted(problems[rushed].set_axis(places[rushed]))} will fall short")
    stays = stays.assign(**{table.noun: table.lines, "problem": problems})[~repeats]
    kept = [name for name, is_repeat in zip(names, repeats, strict=True) if not is_repeat]
    return stays.set_axis(pd.Index(told_apart(kept), name="stay"))
