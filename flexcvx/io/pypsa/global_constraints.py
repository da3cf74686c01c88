"""Limits on a sum over the whole horizon, such as a cap on emissions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats
from flexcvx.io.pypsa.attribute import product, row
from flexcvx.io.pypsa.components import Reading
from flexcvx.io.pypsa.dispatch import Total
from flexcvx.io.pypsa.storage import Storing
from flexcvx.stage import Recorder, Stage, Unit

_ON_OPERATION = ("primary_energy", "operational_limit")
_ON_EXPANSION = (
    "tech_capacity_expansion_limit",
    "transmission_expansion_cost_limit",
    "transmission_volume_expansion_limit",
)


@dataclass(frozen=True, kw_only=True)
class GlobalConstraints(Unit):
    """Each total counts generation in every snapshot, and at the end what storage has given up."""

    names: pd.Index
    total: Total
    generators: pd.Index
    rates: list[Floats]  # for each total, by (snapshot, generator)
    stored: dict[str, tuple[pd.Index, Floats, Floats]]  # by state: members, rates, initial levels

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        total = self.total.state(stage, "total", np.arange(len(self.names)), self.names)
        added: Any = 0
        if len(self.generators):
            power = stage.link("Generator.p", self.generators)
            added = cp.hstack([row(stage, rates) @ power for rates in self.rates])
        if self.stored and stage.is_last:
            for state, (members, rates, initial) in self.stored.items():
                added += rates @ (initial - stage.link(state, members))
        stage.require(total.end == total.start + added, name="total")


def read_global_constraints(reading: Reading, units: Mapping[str, Any]) -> dict[str, Unit]:
    table, generators = reading["GlobalConstraint"], reading["Generator"]
    table.keep(table.names[~np.isin(table.text("type"), _ON_EXPANSION)])  # nothing is extendable
    kinds, senses = table.text("type"), table.text("sense")
    keys, constant = table.text("carrier_attribute"), table.number("constant", infinite=True)
    reason = f"only {' and '.join(_ON_OPERATION)} come over; remove it, and add a unit in its place"
    table.refuse("type", ~np.isin(kinds, _ON_OPERATION), reason)
    table.refuse("sense", ~np.isin(senses, ("<=", ">=", "==", "=")), "must be <=, >= or ==")
    is_primary, carriers = kinds == "primary_energy", reading["Carrier"]
    unknown = is_primary & ~np.isin(keys, carriers.columns)
    table.refuse("carrier_attribute", unknown, "is no column of network.carriers; name one")
    if not len(table) or unknown.any():
        return {}
    by_carrier = [
        pd.Series(carriers.number(key, gaps=True), carriers.names) if primary else {key: 1.0}
        for key, primary in zip(keys, is_primary, strict=True)
    ]

    def factors(own: np.ndarray) -> Floats:
        """By (constraint, component), for components of these carriers."""
        found = np.array([[known.get(name, 0.0) for name in own] for known in by_carrier], float)
        for key in keys[np.isnan(found).any(axis=1)]:
            gaps = carriers.names.isin(own) & np.isnan(carriers.number(key, gaps=True))
            carriers.refuse(key, gaps, "is NaN; fill in a number")
        return found

    generating, weights = factors(generators.text("carrier")), reading.weights("generators")
    rates = weights * generating[:, None]
    if (burning := generating[is_primary].any(axis=0)).any():
        efficiency = generators.series("efficiency", needed=burning)
        generators.refuse("efficiency", burning & (efficiency == 0), "divides its fuel; raise it")
        rates[is_primary] /= np.where(efficiency == 0, 1, efficiency)
    stored, has_storage = {}, np.zeros(len(table), bool)
    for kind, unit in units.items():
        if isinstance(unit, Storing):
            own = reading[kind]
            named = own.carriers(unit.places) if kind == "Store" else own.text("carrier")
            if (depleted := factors(named) * ~unit.level.cyclic).any():
                stored[f"{kind}.{unit.level.name}"] = unit.members, depleted, unit.level.initial
                has_storage |= depleted.any(axis=1)
    low, high = np.zeros((2, len(weights), len(table)))
    if len(generators):
        limits = units["Generator"].dispatch.limits
        ends = product(rates, limits.low), product(rates, limits.high)
        low, high = np.minimum(*ends).sum(axis=2).T, np.maximum(*ends).sum(axis=2).T
    low[-1, has_storage], high[-1, has_storage] = -np.inf, np.inf
    counts = generating.any(axis=1) | has_storage  # PyPSA drops a constraint on nothing
    if not counts.any():
        return {}
    least = np.where(senses == "<=", -np.inf, constant)
    most = np.where(senses == ">=", np.inf, constant)
    unit = GlobalConstraints(
        names=table.names[counts],
        total=Total(least[counts], most[counts], low[:, counts], high[:, counts]),
        generators=generators.names,
        rates=list(rates[counts]),
        stored={name: (own, rates[counts], start) for name, (own, rates, start) in stored.items()},
    )
    return {"GlobalConstraint": unit}
