"""Storage units and stores."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx import notices
from flexcvx.checks import Floats, Ints
from flexcvx.io.pypsa.attribute import Attribute, product, row, some
from flexcvx.io.pypsa.components import Components, Reading
from flexcvx.io.pypsa.dispatch import Costs, Fleet, Limits
from flexcvx.stage import Stage

_BOTH = "as in PyPSA, wasting energy so pays, or costs nothing; raise its marginal_cost"


@dataclass(frozen=True)
class Level:
    """What is stored. A cyclic member starts from a level that is decided before the horizon."""

    name: str
    limits: Limits
    initial: Floats
    cyclic: np.ndarray
    kept: Floats  # the share of the level that outlasts each snapshot
    hours: Floats
    cost: Floats

    @classmethod
    def read(
        cls, table: Components, name: str, limits: Limits, cyclic: str, hours: Floats
    ) -> "Level":
        loss = table.series("standing_loss")
        table.refuse("standing_loss", loss > 1, "is above 1; give the share lost in an hour")
        initial, is_cyclic = table.number(f"{name}_initial"), table.flag(cyclic)
        if len(ignored := table.names[is_cyclic & (initial != 0)]):
            more = f" and {len(ignored) - 1} more" * (len(ignored) > 1)
            notices.warn(
                f"{table.kind}.{name}_initial of {ignored[0]!r}{more}: has no effect, as in PyPSA, "
                f"since {cyclic} is True; make that False to start from this level"
            )
        return cls(
            name,
            limits,
            initial,
            is_cyclic,
            (1 - np.minimum(loss, 1)) ** hours,
            hours,
            table.series("marginal_cost_storage"),
        )

    def build(
        self, stage: Stage, members: pd.Index, gain: cp.Expression, least: Floats, most: Floats
    ) -> None:
        """Declare the level, whose `gain` per hour lies between `least` and `most`."""
        level = stage.state(self.name, initial=self.initial, **self.limits.bounds(stage))
        self.limits.require_random(stage, level.end, self.name)
        stage.cost(cp.multiply(row(stage, self.cost), level.end))
        carried, opening = self.kept.copy(), np.zeros_like(self.kept)
        carried[0], opening[0] = ~self.cyclic, self.kept[0]  # an initial level loses nothing
        left = cp.multiply(row(stage, carried), level.start)
        if (cyclic := np.flatnonzero(self.cyclic)).size:
            start = stage.control(
                "cyclic_level",
                lower=self.limits.low[-1, cyclic],
                upper=self.limits.high[-1, cyclic],
                size=some(members, cyclic, "cyclic"),
                timing="once",
            )
            spread = start[np.maximum(np.cumsum(self.cyclic) - 1, 0)]
            left += cp.multiply(row(stage, opening * self.cyclic), spread)
            if stage.is_last:
                stage.require(level.end[cyclic] == start, name="return to the cyclic level")
            else:  # these follow from the return, but spare a policy from learning them
                for sign, rates in ((1, most), (-1, least)):
                    share, gained = (row(stage, own)[cyclic] for own in self._at_the_end(rates))
                    missing = start - cp.multiply(share, level.end[cyclic])
                    stage.require(sign * missing <= sign * gained, name="reach of the cyclic level")
        stage.require(level.end == left + gain, name="energy balance")

    def _at_the_end(self, rates: Floats) -> tuple[Floats, Floats]:
        """What the end sees of each stage's level, and of gaining at `rates` after that stage."""
        share, gained = np.ones_like(self.kept), np.zeros_like(self.kept)
        for stage in reversed(range(1, len(share))):
            share[stage - 1] = share[stage] * self.kept[stage]
            gained[stage - 1] = gained[stage] + product(
                share[stage] * self.hours[stage], rates[stage]
            )
        return share, gained


@dataclass(frozen=True, kw_only=True)
class Storing(Fleet):
    places: Ints
    sign: Floats
    costs: Costs
    level: Level


@dataclass(frozen=True, kw_only=True)
class Stores(Storing):
    power: Limits

    @classmethod
    def read(cls, reading: Reading, buses: pd.Index) -> "Stores":
        table = reading["Store"]
        fixed = table.attribute("p_set", gaps=True)
        free = Attribute.certain(np.full(fixed.low.shape, np.inf))
        limits, hours = Limits.read(table, "e"), reading.weights("stores")
        return cls(
            members=table.names,
            buses=buses,
            places=table.places("bus", buses),
            sign=table.number("sign"),
            costs=Costs.read(table),
            level=Level.read(table, "e", limits, "e_cyclic", hours),
            power=Limits(free.times(-1), free, fixed),
        )

    def build(self, stage: Stage) -> None:
        power = self.power.control(stage, "p")
        self.costs.add(stage, power)
        self.inject(stage, cp.multiply(self.sign, power), self.places)
        gain = -stage.at(self.level.hours) * power
        self.level.build(stage, self.members, gain, -self.power.high, -self.power.low)


@dataclass(frozen=True, kw_only=True)
class StorageUnits(Storing):
    dispatch: Limits
    store: Limits
    p_set: Floats
    stored: Floats  # energy for each unit of p_store
    drawn: Floats  # and of p_dispatch
    inflow: Attribute
    spill_cost: Floats

    @classmethod
    def read(cls, reading: Reading, buses: pd.Index) -> "StorageUnits":
        table, hours = reading["StorageUnit"], reading.weights("stores")
        stored, efficiency = table.series("efficiency_store"), table.series("efficiency_dispatch")
        table.refuse("efficiency_store", stored < 0, "is negative; make it at least 0")
        table.refuse("efficiency_dispatch", efficiency <= 0, "must be above 0; raise it")
        capacity = product(*(table.number(name, infinite=True) for name in ("max_hours", "p_nom")))
        limits = Limits.up_to(
            Attribute.certain(np.tile(capacity, (len(hours), 1))),
            table.attribute("state_of_charge_set", gaps=True),
        )
        return cls(
            members=table.names,
            buses=buses,
            places=table.places("bus", buses),
            sign=table.number("sign"),
            costs=Costs.read(table),
            level=Level.read(table, "state_of_charge", limits, "cyclic_state_of_charge", hours),
            dispatch=Limits.up_to(
                table.per_unit("p_max_pu", "p_nom"), table.attribute("p_dispatch_set", gaps=True)
            ),
            store=Limits.up_to(
                table.per_unit("p_min_pu", "p_nom").times(-1),
                table.attribute("p_store_set", gaps=True),
            ),
            p_set=table.series("p_set", gaps=True),
            stored=stored,
            drawn=1 / np.where(efficiency > 0, efficiency, 1),
            inflow=table.attribute("inflow"),
            spill_cost=table.series("spill_cost"),
        )

    def build(self, stage: Stage) -> None:
        dispatch = self.dispatch.control(stage, "p_dispatch")
        store, inflow = self.store.control(stage, "p_store"), self.inflow.at(stage)
        spill, net = stage.control("spill", lower=0, upper=cp.pos(inflow)), dispatch - store
        stage.report("p", net)
        stage.warn_if_both(store, dispatch, reason=_BOTH)
        self.inject(stage, cp.multiply(self.sign, net), self.places)
        self.costs.add(stage, dispatch)
        stage.cost(cp.multiply(row(stage, self.spill_cost), spill))
        if (fixed := np.flatnonzero(~np.isnan(self.p_set).all(axis=0))).size:
            for sign in (1, -1):
                most = row(stage, np.where(np.isnan(self.p_set), np.inf, sign * self.p_set))
                stage.require(sign * net[fixed] <= most[fixed], name="p_set")
        hours = self.level.hours
        gain = cp.multiply(row(stage, hours * self.stored), store)
        gain -= cp.multiply(row(stage, hours * self.drawn), dispatch)
        gain += stage.at(hours) * inflow - stage.at(hours) * spill
        least = product(self.stored, self.store.low) - self.drawn * self.dispatch.high
        most = product(self.stored, self.store.high) - self.drawn * self.dispatch.low
        least, most = least + np.minimum(self.inflow.low, 0), most + self.inflow.high
        self.level.build(stage, self.members, gain, least, most)
