"""The tables in a JSON document: each list of objects, however deep it lies."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from flexcvx.errors import InputError
from flexcvx.io.series.cells import StoredNumber, tidy
from flexcvx.io.series.table import Column, Table, usual_kind

Record = dict[str, Any]

_MAX_DEPTH = 16
# What a charge point or a site says holds for the sessions listed under it.
_INHERITED = re.compile(r"power|kw$|zone|unit|vehicle|plate", re.I)


def json_tables(path: Path, text: str) -> dict[str, Table]:
    """The tables by their keys, outermost first."""
    lists: dict[tuple[str, ...], list[Record]] = defaultdict(list)
    try:
        _gather(path, _parsed(path, text), (), {}, lists)
    except RecursionError:
        raise _too_deep(path) from None
    return {".".join(keys): records_table(path, lists[keys]) for keys in sorted(lists, key=len)}


def _parsed(path: Path, text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = (line + "," * bool(line.strip()) for line in text.rstrip().split("\n"))
            return json.loads("[" + "\n".join(lines)[:-1] + "]")  # one object on each line
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON ({error}); export it again") from None


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path}: is nested over {_MAX_DEPTH} levels deep; export a plain list")


def _gather(
    path: Path,
    value: Any,
    keys: tuple[str, ...],
    inherited: Record,
    lists: dict[tuple[str, ...], list[Record]],
) -> None:
    if len(keys) > _MAX_DEPTH:
        raise _too_deep(path)
    items = _items(value)
    for item in items or ([value] if isinstance(value, dict) else []):
        own = flattened(item)
        if items:
            lists[keys].append({f"parent.{key}": cell for key, cell in inherited.items()} | own)
        shared = {key: cell for key, cell in own.items() if _INHERITED.search(key)}
        for key, part in item.items():
            if isinstance(part, list | dict):
                near = {
                    name: cell for name, cell in shared.items() if not name.startswith(f"{key}.")
                }
                _gather(path, part, (*keys, key), inherited | near, lists)


def _items(value: Any) -> list[Record]:
    """The objects in a list, under their own ids, or in a list for each key."""
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    parts = list(value.values()) if isinstance(value, dict) else []
    if (
        parts
        and all(isinstance(part, dict) for part in parts)
        and all(re.search(r"\d", key) for key in value)
    ):
        return [{"id": key} | part for key, part in value.items()]
    is_listed = len(parts) > 2 and all(isinstance(part, list) for part in parts)
    if is_listed and len(set(map(len, parts))) == 1 and not any(map(_items, parts)):
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    return []


def flattened(record: Record, prefix: str = "") -> Record:
    found: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            found |= flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            found[prefix + key] = value
    return found


def records_table(path: Path, records: list[Record]) -> Table:
    columns = []
    for name in dict.fromkeys(key for record in records for key in record):
        cells = [_cell(record.get(name)) for record in records]
        columns.append(Column(name, cells, usual_kind(cells), (name.rpartition(".")[2],)))
    return Table(path, columns, list(range(1, len(records) + 1)), [], "record")


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value) if value == value else ""
    return "" if value is None else tidy(str(value))
