"""Names for time zones, since a file of results can hold only text."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

OFFSETS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5},
    **{"AWST": 8, "NZST": 12, "NZDT": 13, "AKST": -9, "AKDT": -8, "HST": -10, "ADT": -3},
    **{"KST": 9, "HKT": 8, "SGT": 8, "SAST": 2, "MSK": 3, "BRT": -3},
}


def zone_name(tz: dt.tzinfo, times: Iterable[dt.datetime] | None = None) -> str:
    """A name that pandas reads back to the clock of `tz`.

    A zone may have no name, or a wrong one, as when +01:00 all year is called CET. So a name
    counts only if its clock agrees at `times`, which by default are each day of this year.
    """
    if (offset := tz.utcoffset(None)) is not None:
        return str(getattr(tz, "key", None) or dt.timezone(offset))
    if times is None:
        times = pd.date_range(str(dt.date.today().year), periods=366, tz="UTC")
    instants = [dt.datetime.fromtimestamp(time.timestamp(), dt.UTC) for time in times]
    offsets = [instant.astimezone(tz).utcoffset() for instant in instants]

    def agrees(name: str) -> bool:
        with suppress(KeyError, ValueError, OSError):
            zone = zoneinfo.ZoneInfo(name)
            pairs = zip(instants, offsets, strict=True)
            return all(instant.astimezone(zone).utcoffset() == own for instant, own in pairs)
        return False

    if agrees(name := _region(str(tz))):
        return name
    fixed = str(dt.timezone(offsets[0] or dt.timedelta()))
    if len(set(offsets)) == 1:
        return fixed
    return next(filter(agrees, sorted(zoneinfo.available_timezones())), fixed)


def readable_name(text: str) -> str:
    """The zone's name, where stored results have `str(tz)` in its place."""
    if text in OFFSETS and text not in zoneinfo.available_timezones():
        return str(dt.timezone(dt.timedelta(hours=OFFSETS[text])))
    if seconds := re.fullmatch(r"tzoffset\(.*, (-?[1-7]?\d{1,4})\)", text):
        return str(dt.timezone(dt.timedelta(seconds=int(seconds[1]))))
    if minutes := re.fullmatch(r"pytz\.FixedOffset\((-?\d{1,3})\)", text):
        return str(dt.timezone(dt.timedelta(minutes=int(minutes[1]))))
    return "UTC" if text == "tzutc()" else _region(text)


def _region(text: str) -> str:
    """dateutil calls a zone by its file, as in tzfile('/usr/share/zoneinfo/Europe/Oslo')."""
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?([^/].*)'\)", text)
    return file[1] if file else text
