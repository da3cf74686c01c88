"""Regulating capacity that is paid for in advance."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.declaration import Timing
from flexcvx.profiles import Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, limit, profile


@dataclass(frozen=True, kw_only=True)
class Reserve(BuiltIn):
    """Regulating capacity that is booked in advance and used later. It injects up - down.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        up_price: The price of booking upward capacity, per unit of power and hour.
        down_price: The price of booking downward capacity, per unit of power and hour.
        up_cost: The cost of each unit of energy regulated up.
        down_cost: The cost of each unit of energy regulated down.
        up_limit: The most upward capacity that can be booked.
        down_limit: The most downward capacity that can be booked.
        timing: When the booking is fixed: "before_horizon" (for every stage, before the first),
            "before_outcome" (at the end of the stage before), "once" (one value for all stages) or
            "after_outcome".
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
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
