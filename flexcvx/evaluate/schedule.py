"""Laying a run's models and observations end to end."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.evaluate.options import check_step, checked_model
from flexcvx.model import Model, compiled
from flexcvx.model.observations import observed_paths
from flexcvx.profiles import Horizon


class Schedule(NamedTuple):
    models: list[Model]  # one a day
    observed: list[Floats]  # (stages carried out, quantities) for each
    times: pd.DatetimeIndex | None  # of every stage carried out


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
    if first.times is not None:
        seconds = np.round(np.arange(len(values)) * first.step_hours * 3600, 3)
        times = first.times[0] + pd.to_timedelta(seconds, unit="s")
        _check_start(stamps, times[0])
    if single and times is not None:
        given += [dataclasses.replace(first, start=times[start]) for start in starts[1:]]
    elif single:
        given *= len(lengths)
    for day, (model, start) in enumerate(zip(given, starts, strict=True)):
        if times is not None and model.times is not None and model.times[0] != times[start]:
            raise InputError(
                f"models[{day}].start: is {model.times[0]}, but the day before ends at "
                f"{times[start]}; make the days follow each other"
            )
    return Schedule(list(given), np.split(values, starts[1:]), times)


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
            raise InputError(f"{field}: differs from the first day in its {what}; make them agree")


def _values(
    observed: Any, model: Model, lengths: list[int], single: bool
) -> tuple[Floats, pd.DatetimeIndex | None]:
    """Every observation in a row, (stages, quantities), and any stamps that they came with."""
    names, step = compiled(model).problem.graph.names, pd.Timedelta(hours=model.step_hours)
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
    check_step("observed", observed, model)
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
        values, coords = observed_paths(plain, Horizon(width, model.step_hours, None, names))
    except InputError as error:
        raise InputError(f"observed{str(error).removeprefix('paths')}") from None
    stamps, apart = None, step
    if isinstance(observed, pd.DataFrame) and isinstance(observed.index, pd.DatetimeIndex):
        stamps = observed.index
    elif "day" in coords and coords["day"][1].dtype.kind == "M":
        stamps, apart = pd.DatetimeIndex(coords["day"][1]), width * step
    if stamps is not None:
        for at in np.flatnonzero(abs(stamps[1:] - stamps[:-1] - apart) > pd.Timedelta(seconds=1)):
            raise InputError(
                f"observed: {stamps[at + 1]} does not come {apart / pd.Timedelta(hours=1):g} h "
                f"after {stamps[at]}; give consecutive values in time order, without a gap"
            )
    return values.reshape(-1, len(names)), stamps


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
