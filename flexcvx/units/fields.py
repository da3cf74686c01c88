"""Rules for the fields of built-in units, and the checks that follow from them."""

import dataclasses
from collections.abc import Iterator
from dataclasses import MISSING, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, profiles
from flexcvx.checks import Floats
from flexcvx.errors import InfeasibleError, InputError
from flexcvx.profiles import Horizon, Random
from flexcvx.stage import Unit


@dataclass(frozen=True)
class Rule:
    varies_in_time: bool = True
    low: float = -np.inf
    high: float = np.inf
    infinite: bool = False
    nonzero: bool = False


def profile(default: Any = MISSING, *, low: float = -np.inf) -> Any:
    """A finite value that may vary by stage, by member and at random."""
    return dataclasses.field(default=default, metadata={"rule": Rule(low=low)})


def limit(default: Any = MISSING) -> Any:
    """A profile that is never negative, and may be infinite."""
    return dataclasses.field(default=default, metadata={"rule": Rule(low=0, infinite=True)})


def fixed(default: Any = MISSING, **rule: Any) -> Any:
    """A finite value that may vary by member only."""
    return dataclasses.field(default=default, metadata={"rule": Rule(False, **rule)})


def ruled(owner: Any) -> Iterator[tuple[str, Any, Rule]]:
    for field in dataclasses.fields(owner):
        if "rule" in field.metadata:
            yield field.name, getattr(owner, field.name), field.metadata["rule"]
        elif isinstance(part := getattr(owner, field.name), Checked):
            for name, value, rule in ruled(part):
                yield f"{field.name}.{name}", value, rule


class Checked:
    """A dataclass whose fields are checked when it is made."""

    def __post_init__(self) -> None:
        for name, value, rule in ruled(self):
            field = f"{type(self).__name__}.{name}"
            if isinstance(value, Random):
                if not rule.varies_in_time:
                    raise InputError(f"{field}: cannot be random; give a number")
                continue
            if isinstance(getattr(value, "index", None), pd.DatetimeIndex):
                value = value.dropna()  # only a gap within the horizon matters
            numbers = checks.floats(field, profiles.raw(value), infinite=rule.infinite)
            checks.within(field, numbers, low=rule.low, high=rule.high)
            if rule.nonzero and np.any(numbers == 0):
                raise InputError(f"{field}: must be above 0")


class BuiltIn(Checked, Unit):
    """A unit that becomes a fleet when any of its fields has a value for each member."""

    _branches_on_values = False

    def _members(self, field: str) -> pd.Index | None:
        if self.members is not None:
            return super()._members(field)
        return min(self._implied().values(), key=_plainness, default=None)

    def _implied(self) -> dict[str, pd.Index]:
        implied = {
            name: profiles.members_of(value, varies_in_time=rule.varies_in_time)
            for name, value, rule in ruled(self)
        }
        return {name: members for name, members in implied.items() if members is not None}

    def _check(self, field: str, horizon: Horizon) -> None:
        lists = [
            name
            for name, value, rule in ruled(self)
            if not rule.varies_in_time
            and np.ndim(value) == 1
            and not isinstance(value, xr.DataArray)
        ]
        implied = self._implied() if self.members is None else {}
        if implied and set(implied) <= set(lists) and len(implied[lists[0]]) == horizon.stages > 1:
            raise InputError(
                f"{field}.{lists[0]}: cannot vary by stage; give one number, or write "
                "Each(values) for a fleet"
            )

    def _table(self, field: str, name: str, horizon: Horizon, if_random: float) -> Floats:
        """A field by (stage, member), with a stand-in where it is random."""
        value, members = getattr(self, name), self._members(field)
        if not self.__dataclass_fields__[name].metadata["rule"].varies_in_time:
            value = profiles.Each(profiles.raw(value))
        value = if_random if isinstance(value, Random) else value
        table = profiles.tabulate(f"{field}.{name}", value, horizon, members)
        shape = (horizon.stages, 1 if members is None else len(members))
        return np.broadcast_to(table.reshape(horizon.stages, -1), shape)

    def _check_window(self, field: str, horizon: Horizon, gains: Floats, remedy: str) -> None:
        """Refuse a required energy beyond what the stages before it can add."""
        required = self._table(field, "required", horizon, -np.inf)
        capacity = self._table(field, "capacity", horizon, np.inf)
        most, members = self._table(field, "initial_energy", horizon, 0)[0], self._members(field)
        for stage in range(horizon.stages):
            most = np.minimum(most + gains[stage], capacity[stage])
            for member in np.flatnonzero(required[stage] > most * (1 + 1e-9))[:1]:
                who = "" if members is None else f" for member {members.tolist()[member]!r}"
                full = most[member] == capacity[stage, member]
                raise InfeasibleError(
                    f"{field}.required: {required[stage, member]:g} is required{who} by the end "
                    f"of stage {stage}, but at most {most[member]:g} can be reached in any "
                    f"outcome; lower it, or raise {'capacity' if full else remedy}"
                )


def _plainness(members: pd.Index) -> tuple[bool, bool]:
    return isinstance(members, pd.RangeIndex), members.name is None
