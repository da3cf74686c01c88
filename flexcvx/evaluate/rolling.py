"""A run over several days, each from the states that the one before left."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.compiler.assemble import state_value
from flexcvx.deciding.simulation import Recording, locate
from flexcvx.errors import InputError, SolveError
from flexcvx.evaluate.options import training_options
from flexcvx.evaluate.schedule import schedule
from flexcvx.evaluate.stays import defer_shortfalls, shortfalls
from flexcvx.evaluate.trials import trained
from flexcvx.model import Model, Policy, compiled
from flexcvx.model.identity import difference
from flexcvx.model.observations import named_state, state_vector
from flexcvx.model.policy import future_costs
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import one_thread
from flexcvx.results import Layout
from flexcvx.terms import shaped
from flexcvx.uncertainty.processes import continued

_TERMINAL = "terminal.cost"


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
    if not isinstance(retrain, bool | np.bool_):
        raise InputError(f"retrain: expected true or false, but got {retrain!r:.80}")
    lengths = [len(values) for values in days.observed]
    horizon = dataclasses.replace(
        compiled(first).horizon, stages=sum(lengths), hours=days.hours, times=days.times
    )
    layout = Layout(
        compiled(days.models[-1]).problem, horizon, keep
    )  # its terminal cost is the run's

    arrays, notes, statuses = layout.empty(1), dict[str, str](), []
    arrays.get(_TERMINAL, np.zeros(0))[:] = 0
    state, policy, done = first.states, None, 0
    for day, (model, values) in enumerate(zip(days.models, days.observed, strict=True)):
        try:
            if retrain or policy is None or not _alike(model, days.models[day - 1]):
                today = _continuing(model, state, days.observed[day - 1][-1]) if day else model
                policy = trained(today, risk, options)
            recording, state = _operate(policy, state, values, list(layout.labels))
        except SolveError as error:
            raise type(error)(f"day {day}: {error}") from None
        if _TERMINAL in recording.arrays and day < len(lengths) - 1:
            # It stood in for the days that now follow, which pay their own way.
            recording.arrays["cost"] -= recording.arrays[_TERMINAL]
            recording.arrays[_TERMINAL][:] = 0
        if day < len(lengths) - 1:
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
    own, futures = compiled(policy.model), future_costs(policy)
    problem, known = futures.problem, own.layout().labels
    layout = own.layout(
        [name for name in (*kept, _TERMINAL, *shortfalls(policy.model)) if name in known]
    )
    recording, start = Recording(problem, layout, values[None]), state_vector(own.problem, 0, state)
    with one_thread():  # the look-ahead is tried out too, so that the day ends in no dead end
        states = recording.follow(
            futures.rule(), locate(problem, values[None]), problem.state_for_solver(0, start[0])
        )
    end = problem.prelude.place(len(values) - 1) + 1  # before any decisions for a next cycle
    left = named_state(own.problem, end, problem.state_for_user(end, states[end][0]))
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
