"""Vehicles in a run of several days, whose stays reach from one day into the next."""

import dataclasses
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.model import Model, compiled
from flexcvx.stage import Recorder
from flexcvx.units.vehicles import Vehicles, by_stay, on_horizon, under_way

ON_ARRIVAL = "charge on arrival"
WAITING = "waiting for energy"  # the unit that brings it about


def vehicles_of(model: Model) -> dict[str, Vehicles]:
    return {name: unit for name, unit in model.units.items() if isinstance(unit, Vehicles)}


def with_every_stay(model: Model, hours: float) -> Model:
    """`model` with a member for each stay in the next `hours`, so that every day has the same."""
    horizon = compiled(model).horizon
    whole = dataclasses.replace(horizon, stages=1, hours=hours)
    widened = {
        name: dataclasses.replace(unit, members=on_horizon(unit, f"units.{name}", whole).members)
        for name, unit in vehicles_of(model).items()
        if unit.members is None and unit.stays["arrival"].dtype.kind == "M"
    }
    if not widened:
        return model
    initial, labels = dict(model.initial or {}), compiled(model).problem.labels
    for name, unit in widened.items():
        if (state := f"{name}.energy") in initial:  # it was given for the first day's stays alone
            energy = by_stay(unit, "initial_energy", unit.members)
            energy.loc[labels[state]] = model.states[state]
            initial[state] = energy
    return dataclasses.replace(model, units={**model.units, **widened}, initial=initial)


def shortfalls(model: Model) -> list[str]:
    return [f"{name}.shortfall" for name in vehicles_of(model)]


def defer_shortfalls(arrays: dict[str, Floats], today: Model, tomorrow: Model) -> None:
    """Take out of a day's results what a vehicle lacks that stays on. It counts when it leaves."""
    own, hours = compiled(today), compiled(today).horizon.lengths[: len(arrays["cost"])].sum()
    for name, unit in vehicles_of(today).items():
        members = own.problem.labels.get(f"{name}.shortfall")
        if members is None or (later := vehicles_of(tomorrow).get(name)) is None:
            continue
        staying = under_way(unit, members, own.horizon, hours)
        staying &= under_way(later, members, compiled(tomorrow).horizon, 0)
        defer_shortfall(arrays, today, name, staying)


def defer_shortfall(arrays: dict[str, Floats], model: Model, fleet: str, staying: Any) -> None:
    name = f"{fleet}.shortfall"
    members, lacking = compiled(model).problem.labels[name], arrays[name]
    prices = by_stay(vehicles_of(model)[fleet], "shortfall_cost", members)
    early = lacking @ np.where(staying, prices, 0)
    lacking[..., staying] = 0
    for cost in arrays.keys() & {"cost", f"{fleet}.cost"}:
        arrays[cost] -= early


def impatience(model: Model) -> dict[str, Any]:
    """A unit that makes an hour's wait for energy as dear as leaving without it."""
    needs = []
    for name, unit in vehicles_of(model).items():
        if (stays := compiled(model).problem.labels.get(f"{name}.energy")) is not None:
            price, gain, start = (
                by_stay(unit, field, stays).to_numpy()
                for field in ("shortfall_cost", "charge_efficiency", "initial_energy")
            )
            full = start + gain * unit.stays.loc[stays, "energy"].to_numpy()
            needs.append((f"{name}.energy", stays, price, full))

    def waiting(stage: Recorder) -> None:
        for state, stays, price, full in needs:
            stage.cost(price @ cp.pos(full - stage.link(state, stays)))

    return {WAITING: waiting} if needs else {}
