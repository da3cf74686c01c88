"""Putting wall-clock stamps in their time zone, through clock changes."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn
from flexcvx.timezones import OFFSETS

_REGIONS = {"WE": "Europe/Lisbon", "CE": "Europe/Brussels", "EE": "Europe/Helsinki"}
_US = {"E": "New_York", "C": "Chicago", "M": "Denver", "P": "Los_Angeles"}
PREVAILING = {f"{key}{end}": f"America/{city}" for key, city in _US.items() for end in ("T", "PT")}
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
_SHARED = ("CST", "IST", "AST")
_MARK = re.compile(r"|[ABX*]|D?ST|DT|.*TIME|.*ZEIT")
_FIRST, _SECOND = "first pass", "second pass"
_LABEL = re.compile(
    r"(?i:(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?(?![a-z]))|(?:UTC|GMT)(?![a-z])"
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
    match = _LABEL.search(re.sub(r"\bME(S?)Z\b", r"CE\1T", text))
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
    """From a column of time zones: each row's label, or else the one region that all are in."""
    for column in table.columns:
        if is_zone_column(column):
            labels = zone_labels(column)
            if all(
                _fixed_zone(_GERMAN.get(label, label)) or label in _SHARED for label in set(labels)
            ):
                return labels, None
            zone, *others = {zone_in(cell) for cell in set(column.cells) if cell} or {None}
            if zone is not None and not others:
                return [""] * len(labels), zone
            if any(labels):
                warn(
                    f"{table.path}: column {column.name!r} names no known time zone, and was not "
                    "used; write one like Europe/Berlin or +01:00 in it, or delete it"
                )
    return None


def is_zone_column(column: Column) -> bool:
    if re.match(r"time.?zone|zeitzone|aikavyöhyke|tz$|(utc|gmt|tz).?offset$", column.name, re.I):
        return True
    labels = set(column.cells)  # under any name, a zone's winter and summer time
    return len(labels) == 2 and all(
        _GERMAN.get(label, label) in OFFSETS or label in _SHARED for label in labels
    )


def zone_labels(column: Column) -> list[str]:
    return [f"+{cell}" if re.fullmatch(r"\d\d?", cell) else cell.upper() for cell in column.cells]


def flags_beside(table: Table) -> list[str] | None:
    """A column that marks summer time, or the hour that is repeated."""
    flags = (c for c in table.columns if re.search(r"dst|repeat|daylight|summer", c.name, re.I))
    return next((column.cells for column in flags if len(set(column.cells)) == 2), None)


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
    table: Table, wall: pd.DatetimeIndex, labels: list[str], given: dt.tzinfo | None
) -> tuple[pd.DatetimeIndex, dt.tzinfo | None, list[str] | None]:
    """Stamps that carry their offsets, or else the wall-clock stamps and the zone they mention.

    Labels that name no zone come back too, since they tell a doubled hour's rows apart.
    """
    labels = [_GERMAN.get(label, label) for label in labels]
    distinct = list(dict.fromkeys(labels))
    named = [label for label in distinct if not _MARK.fullmatch(label)]
    if not named:
        return wall, None, labels if any(distinct) else None
    regions = {_region(label) for label in named}
    region = named_zone(name) if len(regions) == 1 and (name := regions.pop()) else None
    if region and (len(distinct) == 1 or named != distinct):
        return wall, region, None
    known = _own_labels(wall, given)
    if named != distinct and set(named) <= set(known):  # only the doubtful hours are labelled
        return wall, None, labels
    offsets = {}
    for label in distinct:
        zone = _fixed_zone(label)
        if label == "CST" and "CDT" in distinct:
            zone = _fixed_zone("-6")
        if (offset := known.get(label, zone and zone.utcoffset(None))) is None:
            raise table.fault(labels.index(label), _unknown(label))
        offsets[label] = offset
    instants = (wall - pd.to_timedelta([offsets[label] for label in labels])).tz_localize("UTC")
    if len(set(offsets.values())) == 1:
        return instants.tz_convert(dt.timezone(offsets[labels[0]])), None, None
    return instants.tz_convert(region or dt.UTC), None, None


def _region(label: str) -> str | None:
    if re.fullmatch(r"[A-Z]{4,}/[A-Z_]{4,}", label) and not re.match("[WCE]ES?T", label):
        return label
    return PREVAILING.get(label) or _REGIONS.get(label[:2])


def _own_labels(wall: pd.DatetimeIndex, zone: dt.tzinfo | None) -> dict[str, dt.timedelta | None]:
    """What the user's zone calls its winter and summer time, which settles CST or IST."""
    times = [dt.datetime(wall.max().year, month, 15, tzinfo=zone) for month in (1, 7)]
    return {name: time.utcoffset() for time in times if (name := time.tzname())}


def _unknown(label: str) -> str:
    if _MARK.fullmatch(label):
        return "the stamp has no zone, but others have; give them all one, or give timezone="
    problem = "is the name of several" if label in _SHARED else "is unknown"
    return f"the zone {label!r} {problem}; name its region with timezone=, as in 'America/Chicago'"


def passes_of(instants: pd.DatetimeIndex) -> np.ndarray:
    """Labels from which `localize` finds these instants again."""
    first, _ = both_passes(instants.tz_localize(None), instants.tz)
    return np.where(first == instants, _FIRST, _SECOND)


def localize(
    wall: pd.DatetimeIndex, zone: dt.tzinfo, passes: list[str] | None = None
) -> pd.DatetimeIndex:
    """`wall` in `zone`, with NaT for a skipped time and for a doubled one that stays in doubt."""
    summer, winter = both_passes(wall, zone)
    doubled = np.asarray(summer.notna() & (summer != winter))
    newest_first = np.sum(wall[1:] < wall[:-1]) > np.sum(wall[1:] > wall[:-1])
    is_first = ~wall.duplicated(keep="last" if newest_first else "first")
    lone = doubled & ~wall.duplicated(keep=False)
    labels, days = np.array(passes or ()), wall.normalize()
    for day in days[doubled].unique() if passes else ():
        rows = doubled & (days == day)
        earlier = np.flatnonzero(wall < wall[rows].min())
        # Whatever a flag means, the first pass has the one of the hours before it.
        flag = labels[earlier[wall[earlier].argmax()]] if earlier.size else None
        is_told = set(labels[rows]) <= {_FIRST, _SECOND}
        if is_told or (len(set(labels[rows])) == 2 and flag in labels[rows]):
            is_first[rows], lone[rows] = labels[rows] == (_FIRST if is_told else flag), False
    return summer.where(is_first, winter).where(~lone)


def both_passes(wall: pd.DatetimeIndex, zone: dt.tzinfo) -> list[pd.DatetimeIndex]:
    """`wall` in `zone` with a doubled hour's first pass, and with its second."""
    return [
        wall.tz_localize(zone, ambiguous=np.full(len(wall), first), nonexistent="NaT")
        for first in (True, False)
    ]
