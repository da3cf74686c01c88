"""Solar panels, wind turbines, or any other generation that the weather limits."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.profiles import Profile
from flexcvx.stage import Recorder, Stage
from flexcvx.units.fields import BuiltIn, profile


@dataclass(frozen=True, kw_only=True)
class Renewable(BuiltIn):
    """Solar panels, wind turbines, or any other generation that the weather limits.

    It injects `power`, and the rest of what is available is curtailed.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        available: The most power that it can give. It must not be negative in any outcome.
        curtail_cost: The cost of each unit of energy that is available and not used.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    available: Profile = profile(low=0, in_every_outcome=True)
    curtail_cost: Profile = profile(0.0)

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        available = stage.at(self.available)
        power = stage.control("power", lower=0, upper=available)
        stage.cost(cp.multiply(stage.at(self.curtail_cost), available - power))
        stage.report("curtailed", available - power)
        stage.inject(power)
        stage.declaration.may_be_spilled = "power"
