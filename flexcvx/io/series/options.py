"""How to read a file, where it does not tell."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from flexcvx import checks
from flexcvx.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_series`, checked."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_column: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    stamps: str | None = None
    step_hours: float | None = None
    fill: str | float | None = None
    where: Mapping[str, str | int] | None = None
    missing: Sequence[str | float] | None = None

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Options":
        known = inspect.signature(cls).parameters
        for name in given:
            if name not in known:
                raise checks.unknown("time series", "option", name, known)
        return cls(**given)

    def __post_init__(self) -> None:
        for name in ("separator", "decimal", "encoding", "sheet", "time_column", "timezone"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name}: expected text, but got {getattr(self, name)!r:.80}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"separator: expected a character like ';', not {self.separator!r}")
        if not isinstance(self.day_first, bool | None):
            raise InputError(f"day_first: expected true or false, but got {self.day_first!r:.80}")
        for name, choices in (("decimal", (".", ",")), ("stamps", ("start", "end", "inside"))):
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"{name}: expected {' or '.join(map(repr, choices))}, but got "
                    f"{getattr(self, name)!r:.80}"
                )
        if self.where is not None and not (
            isinstance(self.where, Mapping)
            and all(isinstance(k, str) and isinstance(v, str | Real) for k, v in self.where.items())
        ):
            raise InputError(
                f"where: expected a value for each column's name, as in {{'Area': 'DK1'}}, but got "
                f"{self.where!r:.80}"
            )
        if isinstance(self.missing, str | Real):
            object.__setattr__(self, "missing", [self.missing])
        if self.missing is not None and not (
            isinstance(self.missing, list | tuple)
            and all(isinstance(item, str | Real) for item in self.missing)
        ):
            raise InputError(
                f"missing: expected a list of words or numbers, but got {self.missing!r:.80}"
            )
