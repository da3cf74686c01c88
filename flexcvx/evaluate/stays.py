"""Vehicles in a run of several days, whose stays reach from one day into the next."""

import dataclasses

import numpy as np

from flexcvx.checks import Floats
from flexcvx.model import Model, compiled
from flexcvx.units.vehicles import Vehicles, by_stay, on_horizon, under_way


def with_every_stay(model: Model, hours: float) -> Model:
    """`model` with a member for each stay in the next `hours`, so that every day has the same."""
    horizon = compiled(model).horizon
    whole = dataclasses.replace(horizon, stages=1, hours=hours)
    widened = {
        name: dataclasses.replace(unit, members=on_horizon(unit, f"units.{name}", whole).members)
        for name, unit in _vehicles(model).items()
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
    return [f"{name}.shortfall" for name in _vehicles(model)]


def defer_shortfalls(arrays: dict[str, Floats], today: Model, tomorrow: Model) -> None:
    """Take out of a day's results what a vehicle lacks that stays on. It counts when it leaves."""
    own, hours = compiled(today), compiled(today).horizon.lengths[: len(arrays["cost"])].sum()
    for name, unit in _vehicles(today).items():
        members = own.problem.labels.get(f"{name}.shortfall")
        if members is None or (later := _vehicles(tomorrow).get(name)) is None:
            continue
        staying = under_way(unit, members, own.horizon, hours)
        staying &= under_way(later, members, compiled(tomorrow).horizon, 0)
        lacking = arrays[f"{name}.shortfall"]
        early = lacking @ np.where(staying, by_stay(unit, "shortfall_cost", members), 0)
        lacking[..., staying] = 0
        for cost in arrays.keys() & {"cost", f"{name}.cost"}:
            arrays[cost] -= early


def _vehicles(model: Model) -> dict[str, Vehicles]:
    return {name: unit for name, unit in model.units.items() if isinstance(unit, Vehicles)}
