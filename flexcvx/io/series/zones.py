"""Putting wall-clock stamps in their time zone, through clock changes."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series.table import Table
from flexcvx.notices import warn
from flexcvx.timezones import OFFSETS

_REGIONS = {"WE": "Europe/Lisbon", "CE": "Europe/Brussels", "EE": "Europe/Helsinki"}
_LABEL = re.compile(
    r"(?i:(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?(?![a-z]))|UTC(?![a-z])"
    r"|(?<![A-Z])[WCE]ES?T(?![A-Z])|(?:Europe|America|Asia|Africa|Australia|Pacific)/\w+"
)


def named_zone(name: str) -> dt.tzinfo:
    """The zone for a name like Europe/Berlin, UTC or UTC+01:00."""
    zone = _fixed_zone(name.upper()) if name.upper() not in ("CET", "EET", "WET") else None
    if zone is not None:
        return zone
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = zoneinfo.available_timezones()
        for other in known:
            if other.casefold() == name.casefold():
                return zoneinfo.ZoneInfo(other)
        raise checks.unknown("timezone", "time zone", name, known) from None


def _fixed_zone(label: str) -> dt.timezone | None:
    if label in OFFSETS:
        return dt.timezone(dt.timedelta(hours=OFFSETS[label]))
    match = re.fullmatch(r"(?:UTC|GMT)? ?([-+])([01]?\d)(?::?([0-5]\d))?", label)
    if not match:
        return None
    offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return dt.timezone(-offset if match[1] == "-" else offset)


def zone_in(text: str) -> dt.tzinfo | None:
    """The zone that a column's name or a note mentions. CET stands for CET/CEST."""
    match = _LABEL.search(text)
    return named_zone(_REGIONS.get(match[0][:2], match[0])) if match else None


def zone_above(table: Table) -> dt.tzinfo | None:
    """The zone that the rows above the header declare."""
    rows = [row.cells for row in table.preamble]
    for at, cells in enumerate(rows):
        names = [re.sub("[ _]", "", cell).lower() for cell in cells]
        if "utcoffsetseconds" not in names:
            continue
        # Open-Meteo names a zone too, but shifts every stamp by this one offset.
        place = names.index("utcoffsetseconds")
        for cell in (below[place] for below in rows[at + 1 :] if place < len(below)):
            offset = re.fullmatch(r"(-?(?:[1-5]?\d[., ]?\d{3}|0))(?:[.,]0+)?", cell)
            if offset:
                return dt.timezone(dt.timedelta(seconds=int(re.sub("[., ]", "", offset[1]))))
        raise InputError(
            f"{table.path}, line {table.preamble[at].line}: utc_offset_seconds has no whole "
            "number below it; correct that, or delete it and give timezone="
        )
    for cells in rows:
        if note := re.search(
            r"(?:time ?zone|zeitzone|times? (?:are )?in)(.*)", " ".join(cells), re.I
        ):
            return zone_in(note[1])
    return None


def zones_beside(table: Table) -> tuple[list[str], dt.tzinfo | None] | None:
    """From a column of time zones: each row's offset, or else the one region that all are in."""
    for column in table.columns:
        if re.match(r"time.?zone|zeitzone|tz$", column.name, re.I):
            if all(_fixed_zone(cell.upper()) for cell in set(column.cells)):
                return [cell.upper() for cell in column.cells], None
            if len(set(column.cells)) == 1:
                return [""] * len(column.cells), zone_in(column.cells[0])
    return None


def warn_of_other_zone(table: Table, name: str, wall: pd.DatetimeIndex, zone: dt.tzinfo) -> None:
    """A heading's EST or PST may or may not include summer time, so the user's zone decides."""
    labels = [word for word in re.findall("[A-Z]+", name) if word in OFFSETS and len(word) > 1]
    if len(labels) == 1:
        theirs, ours = wall.tz_localize(_fixed_zone(labels[0])), localize(wall, zone)
        if ((theirs != ours) & ours.notna()).any():
            warn(
                f"{table.path}: column {name!r} was read in {zone}, which is not always "
                f"{labels[0]}; if the stamps are in {labels[0]} all year, give "
                f"timezone={labels[0]!r}"
            )


def apply_labels(
    table: Table, wall: pd.DatetimeIndex, labels: list[str]
) -> tuple[pd.DatetimeIndex, dt.tzinfo | None]:
    """Stamps that carry their offsets, or else the wall-clock stamps and the zone they mention."""
    distinct = list(dict.fromkeys(labels))
    regions = {_REGIONS.get(label[:2]) for label in distinct if label}
    region = zone_in(max(distinct)) if len(regions) == 1 and None not in regions else None
    if distinct == [""] or (region and (len(distinct) == 1 or "" in distinct)):
        return wall, region
    offsets = {}
    for label in distinct:
        if (zone := _fixed_zone(label)) is None:
            problem = f"the zone {label!r} is unknown" if label else "the stamp has no zone"
            raise table.fault(
                labels.index(label),
                f"{problem}; give every stamp an offset like +01:00, or none and use timezone=",
            )
        offsets[label] = zone.utcoffset(None)
    instants = (wall - pd.to_timedelta([offsets[label] for label in labels])).tz_localize("UTC")
    if len(set(offsets.values())) == 1:
        return instants.tz_convert(dt.timezone(offsets[labels[0]])), None
    return instants.tz_convert(region or dt.UTC), None


def localize(wall: pd.DatetimeIndex, zone: dt.tzinfo) -> pd.DatetimeIndex:
    """`wall` in `zone`, with NaT for a skipped time and for a doubled one that stays in doubt."""
    summer, winter = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), first), nonexistent="NaT")
        for first in (True, False)
    )
    doubled = np.asarray(summer.notna() & (summer != winter))
    newest_first = np.sum(wall[1:] < wall[:-1]) > np.sum(wall[1:] > wall[:-1])
    is_first = ~wall.duplicated(keep="last" if newest_first else "first")
    lone = doubled & ~wall.duplicated(keep=False)
    return summer.where(is_first, winter).where(~lone)
