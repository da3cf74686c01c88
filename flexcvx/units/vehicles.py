"""Electric vehicles, from a table of their stays at charge points."""

import copy
import dataclasses
import difflib
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx import checks, profiles, terms
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.notices import warn
from flexcvx.profiles import Fixed, Horizon
from flexcvx.stage import Stage, Unit
from flexcvx.units.fields import Checked, fixed, ruled
from flexcvx.units.stays import HOUR, RUSHED, checked_stays, counted, faults, is_rushed, numbers
from flexcvx.units.switching import BOTH_WAYS, check_exclusive, on_or_off, one_way, run_when


class _Plan(NamedTuple):
    """The stays on a horizon: by (stage, stay), and from `initial` on by stay."""

    charge_limit: Floats
    discharge_limit: Floats | None
    minimum_power: Floats | None
    required: Floats
    shortfall_rate: Floats
    initial: Floats
    lowest: Floats
    highest: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    discharge_cost: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Vehicles(Checked, Unit):
    """Electric vehicles, as a fleet with a member for each stay at a charge point.

    Power and energy are counted at the charge point. In a stage of h hours, a battery's energy
    rises by

        h * (charge_efficiency * charge - discharge / discharge_efficiency)

    What it lacks at departure is its `shortfall`. Limits shrink with the share of a step that the
    vehicle is away. A stay that is partly outside the horizon needs the share of its energy that is
    inside.

    Args:
        stays: A table with the columns arrival, departure, energy and perhaps power, as
            `read_stays` returns. A column with the name of another field gives that field for each
            stay.
        shortfall_cost: The cost of each unit of energy that is missing at departure.
        charge_limit: The most power that a vehicle can draw. Where the table gives a power too, the
            lower one holds.
        discharge_limit: The most power that a vehicle can feed back. By default it feeds back none.
        discharge_cost: The cost of each unit of energy fed back, such as wear.
        charge_efficiency: The share of the energy drawn that reaches the battery.
        discharge_efficiency: The share of the energy taken from the battery that is delivered.
        initial_energy: The energy in the battery on arrival.
        minimum_energy: The energy below which the battery is not discharged.
        capacity: The most energy that the battery can hold. By default, what it should hold at
            departure.
        minimum_power: The least power that a vehicle draws while its charger is `on`.
        exclusive: Whether charging while discharging is banned. That adds the on/off decision
            `charging`.
        bus: The bus that the charge points are connected to, in a model with several.
        members: The names of the stays to plan. By default, all that overlap the horizon.
    """

    stays: Any
    shortfall_cost: Fixed = fixed(low=0, nonzero=True)
    charge_limit: Fixed = fixed(np.inf, low=0, infinite=True)
    discharge_limit: Fixed = fixed(0.0, low=0)
    discharge_cost: Fixed = fixed(0.0)
    charge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    discharge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    initial_energy: Fixed = fixed(0.0, low=0)
    minimum_energy: Fixed = fixed(0.0, low=0)
    capacity: Fixed = fixed(np.inf, low=0, infinite=True)
    minimum_power: Fixed = fixed(0.0, low=0)
    exclusive: bool = False
    _plan: _Plan | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_exclusive(self)
        object.__setattr__(self, "stays", checked_stays("Vehicles.stays", self.stays))
        _warn_of_misspelt(self.stays, ["power", *(name for name, _, _ in ruled(self))])

    def build(self, stage: Stage) -> None:
        if (plan := self._plan) is None:
            return
        at = stage.at
        charge = stage.control("charge", lower=0, upper=at(plan.charge_limit))
        energy = stage.state("energy", initial=plan.initial, lower=plan.lowest, upper=plan.highest)
        shortfall = stage.control("shortfall", lower=0)
        gain = cp.multiply(plan.charge_efficiency, charge)
        stage.consume(charge)
        if plan.minimum_power is not None:
            limits = at(plan.minimum_power), at(plan.charge_limit)
            run_when(stage, on_or_off(stage, "on"), charge, *limits)
        if plan.discharge_limit is not None:
            discharge = stage.control("discharge", lower=0, upper=at(plan.discharge_limit))
            if self.exclusive:
                one_way(stage, charge, discharge, (at(plan.charge_limit), at(plan.discharge_limit)))
                stage.require(stage.hours * gain <= energy.end, name="exclusive")  # as in Storage
            gain -= cp.multiply(1 / plan.discharge_efficiency, discharge)
            stage.cost(cp.multiply(plan.discharge_cost, discharge))
            stage.inject(discharge)
            stage.warn_if_both(charge, discharge, reason=BOTH_WAYS)
        stage.require(energy.end == energy.start + stage.hours * gain, name="energy balance")
        made_up = energy.end + cp.multiply(plan.charge_efficiency, shortfall)
        stage.require(made_up >= at(plan.required), name="energy at departure")
        stage.cost(cp.multiply(at(plan.shortfall_rate), shortfall))


def on_horizon(unit: Vehicles, field: str, horizon: Horizon) -> Vehicles:
    """A copy of `unit` that knows its members and their stages, and so can be built."""
    stays, hours = unit.stays, horizon.lengths[:, None]
    edges = np.append(0, np.cumsum(hours)).round(9)[:, None]
    arrival, departure = (_hours_in(field, stays[end], horizon) for end in ("arrival", "departure"))
    rows = _members(unit, field, arrival, departure, edges[-1, 0])
    placed = copy.copy(unit)
    if not rows.size:
        return placed
    own = {name: values[rows] for name, values in _columns(unit, field).items()}
    stays, arrival, departure = stays.iloc[rows], arrival[rows], departure[rows]
    power = np.fmin(own["charge_limit"], np.asarray(stays.get("power", np.nan)))
    for name in stays.index[np.isinf(power)][:1]:
        raise InputError(
            f"{field}.charge_limit: is missing, and the table gives no power for the stay "
            f"{name!r}; give the charge points' power"
        )
    for row in np.flatnonzero(own["minimum_power"] > power)[:1]:
        raise InputError(
            f"{field}.minimum_power: is {own['minimum_power'][row]:g}, but the stay "
            f"{stays.index.tolist()[row]!r} can draw at most {power[row]:g}; correct one of them"
        )
    initial, gain = own["initial_energy"], own["charge_efficiency"] * stays["energy"].to_numpy()
    highest = np.where(np.isinf(own["capacity"]), initial + gain, own["capacity"])
    for row in np.flatnonzero(initial > highest)[:1]:
        raise InputError(
            f"{field}.initial_energy: the stay {stays.index.tolist()[row]!r} arrives with "
            f"{initial[row]:g}, but its capacity is {highest[row]:g}; correct one of them"
        )
    _warn_of_shortfall(field, stays, power, initial + gain > highest * (1 + 1e-9))

    passed = np.clip(edges, arrival, departure) - arrival
    present, due = np.diff(passed, axis=0) / hours, initial + gain * passed / (departure - arrival)
    is_last = (present > 0) & ~np.append(present[1:] > 0, np.zeros((1, len(rows)), bool), axis=0)
    plan = _Plan(
        charge_limit=present * power,
        discharge_limit=present * own["discharge_limit"] if own["discharge_limit"].any() else None,
        minimum_power=present * own["minimum_power"] if own["minimum_power"].any() else None,
        required=is_last * due[1:],
        shortfall_rate=own["shortfall_cost"] / hours,
        initial=np.minimum(due[0], highest),
        lowest=np.minimum(own["minimum_energy"], initial),
        highest=highest,
        charge_efficiency=own["charge_efficiency"],
        discharge_efficiency=own["discharge_efficiency"],
        discharge_cost=own["discharge_cost"],
    )
    vars(placed).update(members=stays.index, _plan=plan)
    return placed


def under_way(unit: Vehicles, names: pd.Index, horizon: Horizon, hour: float) -> np.ndarray:
    """Which of some stays have begun and not ended, so many hours into the horizon."""
    stays, hour = unit.stays.loc[names], round(hour, 9)
    arrival, departure = (_hours_in("", stays[end], horizon) for end in ("arrival", "departure"))
    return (arrival < hour) & (hour < departure)


def by_stay(unit: Vehicles, name: str, stays: Any) -> pd.Series:
    """One field, for the stays that are named."""
    return pd.Series(_columns(unit, "")[name], unit.stays.index).loc[stays]


def _hours_in(field: str, times: pd.Series, horizon: Horizon) -> Floats:
    """The hours from the horizon's start."""
    if times.dtype.kind != "M" or times.isna().all():
        return np.where(times.isna(), np.nan, times.to_numpy(float))
    if horizon.times is None:
        raise InputError(
            f"start: is missing, and {field}.stays has dates; give the time of the first stage, "
            f'as in "{times.min():%Y-%m-%d %H:00}"'
        )
    if (times.dt.tz is None) != (horizon.times.tz is None):
        raise InputError(
            f"{field}.stays: only one of its times and the model's start has a time zone; give "
            "both one, as read_stays does with timezone=, or neither"
        )
    return np.round(((times - horizon.times[0]) / HOUR).to_numpy(float), 9)


def _members(unit: Vehicles, field: str, arrival: Floats, departure: Floats, end: float) -> Floats:
    """The rows to plan, with a warning of any that may belong among them but cannot be."""
    stays, problems = unit.stays, faults(unit.stays)
    is_sound = (problems == "").to_numpy()
    if unit.members is not None:
        names = terms.labels(f"{field}.members", unit.members)
        rows = stays.index.get_indexer(names)
        for name in names[rows < 0][:1]:
            raise checks.unknown(f"{field}.members", "stay", name, map(str, stays.index))
        if not is_sound[rows].all():
            raise InputError(f"{field}.members: {counted(problems.iloc[rows])}; leave those out")
        return rows
    # A stay with one end unknown may be as long as the longest.
    reach = np.isnan(departure - arrival) * np.max((departure - arrival)[is_sound], initial=0)
    first = np.fmin(arrival, departure) - reach * np.isnan(arrival)
    last = np.fmax(arrival, departure) + reach * np.isnan(departure)
    is_near = ~(first >= end) & ~(last < 0)
    if (left_out := is_near & ~is_sound).any():
        warn(f"{field}.stays: left out of the horizon are {counted(problems[left_out])}")
    rows = np.flatnonzero(is_sound & (arrival < end) & (departure > 0))
    if not rows.size:
        span = f"; they run from {stays['arrival'].min()} to {stays['departure'].max()}"
        warn(f"{field}.stays: none overlaps the horizon{span * bool(is_sound.any())}; check start")
    return rows


def _columns(unit: Vehicles, field: str) -> dict[str, Floats]:
    """Each field for every row of the table, whose own column comes first."""
    stays, found = unit.stays, {}
    for name, value, rule in ruled(unit):
        row = profiles.per_member(f"{field}.{name}", value, stays.index)
        found[name] = np.broadcast_to(row, len(stays))
        if name in stays:
            column = numbers(key := f"{field}.stays.{name}", stays[name])
            checks.within(key, column[~np.isnan(column)], low=rule.low, high=rule.high)
            if rule.nonzero and np.any(column == 0):
                raise InputError(f"{key}: must be above 0")
            found[name] = np.where(np.isnan(column), found[name], column)
    return found


def _warn_of_misspelt(stays: pd.DataFrame, known: list[str]) -> None:
    for column in stays.columns.difference(known, sort=False):
        for name in difflib.get_close_matches(str(column).lower(), known, n=1, cutoff=0.9):
            if name not in stays:
                warn(f"Vehicles.stays: the column {column!r} is ignored; did you mean {name!r}?")


def _warn_of_shortfall(field: str, stays: pd.DataFrame, power: Floats, is_full: Floats) -> None:
    causes = [RUSHED, "more energy than its battery can take"]
    problems = pd.Series(np.select([is_rushed(stays, power), is_full], causes, ""), stays.index)
    if (problems != "").any():
        warn(f"{field}.stays: {counted(problems)}; the results show the rest as shortfall")
