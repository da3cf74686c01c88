"""Generators, loads, links and processes."""

import re
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.io.pypsa.attribute import Attribute, product, row, some
from flexcvx.io.pypsa.components import Components, Reading
from flexcvx.io.pypsa.dispatch import Dispatch, Fleet, Total
from flexcvx.stage import Recorder, Stage


@dataclass(frozen=True, kw_only=True)
class Generators(Fleet):
    places: Ints
    sign: Floats
    dispatch: Dispatch
    weights: Floats
    energy: Total

    @classmethod
    def read(cls, reading: Reading, buses: pd.Index) -> "Generators":
        table, weights = reading["Generator"], reading.weights("generators")
        dispatch = Dispatch.read(table, "p")
        least, most = (table.number(f"e_sum_{end}", infinite=True) for end in ("min", "max"))
        low, high = (product(weights, end) for end in (dispatch.limits.low, dispatch.limits.high))
        return cls(
            members=table.names,
            buses=buses,
            places=table.places("bus", buses),
            sign=table.number("sign"),
            dispatch=dispatch,
            weights=weights,
            energy=Total(least, most, low, high),
        )

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        power = self.dispatch.control(stage, self.members)
        stage.declaration.may_be_spilled = "p"  # a generator may have to run
        self.inject(stage, cp.multiply(self.sign, power), self.places)
        limited = np.flatnonzero(np.isfinite(self.energy.least) | np.isfinite(self.energy.most))
        if limited.size:
            total = self.energy.state(
                stage, "e_sum", limited, some(self.members, limited, "summed")
            )
            made = stage.at(self.weights) * power[limited]
            stage.require(total.end == total.start + made, name="e_sum")


@dataclass(frozen=True, kw_only=True)
class Loads(Fleet):
    """At the buses `shedding`, it also keeps what is shed within the load."""

    places: Ints
    sign: Floats
    p_set: Attribute
    shedding: Ints

    @classmethod
    def read(cls, reading: Reading, buses: pd.Index, shedding: Ints) -> "Loads":
        table = reading["Load"]
        return cls(
            members=table.names,
            buses=buses,
            places=table.places("bus", buses),
            sign=table.number("sign"),
            p_set=table.attribute("p_set"),
            shedding=shedding,
        )

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        stage.report("p", self.p_set.at(stage))
        injected = self.p_set.times(self.sign)
        known, drawn = row(stage, injected.known), injected.drawn(stage)
        demands = {}
        for place in np.unique(self.places):
            here = np.flatnonzero(self.places == place)
            power = cp.hstack([known[here], *(drawn[at] for at in here.tolist() if at in drawn)])
            stage.inject(power, bus=self.buses[place])
            demands[place] = cp.pos(-cp.sum(power))
        if self.shedding.size:
            in_order = self.buses.sort_values()  # as the model has them
            shed = stage.link("shed", in_order)[in_order.get_indexer(self.buses)]
            for place in self.shedding:
                name = f"shedding at most the load at {self.buses[place]}"
                stage.require(shed[place] <= demands[place], name=name)


@dataclass(frozen=True, kw_only=True)
class Links(Fleet):
    """Links or processes. Each port has its buses, and what they receive for each unit of `p`."""

    dispatch: Dispatch
    ports: dict[str, tuple[Ints, Attribute]]

    @classmethod
    def read(cls, table: Components, buses: pd.Index) -> "Links":
        ports, dispatch = {}, Dispatch.read(table, "p0")
        for port in (name[3:] for name in table.columns if re.fullmatch(r"bus\d+", name)):
            places = table.places(f"bus{port}", buses, optional=int(port) > 1)
            if table.kind == "Process":
                rate = table.attribute(f"rate{port}", needed=places >= 0)
            elif port == "0":
                rate = Attribute.certain(np.full(dispatch.rise.shape, -1.0))
            else:
                rate = table.attribute(
                    f"efficiency{port if port != '1' else ''}", needed=places >= 0
                )
            ports[port] = places, rate
        return cls(members=table.names, buses=buses, dispatch=dispatch, ports=ports)

    def build(self, stage: Stage) -> None:
        power = self.dispatch.control(stage, self.members)
        for port, (places, rate) in self.ports.items():
            received = cp.multiply(rate.at(stage), power)
            self.inject(stage, received, places)
            stage.report(f"p{port}", -received)
