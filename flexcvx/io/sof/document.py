"""A file's JSON, and values in it that know their own place for error messages."""

import bz2
import gzip
import json
import math
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.files import PathLike

_PACKINGS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZ": ("bzip2", bz2.open),
}
_CHUNK = 2**20
_REQUIRED = object()


class Item(NamedTuple):
    """A JSON value, and the keys that lead to it."""

    value: Any
    place: str = ""

    @property
    def field(self) -> str:
        return self.place or "the top level"

    def error(self, text: str) -> InputError:
        return InputError(f"{self.field}: {text}")

    def get(self, key: str, default: Any = _REQUIRED) -> "Item":
        found = self._as(dict, "an object").get(key, default)
        child = Item(found, f"{self.place}.{key}" if self.place else key)
        if found is _REQUIRED:
            raise child.error("is missing; add it")
        return child

    def only(self, *known: str) -> "Item":
        """Refuse other keys: a misspelt optional key would silently change the problem."""
        for key in self._as(dict, "an object"):
            if key not in known:
                raise checks.unknown(self.field, "key", key, known)
        return self

    def members(self) -> dict[str, "Item"]:
        return {key: self.get(key) for key in self._as(dict, "an object")}

    def entries(self) -> Iterator["Item"]:
        values = self._as(list, "a list")
        return (Item(value, f"{self.place}[{i}]") for i, value in enumerate(values))

    def text(self) -> str:
        return str(self._as(str, "text"))

    def one_of(self, what: str, known: Collection[str]) -> str:
        if self.text() not in known:
            raise checks.unknown(self.field, what, self.value, known)
        return str(self.value)

    def number(self, *, infinite: bool = False) -> float:
        if type(self.value) not in (int, float):
            raise self.error(f"expected a number, but got {self.value!r:.60}")
        try:
            number = float(self.value)
        except OverflowError:
            number = math.nan
        if math.isnan(number) or (math.isinf(number) and not infinite):
            raise self.error(f"is {self.value!r:.60}; replace it with a finite number")
        return number

    def probability(self) -> float:
        number = self.number()
        if not 0 <= number <= 1 + checks.PROBABILITY_TOLERANCE:
            raise self.error(f"is {number:g}; give a probability between 0 and 1")
        return number

    def check_version(self, format_name: str) -> None:
        version = self.get("version")
        major, minor = (version.get(part).number() for part in ("major", "minor"))
        if major != 1:
            raise version.error(
                f"{format_name} {major:g}.{minor:g} is not supported; write the file in version 1"
            )

    def _as(self, kind: type, wanted: str) -> Any:
        if not isinstance(self.value, kind):
            raise self.error(f"expected {wanted}, but got {self.value!r:.60}")
        return self.value


def load(path: PathLike, max_bytes: int) -> Item:
    """The JSON in a file, which may be compressed whatever its name."""
    content = _content(Path(path), max_bytes)
    try:
        return Item(json.loads(content, object_pairs_hook=_without_repeats))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"is not valid JSON ({error.msg}: {where}); correct it there") from None
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not text; save the file as UTF-8") from None
    except (RecursionError, ValueError):
        raise InputError(
            "is nested too deeply or holds too long a number; give a StochOptFormat file"
        ) from None


def _content(path: Path, max_bytes: int) -> bytearray:
    content, packing = bytearray(), ""
    try:
        with path.open("rb") as raw:
            packing, unpack = _PACKINGS.get(raw.peek(2)[:2], ("", None))
            stream = unpack(raw) if unpack else raw
            while chunk := stream.read(_CHUNK):
                content += chunk
                if len(content) > max_bytes:
                    raise InputError(
                        f"unpacks to more than the limit of {max_bytes:,} bytes; if it is meant "
                        "to be so large, raise max_bytes in read_sof"
                    )
    except (OSError, EOFError, zlib.error) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"cannot be read ({reason}); check the path") from None
        raise InputError(f"is a damaged {packing} file ({error}); copy or pack it again") from None
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        key, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise InputError(f"the key {key!r:.60} stands twice in one object; keep one of them")
    return found
