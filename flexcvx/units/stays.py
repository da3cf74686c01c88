"""A table of stays at charge points: its columns, and the rows that cannot be planned."""

from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError

HOUR = pd.Timedelta(hours=1)
RUSHED = "more energy than its power can give"
_NEEDED = ("arrival", "departure", "energy")


def checked_stays(field: str, given: Any) -> pd.DataFrame:
    """`given` with a name for each row, and with times that are all stamps or all hours."""
    try:
        stays = pd.DataFrame(given).copy()
    except (ValueError, TypeError):
        raise InputError(
            f"{field}: expected a table with the columns {', '.join(_NEEDED)}, but got "
            f"{given!r:.60}; read a file with read_stays"
        ) from None
    for name in _NEEDED:
        if list(stays.columns).count(name) != 1:
            raise InputError(
                f"{field}: needs one column {name!r}, and has {list(stays.columns)!r:.200}; rename "
                "one, or read the file with read_stays"
            )
    if "name" in stays:
        stays = stays.set_index("name")
    if isinstance(stays.index, pd.MultiIndex) or stays.index.hasnans:
        raise InputError(f"{field}: give each row one plain name")
    if stays.index.has_duplicates:
        stays.index = told_apart([str(name) for name in stays.index])
    for name in ("arrival", "departure"):
        stays[name] = _times(f"{field}.{name}", stays[name])
    for name in {"energy", "power"} & set(stays.columns):
        stays[name] = numbers(f"{field}.{name}", stays[name])
    try:
        stay_hours(stays)
    except TypeError:
        raise InputError(
            f"{field}: give arrival and departure in one form: both with a time zone, both "
            "without, or both as hours from the start"
        ) from None
    return stays.rename_axis("stay")


def _times(field: str, column: pd.Series) -> pd.Series:
    column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return pd.Series(numbers(field, column), column.index)
    try:
        if column.dtype.kind == "M":
            return column
        has_offsets = column.dropna().astype(str).str.contains(r":\d\d(?:Z|[-+][\d:]+)$").all()
        return pd.to_datetime(column, format="ISO8601", utc=bool(has_offsets))
    except (ValueError, TypeError):
        raise InputError(
            f"{field}: expected times like 2030-01-31 18:00, or hours from the start; read other "
            "forms with read_stays"
        ) from None


def numbers(field: str, column: pd.Series) -> Floats:
    """A column's numbers, with NaN for its empty cells."""
    values, given = np.full(len(column), np.nan), column.notna().to_numpy()
    values[given] = checks.floats(field, column[given].to_numpy())
    return values


def told_apart(names: list[str]) -> list[str]:
    """A vehicle's second stay is "van (2)"."""
    counts, taken, found = dict.fromkeys(names, 0), set(names), []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} ({counts[name]})" in taken:
            counts[name] += 1
        found.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return found


def stay_hours(stays: pd.DataFrame) -> Floats:
    if stays["arrival"].dtype.kind != stays["departure"].dtype.kind:
        if stays["departure"].isna().all() or stays["arrival"].isna().all():
            return np.full(len(stays), np.nan)
        raise TypeError
    length = stays["departure"] - stays["arrival"]
    return np.asarray(length / HOUR if length.dtype.kind == "m" else length, float)


def faults(stays: pd.DataFrame) -> pd.Series:
    """Why each row cannot be planned, or "" if it can."""
    found = {
        "no arrival": stays["arrival"].isna(),
        "no departure": stays["departure"].isna(),
        "a departure that is not after the arrival": stay_hours(stays) <= 0,
        "no energy": stays["energy"].isna(),
        "negative energy": stays["energy"] < 0,
        "negative power": stays.get("power", 0 * stays["energy"]) < 0,
    }
    return pd.Series(np.select(list(found.values()), list(found), ""), stays.index)


def is_rushed(stays: pd.DataFrame, power: Floats) -> np.ndarray:
    """Which stays are too short for their energy."""
    return stays["energy"].to_numpy() > power * stay_hours(stays) * (1 + 1e-9)


def counted(problems: pd.Series) -> str:
    """As in "2 with no departure (van 1, van 4)"."""
    parts = []
    for problem, rows in problems[problems != ""].groupby(lambda name: problems[name], sort=False):
        names = ", ".join(map(str, rows.index[:3])) + ", ..." * (len(rows) > 3)
        parts.append(f"{len(rows):,} with {problem} ({names})")
    return "; ".join(parts)
