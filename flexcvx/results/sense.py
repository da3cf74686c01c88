"""Reporting in profit. Everything inside flexcvx is a cost, and only this module turns it round.

A number that changes sign changes its name too, or else is a bound and changes sides.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

_AMOUNTS = {
    "cost": "profit",
    "cost_to_go": "profit_to_go",
    "total_cost": "total_profit",
    "terminal_cost": "terminal_profit",
    "mean_cost": "mean_profit",
    "cvar_cost": "cvar_profit",
    "max_cost": "min_profit",
}
_OTHER_AMOUNT = _AMOUNTS | {profit: cost for cost, profit in _AMOUNTS.items()}
_SIDES = ("{}_bound", "{}", "difference_{}", "score_{}", "score_difference_{}")
_OTHER_SIDE = {
    pattern.format(one): pattern.format(other)
    for pattern in _SIDES
    for one, other in (("lower", "upper"), ("upper", "lower"))
}
_TEXTS = {"upper_bound_kind": "lower_bound_kind", "max_cost_limits": "min_profit_limits"}
_OTHER_TEXT = _TEXTS | {profit: cost for cost, profit in _TEXTS.items()}
# Coordinates whose labels are names, and the variables that run along them.
_LABELLED = {
    "metric": ("estimate", "lower", "upper", "difference", "difference_lower", "difference_upper"),
    "example_variable": ("example",),
}


class CostBounds(NamedTuple):
    lower_bound: float
    upper_bound: float | None
    upper_bound_kind: str
    gap: float | None


@dataclass(frozen=True)
class Sense:
    name: str
    noun: str
    sign: int
    proven: str  # the side of the bound that no policy can beat
    reached: str  # and of the one that comes from a policy, which has a kind

    def amount(self, cost: Any) -> Any:
        """A cost as it is reported, or the reverse. None stays."""
        return cost if cost is None or self.sign > 0 else 0.0 - cost

    def between(self, low: Any, high: Any) -> tuple[Any, Any]:
        """The ends of a range of costs as they are reported, the lower first."""
        return (low, high) if self.sign > 0 else (self.amount(high), self.amount(low))

    def bounds_in_costs(self, state: Any) -> CostBounds:
        """Those of a `Policy` or a `Progress`."""
        kind = getattr(state, f"{self.reached}_bound_kind")
        return CostBounds(*self.between(state.lower_bound, state.upper_bound), kind, state.gap)

    def named(self, name: str) -> str:
        """What a variable or a metric is called, from its name in a model that minimises."""
        return name if self.sign > 0 else _other_name(name, self.noun)

    def quantities(self, costs: Mapping[str, Any]) -> dict[str, Any]:
        """Values by name as they are reported."""
        names = zip(map(self.named, costs), costs.items(), strict=True)
        return {new: value if new == old else self.amount(value) for new, (old, value) in names}

    def stated(self, results: xr.Dataset) -> xr.Dataset:
        """Results, scores or a history of bounds as they are reported, from the same in costs."""
        if self.sign > 0:
            return results
        return _turned(results, self.noun).assign_attrs(sense=self.name)


MIN, MAX = Sense("min", "cost", 1, "lower", "upper"), Sense("max", "profit", -1, "upper", "lower")
SENSES = {sense.name: sense for sense in (MIN, MAX)}


def sense_of(results: xr.Dataset) -> Sense:
    """How results are stated. Their variables still tell where xarray has dropped the attribute."""
    has_profit = "total_profit" in results and "total_cost" not in results
    return MAX if has_profit or results.attrs.get("sense") == MAX.name else MIN


def in_costs(results: xr.Dataset) -> xr.Dataset:
    """The reverse of `Sense.stated`, for results of either sense."""
    if sense_of(results) is MIN:
        return results
    turned = _turned(results, MIN.noun)
    turned.attrs.pop("sense", None)
    return turned


def _other_name(name: str, noun: str) -> str:
    """`name` in terms of `noun`. A random quantity may be called anything."""
    owner, dot, own = name.rpartition(".")
    if owner == "outcome" or (dot and own not in (MIN.noun, MAX.noun)) or noun in own:
        return name
    return owner + dot + _OTHER_AMOUNT.get(own, own)


def _turned(results: xr.Dataset, noun: str) -> xr.Dataset:
    attrs = {_OTHER_TEXT.get(name, name): value for name, value in results.attrs.items()}
    if "objective" in attrs:
        attrs["objective"] = MAX.amount(attrs["objective"])
    is_money: dict[str, Any] = {"lower_bound": True, "upper_bound": True}
    if "criterion" in attrs:
        attrs["criterion"] = _other_name(before := attrs["criterion"], noun)
        scores = (name for name in map(str, results) if name.partition("_")[0] == "score")
        is_money |= dict.fromkeys(scores, attrs["criterion"] != before)
    for dim in _LABELLED.keys() & results.coords.keys():
        labels = results[dim].variable
        names = np.reshape(
            [_other_name(str(own), noun) for own in labels.values.flat], labels.shape
        )
        is_money |= dict.fromkeys(_LABELLED[dim], labels != names)
        results = results.assign_coords({dim: (labels.dims, names)})
    variables: dict[Hashable, xr.Variable] = {}
    for name in map(str, results):
        own, renamed = results[name].variable, _other_name(name, noun)
        if name in is_money:
            other = results.get(_OTHER_SIDE.get(name, name), results[name] * np.nan).variable
            own = (0.0 - other).where(is_money[name], own).transpose(*own.dims)
        variables[_OTHER_TEXT.get(name, renamed)] = own if renamed == name else 0.0 - own
    return xr.Dataset(variables, results.coords, attrs)
