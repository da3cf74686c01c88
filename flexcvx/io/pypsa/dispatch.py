"""What several kinds of component share: limits, set points, costs, ramps and running totals."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.declaration import State
from flexcvx.io.pypsa.attribute import Attribute, later, product, row, some
from flexcvx.io.pypsa.components import Components
from flexcvx.stage import Stage, Unit


@dataclass(frozen=True, kw_only=True)
class Fleet(Unit):
    """All components of one kind, wherever they stand among the `buses`."""

    members: pd.Index
    buses: pd.Index

    def inject(self, stage: Stage, power: cp.Expression, places: Ints) -> None:
        """Feed each member's power in at its own bus. A place of -1 is no bus."""
        for place in np.unique(places[places >= 0]):
            stage.inject(power[np.flatnonzero(places == place)], bus=self.buses[place])


@dataclass(frozen=True)
class Limits:
    """A variable's limits, and the set point that fixes it wherever that is not NaN."""

    lower: Attribute
    upper: Attribute
    fixed: Attribute

    @classmethod
    def read(cls, table: Components, name: str) -> "Limits":
        """The limits of `p` or `e`."""
        lower, upper = (table.per_unit(f"{name}_{end}_pu", f"{name}_nom") for end in ("min", "max"))
        return cls(lower, upper, table.attribute(f"{name}_set", gaps=True))

    @classmethod
    def up_to(cls, upper: Attribute, fixed: Attribute) -> "Limits":
        return cls(Attribute.certain(np.zeros_like(upper.low)), upper, fixed)

    @property
    def low(self) -> Floats:
        """The least that the variable can be, in any outcome."""
        return np.fmax(self.lower.low, self.fixed.low)

    @property
    def high(self) -> Floats:
        return np.fmin(self.upper.high, self.fixed.high)

    def bounds(self, stage: Stage) -> dict[str, Any]:
        low, high = self.low, self.high
        # A set point that equals its limit may miss it by rounding.
        low = np.where(np.isclose(low, high, rtol=1e-12, atol=0), high, low)
        return {"lower": row(stage, low), "upper": row(stage, high)}

    def control(self, stage: Stage, name: str) -> cp.Variable:
        variable = stage.control(name, **self.bounds(stage))
        self.require_random(stage, variable, name)
        return variable

    def require_random(self, stage: Stage, variable: cp.Expression, name: str) -> None:
        for own, value in self.lower.pairs(stage, variable):
            stage.require(own >= value, name=f"uncertain lower limit of {name}")
        for own, value in self.upper.pairs(stage, variable):
            stage.require(own <= value, name=f"uncertain upper limit of {name}")
        for own, value in self.fixed.pairs(stage, variable):
            stage.require(own == value, name=f"uncertain {name}_set")


@dataclass(frozen=True)
class Costs:
    """`marginal_cost` and `marginal_cost_quadratic`."""

    linear: Attribute
    quadratic: Floats

    @classmethod
    def read(cls, table: Components) -> "Costs":
        quadratic = table.series("marginal_cost_quadratic")
        table.refuse("marginal_cost_quadratic", quadratic < 0, "is not convex; make it at least 0")
        return cls(table.attribute("marginal_cost"), quadratic)

    def add(self, stage: Stage, power: cp.Expression) -> None:
        stage.cost(cp.multiply(row(stage, self.linear.known), power))
        for own, price in self.linear.pairs(stage, power):
            stage.cost(cp.multiply(price, own))
        if (curved := np.flatnonzero(self.quadratic.any(axis=0))).size:
            stage.cost(cp.multiply(row(stage, self.quadratic)[curved], cp.square(power[curved])))


@dataclass(frozen=True)
class Dispatch:
    """The `p` of a generator, a link or a process. PyPSA's ramps count per snapshot, not hour."""

    limits: Limits
    costs: Costs
    rise: Floats
    fall: Floats
    before: Floats

    @classmethod
    def read(cls, table: Components, result: str) -> "Dispatch":
        limits, before = Limits.read(table, "p"), table.number("p_init", gaps=True)
        if (solved := table.last_result(result)) is not None:
            before = solved
        ramps = []
        for side, switch in (("up", "start_up"), ("down", "shut_down")):
            share = table.series(f"ramp_limit_{side}", gaps=True, infinite=True)
            # Even without commitment, PyPSA takes a limit on switching to imply a ramp of 1.
            implied = np.where(np.isnan(table.number(f"ramp_limit_{switch}", gaps=True)), np.inf, 1)
            share = np.where(np.isnan(share), implied, share)
            ramp = product(share, table.number("p_nom", infinite=True))
            ramp[np.isinf(share)] = ramp[0, np.isnan(before)] = np.inf
            ramps.append(ramp)
        return cls(limits, Costs.read(table), ramps[0], ramps[1], np.nan_to_num(before))

    def control(self, stage: Stage, members: pd.Index) -> cp.Variable:
        power = self.limits.control(stage, "p")
        self.costs.add(stage, power)
        low, high = (np.vstack([self.before, end]) for end in (self.limits.low, self.limits.high))
        binds = (self.rise < high[1:] - low[:-1]) | (self.fall < high[:-1] - low[1:])
        if (ramped := np.flatnonzero(binds.any(axis=0))).size:  # only these need a state
            last = stage.state(
                "last_p",
                initial=self.before[ramped],
                size=some(members, ramped, "ramped"),
                **{side: bound[ramped] for side, bound in self.limits.bounds(stage).items()},
            )
            change = last.end - last.start
            stage.require(last.end == power[ramped], name="last_p")
            stage.require(change <= row(stage, self.rise)[ramped], name="ramp_limit_up")
            stage.require(-change <= row(stage, self.fall)[ramped], name="ramp_limit_down")
        return power


@dataclass(frozen=True)
class Total:
    """Sums over the snapshots, which must end between `least` and `most`.

    Each snapshot adds between `low` and `high`. Every stage keeps the end within reach, so that
    a policy need not learn that from dead ends.
    """

    least: Floats
    most: Floats
    low: Floats
    high: Floats

    def state(self, stage: Stage, name: str, chosen: Ints, labels: pd.Index) -> State:
        with np.errstate(invalid="ignore"):
            lower = np.fmax(self.least - later(self.high), -np.inf)
            upper = np.fmin(self.most - later(self.low), np.inf)
        lower = np.where(np.isclose(lower, upper, rtol=1e-12, atol=0), upper, lower)
        bounds = row(stage, lower)[chosen], row(stage, upper)[chosen]
        return stage.state(name, initial=0, lower=bounds[0], upper=bounds[1], size=labels)
