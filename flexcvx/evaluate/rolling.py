"""A run over several days, each from the states that the one before left."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.compiler.assemble import state_value
from flexcvx.compiler.fingerprint import fingerprint
from flexcvx.errors import InputError, SolveError
from flexcvx.evaluate.options import training_options
from flexcvx.evaluate.schedule import schedule
from flexcvx.evaluate.tracks import Track
from flexcvx.evaluate.trials import trained
from flexcvx.model import Model, Policy
from flexcvx.model.model import Risk
from flexcvx.model.observations import named_state, state_vector
from flexcvx.parallel import one_thread
from flexcvx.results import Layout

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

    `models` is one model, or one per day. `observed` is consecutive whole days, a series, or
    values by name; for a model without uncertainty, it is the number of days. Only the first
    `stages` of each day's model are carried out, and the rest is look-ahead. `reset` gives states
    the value that they start each later day with. Unless `retrain`, a day whose data are the day
    before's keeps its policy. `train` holds options for `Model.train`.
    """
    days = schedule(models, observed, stages)
    first, options = days.models[0], training_options(train, upper_bound="none")
    resets = _resets(reset, first)
    if not isinstance(retrain, bool | np.bool_):
        raise InputError(f"retrain: expected true or false, but got {retrain!r:.80}")
    lengths = [len(values) for values in days.observed]
    horizon = dataclasses.replace(first._horizon, stages=sum(lengths), times=days.times)
    layout = Layout(days.models[-1]._problem, horizon, keep)  # its terminal cost is the run's

    arrays, notes, statuses = layout.empty(1), dict[str, str](), []
    arrays.get(_TERMINAL, np.zeros(0))[:] = 0
    state, policy, done = first.states, None, 0
    for day, (model, values) in enumerate(zip(days.models, days.observed, strict=True)):
        try:
            if retrain or policy is None or not _alike(model, days.models[day - 1]):
                policy = trained(
                    dataclasses.replace(model, initial=state) if day else model, risk, options
                )
            track, state = _operate(policy, state, values, list(layout.labels))
        except SolveError as error:
            raise type(error)(f"day {day}: {error}") from None
        if _TERMINAL in track.arrays and day < len(lengths) - 1:
            # It stood in for the days that now follow, which pay their own way.
            track.arrays["cost"] -= track.arrays[_TERMINAL]
            track.arrays[_TERMINAL][:] = 0
        for name in arrays.keys() & track.arrays.keys():
            arrays[name][done : done + len(values)] = track.arrays[name]
        notes = {key: f"day {day}: {note}" for key, note in track.notes.items()} | notes
        state, done = state | resets, done + len(values)
        statuses.append(policy.status)
    attrs = {"method": "rolling_horizon", "risk": first._describe(first._risks(risk))}
    result = layout.dataset(arrays, np.ones(1), notes.values(), attrs)
    return result.assign_coords(
        window=("stage", np.repeat(np.arange(len(lengths)), lengths)),
        status=("stage", np.repeat(statuses, lengths)),
    )


def _operate(
    policy: Policy, state: Mapping[str, Any], values: Floats, kept: Sequence[str]
) -> tuple[Track, dict[str, Any]]:
    """One day's results, and the declared states that it leaves."""
    problem, graph = policy._problem, policy._problem.graph
    known = Layout(problem, policy.model._horizon).labels
    runner = policy._runner([name for name in (*kept, _TERMINAL) if name in known])
    # The look-ahead is tried out too, so that the day does not end in a dead end.
    outcomes, context = np.zeros((1, len(graph.layers)), np.intp), np.zeros(1, np.intp)
    for stage, layer in enumerate(graph.layers[problem.lead :], problem.lead):
        place = stage - problem.lead
        if place < len(values):
            outcomes[:, stage] = graph.nearest(stage, values[[place]], context)
        else:
            outcomes[:, stage] = layer.draw(context, np.array([0.5]))
        context = layer.context[outcomes[:, stage]]
    track = Track(problem, runner.layout, values[None])
    with one_thread():
        states = track.follow(runner.model(), outcomes, state_vector(problem, 0, state)[0])
    end = problem.lead + len(values)
    left = named_state(problem, end, states[end][0])
    return track, {name: left[name] for name in state}


def _resets(reset: Mapping[str, Any] | None, model: Model) -> dict[str, Floats]:
    if reset is not None and not isinstance(reset, Mapping):
        raise InputError("reset: give values by state name, as in {'cars.energy': 0}")
    labels = {slot.name: slot.labels for slot in model._problem.readouts[0].slots}
    found = {}
    for name, value in (reset or {}).items():
        if name not in labels:
            raise checks.unknown("reset", "state", name, labels)
        found[name] = state_value(f"reset.{name}", value, labels[name])
    return found


def _alike(model: Model, other: Model) -> bool:
    """Whether two days' models differ in nothing but their start."""
    fields = (
        f.name for f in dataclasses.fields(model) if f.init and f.name not in ("start", "units")
    )
    if any(getattr(model, name) is not getattr(other, name) for name in fields):
        return False
    if any(other.units.get(name) is not unit for name, unit in model.units.items()):
        return False
    # Profiles with time stamps move with the start.
    layers = model._problem.graph.layers[model._problem.lead :]
    own, theirs = ([fingerprint(part.blocks, layers) for part in m._parts] for m in (model, other))
    return np.array_equal(own, theirs)
