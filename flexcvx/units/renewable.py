"""Solar panels, wind turbines, or any other generation that the weather limits."""

from dataclasses import dataclass

import cvxpy as cp

from flexcvx.profiles import Profile
from flexcvx.stage import Recorder, Stage
from flexcvx.units.fields import BuiltIn, profile


@dataclass(frozen=True, kw_only=True)
class Renewable(BuiltIn):
    """Injects `power` up to what is `available`, and pays `curtail_cost` for the rest."""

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
