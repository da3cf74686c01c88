"""Energy bought in advance and adjusted in real time."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.declaration import Timing
from flexcvx.profiles import Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, limit, profile


@dataclass(frozen=True, kw_only=True)
class DayAhead(BuiltIn):
    """Energy that is bought in advance and adjusted in real time.

    It buys a `schedule` in advance. In real time it buys more (`up`) or sells some back (`down`),
    at a premium. It injects schedule + up - down.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        price: The day-ahead price of a unit of energy.
        buy_limit: The most power that the schedule may buy.
        up_premium: What energy bought in real time costs above `price`.
        down_premium: What energy sold in real time earns below `price`.
        sell_limit: The most power that the schedule may sell.
        up_limit: The most power that it may buy in real time.
        down_limit: The most power that it may sell in real time.
        timing: When the schedule is fixed: "before_horizon" (for every stage, before the first),
            "before_outcome" (at the end of the stage before), "once" (one value for all stages) or
            "after_outcome".
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    price: Profile = profile()
    buy_limit: Profile = limit()
    up_premium: Profile = profile(low=0)
    down_premium: Profile = profile(low=0)
    sell_limit: Profile = limit(0.0)
    up_limit: Profile = limit(np.inf)
    down_limit: Profile = limit(np.inf)
    timing: Timing = "before_horizon"

    def build(self, stage: Stage) -> None:
        at = stage.at
        schedule = stage.control(
            "schedule", lower=-at(self.sell_limit), upper=at(self.buy_limit), timing=self.timing
        )
        up = stage.control("up", lower=0, upper=at(self.up_limit))
        down = stage.control("down", lower=0, upper=at(self.down_limit))
        stage.cost(cp.multiply(at(self.price), schedule + up - down))
        stage.cost(cp.multiply(at(self.up_premium), up) + cp.multiply(at(self.down_premium), down))
        stage.inject(schedule + up - down)
        stage.warn_if_both(up, down)
