"""A regulating plant."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.profiles import Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, limit, profile


@dataclass(frozen=True, kw_only=True)
class Conventional(BuiltIn):
    """A plant that regulates up or down from its schedule. It injects up - down.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        up_cost: The cost of each unit of energy regulated up.
        down_cost: The cost of each unit of energy regulated down. It is negative if that saves
            fuel.
        up_limit: The most power that it can add.
        down_limit: The most power that it can withdraw.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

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
