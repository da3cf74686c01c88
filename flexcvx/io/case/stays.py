"""The stays of a case's vehicles: a file, or a list in the case itself."""

from pathlib import Path
from typing import Any

import pandas as pd

from flexcvx.errors import InputError, located
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import check_keys, shown, text
from flexcvx.io.series.options import Options
from flexcvx.io.series.zones import named_zone
from flexcvx.io.stays.reader import FILE_OPTIONS, STAY_FIELDS, Meanings, read_stays, stays_in
from flexcvx.io.stays.records import records_table

_KEYS = ("name", "arrival", "departure", "duration", "energy", "power", *STAY_FIELDS)


def read_stays_key(key: str, value: Any, sources: Sources) -> pd.DataFrame:
    if key not in sources.stays:
        sources.stays[key] = _stays(key, value, sources)
    return sources.stays[key]


def _stays(key: str, value: Any, sources: Sources) -> pd.DataFrame:
    if isinstance(value, list) and value and all(isinstance(stay, dict) for stay in value):
        for place, stay in enumerate(value):
            ending = "duration" if "duration" in stay else "departure"
            check_keys(f"{key}[{place}]", stay, _KEYS, ["arrival", ending, "energy"])
        meanings = Meanings(energy_unit="kWh", power_unit="kW", duration_unit="h")  # as written
        return stays_in(
            records_table(Path(key), value), meanings, Options(timezone=sources.timezone)
        )
    if not isinstance(value, str | dict):
        raise InputError(
            f'{key}: expected a file, as in "stays.csv", or a list of tables, not {shown(value)}'
        )
    given = {"file": value} if isinstance(value, str) else dict(value)
    if "csv" in given:  # as a profile names its file
        given["file"] = given.pop("csv")
    check_keys(key, given, ["file", *vars(Meanings()), *FILE_OPTIONS], ["file"])
    path = sources.folder / text(f"{key}.file", given.pop("file"))
    with located(key):
        stays = read_stays(path, **{"timezone": sources.timezone, **given})
    if sources.timezone is not None and stays["arrival"].dtype.kind == "M":
        for end in ("arrival", "departure"):  # a file's own `timezone` only says how it is written
            stays[end] = stays[end].dt.tz_convert(named_zone(sources.timezone))
    return stays
