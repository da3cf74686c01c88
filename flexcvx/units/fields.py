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
from flexcvx.uncertainty import Graph


@dataclass(frozen=True)
class Rule:
    varies_in_time: bool = True
    low: float = -np.inf
    high: float = np.inf
    infinite: bool = False
    nonzero: bool = False
    in_every_outcome: bool = False  # whether `low` is checked for a random value too


def profile(default: Any = MISSING, **rule: Any) -> Any:
    """A finite value that may vary by stage, by member and at random."""
    return dataclasses.field(default=default, metadata={"rule": Rule(**rule)})


def limit(default: Any = MISSING) -> Any:
    """A profile that is never negative, and may be infinite."""
    return dataclasses.field(default=default, metadata={"rule": Rule(low=0, infinite=True)})


def fixed(default: Any = MISSING, **rule: Any) -> Any:
    """A finite value that may vary by member only."""
    return dataclasses.field(default=default, metadata={"rule": Rule(False, **rule)})


def is_set(owner: Any, name: str) -> bool:
    """Whether a field is anywhere other than its default. Only then are its terms declared."""
    value, default = getattr(owner, name), owner.__dataclass_fields__[name].default
    if default is None or isinstance(value, Random):
        return value is not None
    return bool(np.any(np.asarray(profiles.raw(value)) != default))


def check_paired(owner: Any, first: str, second: str) -> None:
    """Refuse one of two optional fields without the other, since alone it would do nothing."""
    for given, missing in ((first, second), (second, first)):
        if getattr(owner, given) is not None and getattr(owner, missing) is None:
            raise InputError(
                f"{type(owner).__name__}.{missing}: is missing; give it, or leave out {given}"
            )


def ruled(owner: Any) -> Iterator[tuple[str, Any, Rule]]:
    for field in dataclasses.fields(owner):
        if field.default is None and getattr(owner, field.name) is None:
            continue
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
    shape = (horizon.stages, 1 if members is None else len(members))
    if isinstance(value, Random):
        return np.full(shape, if_random)
    if not unit.__dataclass_fields__[name].metadata["rule"].varies_in_time:
        value = profiles.Each(profiles.raw(value))
    rows = profiles.tabulate(f"{field}.{name}", value, horizon, members)
    return np.broadcast_to(rows.reshape(horizon.stages, -1), shape)


def check_outcomes(unit: BuiltIn, field: str, horizon: Horizon, graph: Graph) -> None:
    """Refuse a random value that falls below its field's range in some outcome."""
    for name, value, rule in ruled(unit):
        if not (rule.in_every_outcome and isinstance(value, Random)):
            continue
        members, own = fleet(unit, field), f"{field}.{name}"
        quantity, offset, scale = profiles.random_tables(own, value, horizon, members)
        floor = profiles.tabulate(own, value.parts.get("lower", -np.inf), horizon, members)
        for stage, layer in enumerate(graph.layers):
            values = offset[stage] + scale[stage] * layer.values[:, np.atleast_1d(quantity)]
            least = np.maximum(values, floor[stage]).min()
            if least < rule.low - 1e-12 * np.abs(offset[stage]).max():
                raise InputError(
                    f"{own}: is {least:g} in an outcome of stage {stage}; clip it, by giving the "
                    f"random profile lower = {rule.low:g}"
                )


def for_member(members: pd.Index | None, member: int) -> str:
    return "" if members is None else f" for member {members.tolist()[member]!r}"


def check_window(
    unit: BuiltIn, field: str, horizon: Horizon, gains: Floats, remedy: str, kept: Any = 1.0
) -> None:
    """Refuse a required energy beyond what the stages before it can add to the share `kept`."""
    kept = np.broadcast_to(kept, gains.shape)
    required = table(unit, field, "required", horizon, -np.inf)
    capacity = table(unit, field, "capacity", horizon, np.inf)
    most, members = table(unit, field, "initial_energy", horizon, 0)[0], fleet(unit, field)
    for stage in range(horizon.stages):
        left = np.where(kept[stage] > 0, most, 0) * kept[stage]
        most = np.minimum(left + gains[stage], capacity[stage])
        for member in np.flatnonzero(most < -1e-9 * (1 + left))[:1]:
            raise InfeasibleError(
                f"{field}.drain: takes {-most[member]:g} more than can be there"
                f"{for_member(members, member)} by the end of stage {stage}; lower it, or raise "
                f"initial_energy, capacity or {remedy}"
            )
        most = np.maximum(most, 0)
        for member in np.flatnonzero(required[stage] > most * (1 + 1e-9))[:1]:
            who = for_member(members, member)
            full = most[member] == capacity[stage, member]
            raise InfeasibleError(
                f"{field}.required: {required[stage, member]:g} is required{who} by the end "
                f"of stage {stage}, but at most {most[member]:g} can be reached in any "
                f"outcome; lower it, or raise {'capacity' if full else remedy}"
            )


def _plainness(members: pd.Index) -> tuple[bool, bool]:
    return isinstance(members, pd.RangeIndex), members.name is None
