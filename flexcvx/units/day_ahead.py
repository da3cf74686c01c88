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
    """Buys a `schedule` at `price` in advance, and injects schedule + up - down.

    In real time it buys `up` at price + `up_premium`, and sells `down` at price - `down_premium`.
    The schedule lies between -`sell_limit` and `buy_limit`.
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
