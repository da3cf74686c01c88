"""Laying `rolling_horizon`'s models and observations end to end."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.evaluate.options import check_step, checked_model, hours_of
from flexcvx.evaluate.stays import shortfalls, with_every_stay
from flexcvx.fit.steps import HOUR
from flexcvx.fit.vectors import unstacked
from flexcvx.model import Model, compiled
from flexcvx.model.observations import observed_paths
from flexcvx.profiles import Horizon, Hours, stage_starts, step_lengths, tabulate
from flexcvx.uncertainty.observed import by_entry


class Schedule(NamedTuple):
    models: list[Model]  # one a day
    observed: list[Floats]  # (stages carried out, quantities) for each
    times: pd.DatetimeIndex | None  # of every stage carried out
    hours: Hours  # likewise


def schedule(models: Model | Sequence[Model], observed: Any, stages: int | None) -> Schedule:
    single = not isinstance(models, list | tuple)
    given: Any = [models] if single else models
    if not given:
        raise InputError("models: is empty; give one model, or one per day")
    for day, model in enumerate(given):
        _check_alike("models" if single else f"models[{day}]", model, given[0])
        if stages is not None:
            checks.count("stages", stages, high=model.stages)
    first, lengths = given[0], [stages or model.stages for model in given]
    values, stamps = _values(observed, first, lengths, single)
    if single:
        lengths *= max(1, round(len(values) / lengths[0]))
    if sum(lengths) != len(values):
        raise InputError(
            f"observed: has {len(values)} values, but {len(lengths)} day(s) take {sum(lengths)}; "
            "give one for each stage that is carried out"
        )
    starts, times = np.cumsum([0, *lengths[:-1]]), None
    hours = np.concatenate([np.resize(hours_of(first), length) for length in lengths])
    if first.times is not None:
        times = stage_starts(first.times[0], hours)
        _check_start(stamps, times[0])
    if single and times is not None:
        first = with_every_stay(
            first, hours[: starts[-1]].sum() + compiled(first).horizon.lengths.sum()
        )
        given = [first, *(dataclasses.replace(first, start=times[start]) for start in starts[1:])]
    elif single:
        given *= len(lengths)
    for day, (model, start) in enumerate(zip(given, starts, strict=True)):
        if times is not None and model.times is not None and model.times[0] != times[start]:
            raise InputError(
                f"models[{day}].start: is {model.times[0]}, but the day before ends at "
                f"{times[start]}; make the days follow each other"
            )
    return Schedule(list(given), np.split(values, starts[1:]), times, step_lengths(hours, None))


def _check_alike(field: str, model: Any, first: Any) -> None:
    def frame(one: Model) -> dict[str, Any]:
        return {
            "step_hours": one.step_hours,
            "discount": one.discount,
            "random quantities": compiled(one).problem.graph.names,
            "states": list(one.states),
            "units' variables": {
                name: None if labels is None else list(labels)
                for name, labels in compiled(one).problem.labels.items()
                if not name.startswith("terminal.")
            },
        }

    own = frame(checked_model(field, model))
    for what, wanted in frame(first).items():
        if own[what] != wanted:
            hint = ", and give each day's Vehicles the same members" * bool(shortfalls(first))
            raise InputError(
                f"{field}: differs from the first day in its {what}; make them agree{hint}"
            )


def _values(
    observed: Any, model: Model, lengths: list[int], single: bool
) -> tuple[Floats, pd.DatetimeIndex | None]:
    """Every observation in a row, (stages, quantities), and any stamps that they came with."""
    horizon = compiled(model).horizon
    names, hours = horizon.quantities, step_lengths(horizon.lengths[: lengths[0]], None)
    if not names:
        days = checks.count("observed (the number of days, without uncertainty)", observed)
        if not single and days != len(lengths):
            raise InputError(f"observed: says {days} days, but there are {len(lengths)} models")
        return np.zeros((days * lengths[0] if single else sum(lengths), 0)), None
    if isinstance(observed, pd.Series | xr.DataArray):
        name = names[0] if observed.name is None else observed.name
        is_series = isinstance(observed, pd.Series)
        observed = observed.to_frame(name) if is_series else observed.to_dataset(name=name)
    if not hasattr(observed, "keys"):
        raise InputError("observed: give whole days, a series, or each quantity's values by name")
    check_step("observed", observed, hours)
    observed = _by_entry(observed, horizon)
    stamps = getattr(observed, "index", None)
    if isinstance(hours, tuple) and isinstance(stamps, pd.DatetimeIndex):
        return _means(observed, names, np.array(hours)), stamps.sort_values()
    key = next((key for key in (f"outcome.{names[0]}", names[0]) if key in observed), None)
    if key is None:
        raise InputError(f"observed: has no value for the random quantity {names[0]!r}; give one")
    sample = checks.floats(f"observed.{names[0]}", observed[key])
    width = int(getattr(observed, "sizes", {}).get("stage") or np.atleast_1d(sample).shape[-1])
    if sample.size > width and set(lengths) != {width}:
        raise InputError(
            f"observed: has {width} values a day, but {lengths[0]} stages are carried out; set "
            f"stages={width}, or give as many values"
        )
    try:
        plain = observed
        if isinstance(observed, pd.DataFrame):  # its stamps are checked below
            plain = observed.reset_index(drop=True)
        values, coords = observed_paths(plain, Horizon(width, hours, None, names))
    except InputError as error:
        raise InputError(f"observed{str(error).removeprefix('paths')}") from None
    stamps, apart = None, np.max(hours) * HOUR
    if isinstance(observed, pd.DataFrame) and isinstance(observed.index, pd.DatetimeIndex):
        stamps = observed.index
    elif "day" in coords and coords["day"][1].dtype.kind == "M":
        stamps, apart = pd.DatetimeIndex(coords["day"][1]), np.resize(hours, width).sum() * HOUR
    if stamps is not None:
        for at in np.flatnonzero(abs(stamps[1:] - stamps[:-1] - apart) > pd.Timedelta(seconds=1)):
            raise InputError(
                f"observed: {stamps[at + 1]} does not come {apart / pd.Timedelta(hours=1):g} h "
                f"after {stamps[at]}; give consecutive values in time order, without a gap"
            )
    return values.reshape(-1, len(names)), stamps


def _by_entry(observed: Any, horizon: Horizon) -> Any:
    if isinstance(observed, xr.Dataset):
        names = (*horizon.vectors, *horizon.quantities)
        keys = {n: f"outcome.{n}" if f"outcome.{n}" in observed else n for n in names}
        own = {name: observed[key] for name, key in keys.items() if key in observed}
        return unstacked(xr.Dataset(own))[0]
    if isinstance(observed, pd.DataFrame):
        return unstacked(observed)[0]
    return by_entry("observed", observed, horizon.vectors)


def _means(observed: pd.DataFrame, names: Sequence[str], lengths: Floats) -> Floats:
    """A series over unequal steps, for as many days as it reaches into."""
    for name in names:
        if name not in observed:
            raise InputError(f"observed: has no value for the random quantity {name!r}; give one")
    span = (observed.index.max() - observed.index.min()) / HOUR
    hours = tuple(np.tile(lengths, 1 + int(span / lengths.sum() + 1e-9)).tolist())
    horizon = Horizon(len(hours), hours)
    return np.column_stack([tabulate(f"observed.{n}", observed[n], horizon, None) for n in names])


def _check_start(stamps: pd.DatetimeIndex | None, start: pd.Timestamp) -> None:
    if stamps is None:
        return
    first = stamps[0]
    if first.tz is None or start.tz is None:  # go by the clock on the wall
        first, start = first.tz_localize(None), start.tz_localize(None)
    if first != start:
        raise InputError(
            f"observed: begins at {first}, but the model's start is {start}; make them agree"
        )
