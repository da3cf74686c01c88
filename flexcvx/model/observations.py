"""A user's own paths, states and observations, as arrays for the solvers."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, notices
from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem, Program
from flexcvx.compiler.assemble import state_value
from flexcvx.errors import InputError
from flexcvx.profiles import Horizon, tabulate
from flexcvx.terms import check_whole, shaped
from flexcvx.uncertainty.observed import by_entry, by_name, observation

OUTCOME = "outcome"  # in a state: which outcome of a chain or a tree came last
MEMORY = "memory"  # and what a policy trained by prices remembers of those before


def observed_paths(paths: Any, horizon: Horizon) -> tuple[Floats, dict[str, Any]]:
    """Paths as (paths, stages, quantities), and any coordinates that label them."""
    names, stages = horizon.quantities, horizon.stages
    coords: dict[str, Any] = {}
    wanted = (*names, *horizon.vectors)
    if isinstance(paths, xr.DataArray | pd.Series) and (paths.name or len(names) == 1):
        paths = {paths.name or names[0]: paths}
    if isinstance(paths, xr.Dataset):
        labelled = {key: c for key, c in paths.coords.items() if c.dims == ("path",)}
        coords = {str(key): ("path", coord.to_numpy()) for key, coord in labelled.items()}
        keys = {n: f"outcome.{n}" if f"outcome.{n}" in paths else n for n in wanted}
        paths = {name: paths[key] for name, key in keys.items() if key in paths}
    elif isinstance(paths, pd.DataFrame):
        paths = {name: paths[name] for name in wanted if name in paths}
    if not isinstance(paths, Mapping) or not names:
        raise InputError(
            "paths: give a number of paths to sample, or each random quantity's values by name, "
            "with a row per path and a column per stage"
        )
    tables: list[Floats] = []
    paths = by_entry("paths", paths, horizon.vectors)
    for name, values in by_name("paths", paths, names, "random quantity").items():
        if isinstance(values, xr.DataArray) and "stage" in values.dims:
            values = values.transpose(..., "stage")
            values = values.sortby("stage") if "stage" in values.coords else values
        elif isinstance(values, pd.Series | xr.DataArray) and values.ndim == 1:
            any_day = dataclasses.replace(horizon, times=None) if len(values) == stages else horizon
            values = tabulate(
                f"paths.{name}",
                values.to_pandas() if isinstance(values, xr.DataArray) else values,
                any_day,
                None,
            )
        table = np.atleast_2d(checks.floats(f"paths.{name}", values))
        expected = (len(tables[0] if tables else table), stages)
        if table.shape != expected or not table.size:
            raise InputError(
                f"paths.{name}: has the shape {table.shape}; give {max(1, expected[0])} row(s), "
                f"one per path, of {stages} values, one per stage"
            )
        tables.append(table)
    return np.stack(tables, axis=-1), coords


def observed_values(observed: Mapping[str, Any] | None, horizon: Horizon) -> Floats:
    given = {} if observed is None else observed
    return observation("observed", given, horizon.quantities, horizon.vectors)


def first_state(problem: Problem, field: str, given: Any) -> tuple[int, Floats]:
    """The place to start at and its state, with the model's own value where none is `given`.

    That place is the prelude, unless the decisions in advance are given too.
    """
    if not hasattr(given, "keys"):
        raise InputError(f"{field}: give values by state name, as in {{'battery.energy': 2}}")
    state = named_state(problem, 0, problem.initial) | dict(given)
    place = 0 if is_declared(problem, state) else problem.prelude.place(0)
    vector = state_vector(problem, place, state, field)[0]
    warn_if_unread(problem, field, vector)
    return place, vector


def warn_if_unread(problem: Problem, field: str, given: Floats | Collection[str]) -> None:
    """Warn of first states that only the first stage passes over, such as a cyclic level.

    `given` is a state, of which the entries that are not the model's own count, or some names.
    """
    first, count = problem.prelude.place(0), len(problem.initial)
    if first + 1 == len(problem.programs):
        return
    slots = problem.readouts[0].slots
    if isinstance(given, np.ndarray):
        is_given = ~np.isclose(given[:count], problem.initial, 1e-9, 0)
    else:
        is_given = np.zeros(count, bool)
        for slot in slots:
            is_given[slot.entries] = slot.name in given
    if is_given.any():
        now, later = (_is_read(program)[:count] for program in problem.programs[first : first + 2])
        for slot in slots:
            if (is_given & later & ~now)[slot.entries].any():
                notices.warn(
                    f"{field}.{slot.name}: has no effect where the first stage does not read it, "
                    "as with a cyclic level, which the plan chooses; to start from it, turn the "
                    "cycle off and give the final level a value"
                )


def _is_read(program: Program) -> np.ndarray:
    """Which columns bear on a row, on the cost, or on the next stage."""
    rows = program.rows
    entries = np.union1d(np.flatnonzero(rows.coefficient.base), rows.coefficient.index)
    costly = np.flatnonzero(program.cost.base), program.cost.index, program.penalties.argument
    read = np.concatenate([rows.column[entries], *costly, program.outgoing])
    return np.isin(np.arange(program.columns), read)


def is_declared(problem: Problem, state: Any) -> bool:
    """Whether a state has values by name, and none for a decision in advance."""
    slots = problem.readouts[problem.prelude.place(0)].slots
    return hasattr(state, "keys") and all(s.physical or s.name not in state for s in slots)


def state_vector(
    problem: Problem,
    stage: int,
    state: Mapping[str, Any],
    field: str = "state",
    *,
    is_first: bool = True,
) -> tuple[Floats, Ints | None]:
    """A named state as the vector that enters a stage, and its context if that is known."""
    slots = problem.readouts[stage].slots
    given = by_name(field, state, tuple(slot.name for slot in slots), "state", OUTCOME, MEMORY)
    parts = [state_value(f"{field}.{slot.name}", given[slot.name], slot.labels) for slot in slots]
    if problem.is_mixed:
        _check_whole(problem, stage, parts, field)
    vector = np.concatenate([np.zeros(0), *parts])
    graph = problem.graph
    before = problem.prelude.dropped(graph.layers)[max(problem.prelude.stage(stage), 0) - 1]
    is_first &= problem.prelude.stage(stage) <= 0
    if before.contexts == 1 or (is_first and not (graph.is_cyclic and OUTCOME in state)):
        return vector, np.zeros(1, np.intp)
    if OUTCOME not in state:
        return vector, None
    outcome = checks.number(f"{field}.{OUTCOME}", state[OUTCOME])
    matches = np.flatnonzero(before.label == outcome)
    if not matches.size:
        raise checks.unknown(f"state.{OUTCOME}", "outcome", state[OUTCOME], map(str, before.label))
    return vector, before.context[matches]


def _check_whole(problem: Problem, place: int, parts: list[Floats], field: str) -> None:
    readout, declared = problem.readouts[place], len(problem.initial)
    before = problem.programs[max(place - 1, problem.prelude.place(0))]
    is_whole = problem.sizes.is_whole[readout.keys.columns]
    is_whole[:declared] = np.isin(before.outgoing[:declared], before.integers)
    for slot, values in zip(readout.slots, parts, strict=True):
        entries = np.flatnonzero(is_whole[slot.entries]).tolist()
        check_whole(f"{field}.{slot.name}", values, entries)


def named_state(problem: Problem, stage: int, vector: Floats) -> dict[str, Any]:
    """The state that enters a stage, or that leaves the last, by name."""
    stage = 0 if stage == len(problem.programs) else stage  # only declared states leave
    values = vector + 0.0
    return {
        slot.name: values[slot.entries].item()
        if slot.labels is None
        else shaped(values[slot.entries], slot.labels)
        for slot in problem.readouts[stage].slots
    }
