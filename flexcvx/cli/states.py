"""States and observations, as a control system writes them."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flexcvx.errors import InputError

_DEEPEST = 8


def parsed(field: str, text: bytes) -> dict[str, Any]:
    """One JSON object, in UTF-8 or UTF-16."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError("a key is given twice")
        return found

    try:
        found = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        reason = error if text.strip() else "it is empty"
        raise InputError(f"{field}: is not valid JSON ({reason}); give one JSON object") from None
    if not isinstance(found, dict):
        raise InputError(f"{field}: expected a JSON object in braces, but got {found!r:.60}")
    if not _is_shallow(found, _DEEPEST):
        raise InputError(f"{field}: is nested more than {_DEEPEST} deep; give numbers and lists")
    return found


def _is_shallow(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(item, depth - 1) for item in items)


def read(flag: str, path: Path) -> dict[str, Any]:
    try:
        text = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise InputError(f"{flag}: cannot read {path} ({error.strerror}); check the path") from None
    return parsed(f"{flag}: {path}", text)


def unwrapped(field: str, given: Any) -> tuple[dict[str, Any], int | None]:
    """A state, from itself or from a whole answer, and the stage that such an answer was for."""
    if not isinstance(given, dict):
        raise InputError(f"{field}: expected values by state name, but got {given!r:.60}")
    if "error" in given:
        raise InputError(f"{field}: is an error, and holds no state; give the last good answer")
    if not isinstance(given.get("state"), dict):  # a state's own names all have a dot
        return given, None
    stage = given.get("stage")
    return given["state"], stage if isinstance(stage, int) else None


def pairs(flag: str, words: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE, where a value is a number, or a JSON list or object for a vector."""
    found: dict[str, Any] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.rpartition("="))
        if not name or name in found:
            raise InputError(f"{flag}: got {word!r:.60}; write NAME=VALUE, once for each name")
        try:
            found[name] = json.loads(text) if text.startswith(("[", "{")) else float(text)
        except (ValueError, RecursionError):
            raise InputError(
                f"{flag}: {name} is {text!r:.60}; give a number such as 2.5, or a list such as "
                "[1,2.5]"
            ) from None
    return found
