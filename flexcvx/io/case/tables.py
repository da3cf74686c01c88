"""Checks on TOML's tables and values, with errors that give the full key."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from flexcvx import checks
from flexcvx.errors import InputError

Table = dict[str, Any]

_LARGEST = 1e100
_MAX_NESTING = 3  # a matrix for each stage


def table(key: str, value: Any, example: str) -> Table:
    """A copy of `value`, which must be a table."""
    if not isinstance(value, dict):
        raise InputError(f"{key}: expected a table, as in {example}, but got {shown(value)}")
    return dict(value)


def check_keys(
    key: str, given: Table, known: Collection[str], needed: Collection[str] = ()
) -> None:
    prefix = f"{key}." if key else ""
    for name in given:
        if name not in known:
            raise checks.unknown(prefix + name, "key", name, known)
    missing = [name for name in needed if name not in given]
    if missing:
        others = f", and {', '.join(missing[1:])}" if missing[1:] else ""
        place = f"to [{key}]" if key else "at the top of the file, above the first table"
        raise InputError(f"{prefix}{missing[0]}: is missing; add it{others} {place}")


def take_kind(key: str, given: Table, kinds: Collection[str]) -> str:
    """Remove the table's `kind`, and return it."""
    if "kind" not in given:
        raise InputError(f"{key}.kind: is missing; give one of {', '.join(kinds)}")
    kind = text(f"{key}.kind", given.pop("kind")).strip().lower()
    if kind not in kinds:
        raise checks.unknown(f"{key}.kind", "kind", kind, kinds)
    return kind


def text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key}: expected text in quotation marks, but got {shown(value)}")
    return value


def numbers(key: str, value: Any, depth: int = 0) -> Any:
    """A number, or lists of them. NumPy would quietly read `true` among numbers as 1."""
    if isinstance(value, list):
        if not value:
            raise InputError(f"{key}: is an empty list; give at least one value")
        if depth == _MAX_NESTING:
            raise InputError(f"{key}: the lists are nested too deeply; remove some brackets")
        return [numbers(f"{key}[{place}]", item, depth + 1) for place, item in enumerate(value)]
    if isinstance(value, bool) or not isinstance(value, int | float):
        remedy = "write one without quotation marks" if isinstance(value, str) else "give one"
        raise InputError(f"{key}: expected a number, but got {shown(value)}; {remedy}")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{key}: has too many digits; write a large number as in 1e20")
    if _LARGEST < abs(value) < math.inf:
        raise InputError(f"{key}: {value:g} is too large to compute with; for no limit, write inf")
    return value


def dotted(given: Table, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its whole name: TOML reads `a.b = 1` as a table within a table."""
    for name, value in given.items():
        if isinstance(value, dict) and not prefix and "." not in name:
            yield from dotted(value, f"{name}.")
        else:
            yield prefix + name, value


def shown(value: Any) -> str:
    """A value as the file spells it."""
    if isinstance(value, bool):
        return str(value).lower()
    return "a table" if isinstance(value, dict) else f"{value!r:.60}"
