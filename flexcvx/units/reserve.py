"""Regulating capacity that is paid for in advance."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.declaration import Timing
from flexcvx.profiles import Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, limit, profile


@dataclass(frozen=True, kw_only=True)
class Reserve(BuiltIn):
    """Books capacity in advance, and regulates within it later. It injects up - down.

    Capacity costs `up_price` and `down_price` per unit of power and hour, up to the limits.
    Regulation costs `up_cost` and `down_cost` per unit of energy.
    """

    up_price: Profile = profile(0.0)
    down_price: Profile = profile(0.0)
    up_cost: Profile = profile(0.0)
    down_cost: Profile = profile(0.0)
    up_limit: Profile = limit()
    down_limit: Profile = limit()
    timing: Timing = "before_horizon"

    def build(self, stage: Stage) -> None:
        at, regulation = stage.at, []
        for side, price, cost, ceiling in (
            ("up", self.up_price, self.up_cost, self.up_limit),
            ("down", self.down_price, self.down_cost, self.down_limit),
        ):
            booked = stage.control(
                f"{side}_capacity", lower=0, upper=at(ceiling), timing=self.timing
            )
            used = stage.control(side, lower=0, upper=booked)
            stage.cost(cp.multiply(at(price), booked) + cp.multiply(at(cost), used))
            regulation.append(used)
        stage.inject(regulation[0] - regulation[1])
        stage.warn_if_both(*regulation)
