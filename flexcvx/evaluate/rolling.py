"""A run over several days, each from the states that the one before left."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.compiler.assemble import state_value
from flexcvx.deciding.simulation import Recording
from flexcvx.errors import InputError, SolveError, located
from flexcvx.evaluate.one_day import TERMINAL, drop_terminal_cost, operate
from flexcvx.evaluate.options import training_options
from flexcvx.evaluate.rolling_days import schedule
from flexcvx.evaluate.stays import defer_shortfalls, shortfalls
from flexcvx.evaluate.trials import trained
from flexcvx.model import Model, Policy, compiled
from flexcvx.model.identity import difference
from flexcvx.model.observations import state_vector
from flexcvx.model.portfolio import Risk
from flexcvx.results import Layout
from flexcvx.terms import shaped
from flexcvx.uncertainty.processes import continued


def rolling_horizon(
    models: Model | Sequence[Model],
    observed: Any,
    *,
    risk: Risk | None = None,
    stages: int | None = None,
    reset: Mapping[str, Any] | None = None,
    retrain: bool = True,
    train: Mapping[str, Any] | None = None,
    keep: str | Iterable[str] | None = None,
) -> xr.Dataset:
    """Operate day after day on the `observed` values, carrying every state across.

    Args:
        models: One model, or one for each day.
        observed: Consecutive whole days, a series, or values by name. For a model without
            uncertainty, it is the number of days.
        risk: The measure to train under; by default the model's.
        stages: How many stages of each day are carried out. The rest is look-ahead.
        reset: The values that some states start each later day with, by name.
        retrain: If false, a day whose data are the day before's keeps its policy.
        train: Options for `Model.train`.
        keep: The variables to record, with `*` as a wildcard.
    """
    days = schedule(models, observed, stages)
    first, options = days.models[0], training_options(train, upper_bound="none")
    resets = _resets(reset, first)
    checks.flag("retrain", retrain)
    lengths = [len(values) for values in days.observed]
    horizon = dataclasses.replace(
        compiled(first).horizon, stages=sum(lengths), hours=days.hours, times=days.times
    )
    last = compiled(days.models[-1])  # whose terminal cost is the run's
    layout = Layout(last.problem, horizon, keep)

    arrays, notes, statuses = layout.empty(1), dict[str, str](), []
    arrays.get(TERMINAL, np.zeros(0))[:] = 0
    state, policy, done = first.states, None, 0
    for day, (model, values) in enumerate(zip(days.models, days.observed, strict=True)):
        with located(f"day {day}", SolveError):
            if retrain or policy is None or not _alike(model, days.models[day - 1]):
                today = _continuing(model, state, days.observed[day - 1][-1]) if day else model
                policy = trained(today, risk, options)
            recording, state = _operate(policy, state, values, list(layout.labels))
        if day < len(lengths) - 1:
            drop_terminal_cost(recording.arrays)
            defer_shortfalls(recording.arrays, model, days.models[day + 1])
        for name in arrays.keys() & recording.arrays.keys():
            arrays[name][done : done + len(values)] = recording.arrays[name]
        notes = {key: f"day {day}: {note}" for key, note in recording.notes.items()} | notes
        state, done = state | resets, done + len(values)
        statuses.append(policy.status)
    attrs = {"method": "rolling_horizon", "risk": compiled(first).describe(risk)}
    result = layout.dataset(arrays, np.ones(1), notes.values(), attrs)
    return result.assign_coords(
        window=("stage", np.repeat(np.arange(len(lengths)), lengths)),
        status=("stage", np.repeat(statuses, lengths)),
    )


def _continuing(model: Model, state: Mapping[str, Any], last: Floats) -> Model:
    """A later day's model, from the states and the observation that the day before ended with."""
    process = model.uncertainty
    if process is not None:
        process = continued(process, dict(zip(process.names, last.tolist(), strict=True)))
    return dataclasses.replace(model, initial=state, uncertainty=process)


def _operate(
    policy: Policy, state: Mapping[str, Any], values: Floats, kept: Sequence[str]
) -> tuple[Recording, dict[str, Any]]:
    """One day's results, and the declared states that it leaves."""
    own = compiled(policy.model)
    layout = own.layout(own.known([*kept, TERMINAL, *shortfalls(policy.model)]))
    recording, left = operate(policy, layout, values, state_vector(own.problem, 0, state)[0])
    return recording, {name: left[name] for name in state}


def _resets(reset: Mapping[str, Any] | None, model: Model) -> dict[str, Floats]:
    if reset is not None and not isinstance(reset, Mapping):
        raise InputError("reset: give values by state name, as in {'cars.energy': 0}")
    labels = {slot.name: slot.labels for slot in compiled(model).problem.readouts[0].slots}
    found = {}
    for name, value in (reset or {}).items():
        if name not in labels:
            raise checks.unknown("reset", "state", name, labels)
        found[name] = shaped(state_value(f"reset.{name}", value, labels[name]), labels[name])
    return found


def _alike(model: Model, other: Model) -> bool:
    """Whether two days' models differ in nothing but their start and their initial state."""
    own, theirs = compiled(model), compiled(other)
    return own.measures(None) == theirs.measures(None) and not difference(
        own.identity, theirs.identity
    )
