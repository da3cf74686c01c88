"""Demand, wind, shedding and spilling, at one bus or several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import pandas as pd

from flexcvx.profiles import Profile
from flexcvx.stage import Recorder, Stage, Unit
from flexcvx.units.fields import Checked, profile


@dataclass(frozen=True, kw_only=True)
class Balance(Checked):
    """The units' net injection + shed - spill = `demand` - `wind`, at one bus."""

    shed_cost: Profile = profile()
    spill_cost: Profile = profile()
    demand: Profile = profile(0.0)
    wind: Profile = profile(0.0)


@dataclass(frozen=True, kw_only=True)
class Buses(Unit):
    """Every balance of a model, as one unit. A model without buses has one, named None."""

    balances: Mapping[Any, Balance]

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        size = None if None in self.balances else pd.Index(list(self.balances), name="bus")
        fields = ["balance" if bus is None else f"buses.{bus}" for bus in self.balances]
        values = {}
        for name in ("shed_cost", "spill_cost", "demand", "wind"):
            parts = [
                stage.scalar_at(f"{field}.{name}", getattr(balance, name))
                for field, balance in zip(fields, self.balances.values(), strict=True)
            ]
            values[name] = parts[0] if size is None else cp.hstack(parts)
        shed = stage.control("shed", lower=0, size=size)
        spill = stage.control("spill", lower=0, size=size)
        stage.cost(cp.multiply(values["shed_cost"], shed))
        stage.cost(cp.multiply(values["spill_cost"], spill))
        stage.report("demand", values["demand"], size=size)
        stage.report("wind", values["wind"], size=size)
        net = shed - spill - (values["demand"] - values["wind"])
        for place, bus in enumerate(self.balances):
            stage.inject(net if size is None else net[place], bus=bus)
