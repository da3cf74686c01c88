"""What some publishers' files mean without saying so."""

import datetime as dt
import re
from itertools import pairwise

from flexcvx.io.series.cells import words
from flexcvx.io.series.table import Column, Table
from flexcvx.io.series.zones import PREVAILING, named_zone


def is_aemo(column: Column) -> bool:
    """Australia's market stamps each interval at its end, in UTC+10 all year."""
    has_clock = ":" in column.cells[0] and not re.search(r"Z$|\+", column.cells[0])
    return column.name.upper() in ("SETTLEMENTDATE", "INTERVAL_DATETIME") and has_clock


def implied_zone(table: Table, column: Column) -> dt.tzinfo | None:
    """The zone of stamps that name none, for converting them to the user's."""
    above = [row.cells for row in table.preamble]
    if is_aemo(column):
        return named_zone("UTC+10")
    if re.fullmatch(r"\d{8}:\d{4}", column.cells[0]):  # PVGIS
        return dt.UTC
    if above[:1] and above[0][0].upper().startswith("MARGINALP"):  # OMIE
        return named_zone("Europe/Madrid")
    for names, values in pairwise(above):  # NSRDB
        hours = dict(zip(map(words, names), values, strict=False)).get("time zone", "")
        if re.fullmatch(r"[-+]?(1[0-4]|\d)(\.\d+)?", hours):
            return dt.timezone(dt.timedelta(hours=float(hours)))
    labels = [word for word in words(column.name).upper().split() if len(word) == 3]
    return next((named_zone(PREVAILING[word]) for word in labels if word in PREVAILING), None)
