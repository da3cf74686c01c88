"""Checking a model's fields, and compiling them into one problem."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.compiler import Part, Problem, compile_problem, declare
from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.model.cyclic_checks import check_repeating, is_cyclic
from flexcvx.model.description import inventory, labels
from flexcvx.model.observations import warn_if_unread
from flexcvx.model.portfolio import Portfolio
from flexcvx.profiles import Horizon, stage_starts, step_lengths
from flexcvx.results.sense import MAX, SENSES
from flexcvx.risk import per_stage
from flexcvx.stage import Unit, fleet
from flexcvx.uncertainty import Uncertainty
from flexcvx.uncertainty.processes import Certain, cycle_of, graph_of, needless, warn_of_other_steps
from flexcvx.units import Balance, Buses, Function, Grid, Line, Terminal
from flexcvx.units.fields import BuiltIn, check_feasible, check_fixed, check_outcomes
from flexcvx.units.learnt_value import LearntValue
from flexcvx.units.vehicles import Vehicles, on_horizon

MAX_STAGES = 10_000
MAX_MEMBER_STAGES = 10_000_000
_RESERVED = ("balance", "lines", "terminal", "outcome")


def compose(model: Portfolio) -> tuple[Horizon, tuple[Part, ...], Problem]:
    stages = checks.count("stages", model.stages, high=MAX_STAGES)
    hours = step_lengths(model.step_hours, stages)
    discount = checks.positive("discount", model.discount, high=1)
    per_stage(model.risk, stages)
    named = labels(model)
    if not isinstance(model.sense, str) or model.sense not in SENSES:
        raise InputError(f"sense: is {model.sense!r:.60}; write 'min' for cost or 'max' for profit")
    uncertainty = Certain() if model.uncertainty is None else model.uncertainty
    _expect(
        "uncertainty", uncertainty, Uncertainty, "an Independent, a Markov, a Tree or a Product"
    )
    initial = {} if model.initial is None else model.initial
    _expect("initial", initial, Mapping, "values by state name")
    units = _all_units(model)
    graph = (cycle_of if is_cyclic(model, discount) else graph_of)(uncertainty, stages)
    times = _times(model.start, np.full(stages, hours))
    buses = tuple(sorted(model.buses or ()))
    horizon = Horizon(stages, hours, times, graph.names, buses, dict(uncertainty.vectors))

    parts = []
    for name, unit in units.items():
        field, prefix = (f"units.{name}", f"{name}.") if name in model.units else (name, "")
        if isinstance(unit, Vehicles):
            unit = on_horizon(unit, field, horizon)
        _check_size(field, unit, stages)
        if isinstance(unit, BuiltIn):
            check_fixed(unit, field, horizon)
            check_outcomes(unit, field, horizon, graph)
        if not any(str(state).startswith(f"{name}.") for state in initial):
            check_feasible(unit, field, horizon)
        parts.append(declare(name, field, unit, horizon, graph, prefix=prefix))
    if "balance" not in units:
        _refuse_injections(parts)
    if graph.is_cyclic:
        check_repeating(units, parts)
    _warn_of_unused(uncertainty, parts)
    warn_of_other_steps(uncertainty, hours)
    if model.terminal is not None:
        if not callable(model.terminal) and not isinstance(model.terminal, LearntValue):
            _expect("terminal", model.terminal, Mapping, "a function, or values by state name")
        states = {name: state.labels for part in parts for name, state in part.states.items()}
        end = Terminal(
            cost=model.terminal, states=states, discount=discount, quantities=graph.names
        )
        parts.append(
            declare("terminal", "terminal", end, horizon, graph, prefix="", last_only=True)
        )
    problem = compile_problem(parts, horizon, graph, discount=discount, initial=initial)
    warn_if_unread(problem, "initial", initial)
    description = named | {"portfolio": inventory(model, units, horizon)}
    for name in model.units if model.sense == MAX.name else ():
        if f"{name}.{MAX.noun}" in problem.labels:
            raise InputError(
                f"units.{name}: the name {MAX.noun!r} is taken, since the model maximises and "
                "reports each unit's; choose another"
            )
    return replace(horizon, description=description, sense=model.sense), tuple(parts), problem


def _all_units(model: Portfolio) -> dict[str, Unit]:
    """The user's units in name order, so that no result depends on the order given."""
    given: Any = model.units
    if isinstance(given, Mapping):
        given = {name: _as_unit(unit) for name, unit in given.items()}
    units = _named("units", given, Unit, "a Unit, such as Storage(...), or a function of the stage")
    for name in units:
        if "." in name or "/" in name or name in _RESERVED:
            raise InputError(
                f"units: the name {name!r} cannot be used; choose one without '.' or '/' "
                f"that is none of {', '.join(_RESERVED)}"
            )
    if model.balance is not None and model.buses:
        raise InputError("balance: a model with buses has a balance at each; remove this one")
    buses = _named("buses", model.buses or {}, Balance, "a Balance")
    if model.balance is not None:
        _expect("balance", model.balance, Balance, "a Balance")
    if model.balance is not None or buses:
        balances: Any = buses if buses else {None: model.balance}
        units["balance"] = Buses(balances=balances)
    if model.lines:
        lines = _named("lines", model.lines, Line, "a Line")
        units["lines"] = Grid(lines=lines, buses=tuple(buses))
    if not units:
        raise InputError("units: the model is empty; give it a unit or a balance")
    return units


def _as_unit(given: Any) -> Any:
    is_function = callable(given) and not isinstance(given, Unit | type)
    return Function(function=given) if is_function else given


def _check_size(field: str, unit: Unit, stages: int) -> None:
    members = fleet(unit, field)
    if members is not None and len(members) * stages > MAX_MEMBER_STAGES:
        raise InputError(
            f"{field}.members: {len(members):,} members over {stages:,} stages are more than "
            f"{MAX_MEMBER_STAGES:,} in all; merge members that are alike"
        )


def _expect(field: str, value: object, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{field}: expected {wanted}, but got {value!r:.80}")


def _named(field: str, items: Any, kind: type, wanted: str) -> dict[str, Any]:
    _expect(field, items, Mapping, f"a dictionary from each name to {wanted}")
    for name, item in items.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{field}: the name {name!r} must be text that is not empty")
        _expect(f"{field}.{name}", item, kind, wanted)
    return dict(sorted(items.items()))


def _refuse_injections(parts: Iterable[Part]) -> None:
    for part in parts:
        if any(block and block.declaration.injections for block in part.blocks):
            raise InputError(
                f"balance: is missing, but {part.field} injects or consumes power; "
                "give one, with shed_cost and spill_cost"
            )


def _warn_of_unused(uncertainty: Uncertainty, parts: Iterable[Part]) -> None:
    blocks = {block for part in parts for block in part.blocks if block}
    inputs = (given for block in blocks for given in block.declaration.inputs)
    names = uncertainty.names
    if unused := needless(uncertainty, {names[at] for given in inputs for at in given.quantities}):
        warnings.warn(
            f"uncertainty.values.{unused[0]}: no profile uses it; write Random({unused[0]!r}) "
            "where it applies, or remove it",
            FlexcvxWarning,
            stacklevel=5,
        )


def _times(start: Any, lengths: checks.Floats) -> pd.DatetimeIndex | None:
    if start is None:
        return None
    try:
        iso = isinstance(start, str)
        first = pd.to_datetime(start, format="ISO8601") if iso else pd.Timestamp(start)
    except pd.errors.OutOfBoundsDatetime:
        first = pd.Timestamp.max
    except (ValueError, TypeError):
        first = pd.NaT
    if first is pd.NaT or isinstance(start, int | float):
        raise InputError(f"start: cannot read {start!r:.60} as a time; write 2030-01-31 06:00")
    if not 1700 < first.year <= first.year + lengths.sum() / 8760 < 2250:
        raise InputError("start: the horizon must lie between the years 1700 and 2250; move it")
    return stage_starts(first, lengths)
