"""A regulating plant."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.profiles import Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, limit, profile


@dataclass(frozen=True, kw_only=True)
class Conventional(BuiltIn):
    """Regulates up or down within limits, at a price per unit of energy. It injects up - down."""

    up_cost: Profile = profile()
    down_cost: Profile = profile()
    up_limit: Profile = limit()
    down_limit: Profile = limit()

    def build(self, stage: Stage) -> None:
        up = stage.control("up", lower=0, upper=stage.at(self.up_limit))
        down = stage.control("down", lower=0, upper=stage.at(self.down_limit))
        stage.cost(cp.multiply(stage.at(self.up_cost), up))
        stage.cost(cp.multiply(stage.at(self.down_cost), down))
        stage.inject(up - down)
        stage.warn_if_both(up, down)
