"""Rules for the fields of built-in units, and the checks that follow from them."""

import dataclasses
from collections.abc import Iterator
from dataclasses import MISSING, dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, profiles, terms
from flexcvx.checks import Floats
from flexcvx.errors import InfeasibleError, InputError
from flexcvx.profiles import Horizon, Random
from flexcvx.stage import Unit, fleet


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


@fleet.register
def _fleet(unit: BuiltIn, field: str) -> pd.Index | None:
    if unit.members is not None:
        return terms.labels(f"{field}.members", unit.members)
    return min(_implied(unit).values(), key=_plainness, default=None)


@singledispatch
def check_feasible(unit: Unit, field: str, horizon: Horizon) -> None:
    """Refuse a requirement that cannot be met from the unit's own initial state."""


def _implied(unit: BuiltIn) -> dict[str, pd.Index]:
    implied = {
        name: profiles.members_of(value, varies_in_time=rule.varies_in_time)
        for name, value, rule in ruled(unit)
    }
    return {name: members for name, members in implied.items() if members is not None}


def check_fixed(unit: BuiltIn, field: str, horizon: Horizon) -> None:
    """Refuse a list that looks like one value per stage, in a field that cannot vary so."""
    lists = [
        name
        for name, value, rule in ruled(unit)
        if not rule.varies_in_time and np.ndim(value) == 1 and not isinstance(value, xr.DataArray)
    ]
    implied = _implied(unit) if unit.members is None else {}
    for name, value, _ in ruled(unit) if unit.members is None and not implied else ():
        if isinstance(value, Random) and value.name in horizon.vectors:
            entry = f"{value.name}[{horizon.vectors[value.name][0]}]"
            raise InputError(
                f"{field}.{name}: the random quantity {value.name!r} has a value for each member; "
                f"give the unit members, or name one entry, such as {entry!r}"
            )
    if implied and set(implied) <= set(lists) and len(implied[lists[0]]) == horizon.stages > 1:
        raise InputError(
            f"{field}.{lists[0]}: cannot vary by stage; give one number, or write "
            "Each(values) for a fleet"
        )


def table(unit: BuiltIn, field: str, name: str, horizon: Horizon, if_random: float) -> Floats:
    """A field by (stage, member), with a stand-in where it is random."""
    value, members = getattr(unit, name), fleet(unit, field)
    if not unit.__dataclass_fields__[name].metadata["rule"].varies_in_time:
        value = profiles.Each(profiles.raw(value))
    value = if_random if isinstance(value, Random) else value
    rows = profiles.tabulate(f"{field}.{name}", value, horizon, members)
    shape = (horizon.stages, 1 if members is None else len(members))
    return np.broadcast_to(rows.reshape(horizon.stages, -1), shape)


def check_window(unit: BuiltIn, field: str, horizon: Horizon, gains: Floats, remedy: str) -> None:
    """Refuse a required energy beyond what the stages before it can add."""
    required = table(unit, field, "required", horizon, -np.inf)
    capacity = table(unit, field, "capacity", horizon, np.inf)
    most, members = table(unit, field, "initial_energy", horizon, 0)[0], fleet(unit, field)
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
