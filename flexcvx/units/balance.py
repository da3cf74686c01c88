"""Demand, wind, shedding and spilling, at one bus or several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.profiles import Profile, Random, raw
from flexcvx.stage import Recorder, Stage, Unit
from flexcvx.units.fields import Checked, is_set, limit, profile


@dataclass(frozen=True, kw_only=True)
class Balance(Checked):
    """Demand and wind at one bus, and what it costs when they cannot be balanced.

    In every stage,

        the units' net injection + shed - spill = demand - wind

    Prices and limits can be a number, a list with a value for each stage, a pandas series, or
    `Random`.

    Args:
        shed_cost: The cost of each unit of energy that is demanded and not served. It may be left
            out if `shed_limit` is 0.
        spill_cost: The cost of each unit of surplus energy that is thrown away. It may be left out
            if `spill_limit` is 0.
        demand: The power that must be served.
        wind: Power that is fed in whatever is decided. For generation that can be turned down, use
            a `Renewable`.
        shed_limit: The most power that may go unserved. 0 forbids it.
        spill_limit: The most power that may be thrown away. 0 forbids it.
    """

    shed_cost: Profile | None = profile(None)
    spill_cost: Profile | None = profile(None)
    demand: Profile = profile(0.0)
    wind: Profile = profile(0.0)
    shed_limit: Profile = limit(np.inf)
    spill_limit: Profile = limit(np.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("shed", "spill"):
            most = getattr(self, f"{name}_limit")
            allowed = isinstance(most, Random) or np.any(np.asarray(raw(most)))
            if allowed and getattr(self, f"{name}_cost") is None:
                raise InputError(
                    f"Balance.{name}_cost: is missing; give it, or set {name}_limit to 0"
                )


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
            given = (getattr(balance, name) for balance in self.balances.values())
            parts = [
                0.0 if value is None else stage.scalar_at(f"{field}.{name}", value)
                for field, value in zip(fields, given, strict=True)
            ]
            values[name] = parts[0] if size is None else cp.hstack(parts)
        shed = stage.control("shed", lower=0, size=size)
        spill = stage.control("spill", lower=0, size=size)
        stage.cost(cp.multiply(values["shed_cost"], shed))
        stage.cost(cp.multiply(values["spill_cost"], spill))
        stage.report("demand", values["demand"], size=size)
        stage.report("wind", values["wind"], size=size)
        net = shed - spill - (values["demand"] - values["wind"])
        for place, (bus, balance) in enumerate(self.balances.items()):
            stage.inject(net if size is None else net[place], bus=bus)
            for name, power in (("shed_limit", shed), ("spill_limit", spill)):
                if is_set(balance, name):
                    most = stage.scalar_at(f"{fields[place]}.{name}", getattr(balance, name))
                    own, where = (power, "") if size is None else (power[place], f" at {bus}")
                    stage.require(own <= most, name=name + where)
