"""Checks that the evaluations share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.fit.days import quantities, whole_days
from flexcvx.fit.steps import HOUR, time_step
from flexcvx.fit.stretches import horizon_days
from flexcvx.fit.vectors import stacked, unstacked
from flexcvx.model import Model, compiled
from flexcvx.model.observations import observed_paths
from flexcvx.profiles import Hours
from flexcvx.profiles.horizon import describe_steps, same_steps
from flexcvx.risk import RiskMeasure

_TRAINING = ("method", "gap", "time_limit", "iterations", "seed", "upper_bound")


def training_options(train: Mapping[str, Any] | None, **defaults: Any) -> dict[str, Any]:
    """The arguments for `Model.train`."""
    if train is not None and not isinstance(train, Mapping):
        raise InputError(f"train: expected options such as {{'gap': 0.01}}, but got {train!r:.60}")
    for name in train or ():
        if name not in _TRAINING:
            raise checks.unknown("train", "option", name, _TRAINING)
    return {**defaults, **(train or {})}


def checked_model(field: str, model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{field}: expected a Model, but got {type(model).__name__}")
    return model


def ending_model(field: str, model: Any) -> Model:
    """A model whose paths can be scored apart, each from the initial state."""
    if checked_model(field, model).cyclic:
        raise InputError(
            f"{field}: is cyclic, and one cycle's cost would not count what a policy stores for "
            "the next. Backtest on the calendar (walk_forward), which carries the states; or turn "
            "cyclic off, and end the model with a cyclic policy's relative terminal value"
        )
    return model


def named_risks(model: Model, risks: Any) -> dict[str, Sequence[RiskMeasure]]:
    """Each entry's measure for every stage, by its name."""
    if isinstance(risks, str | RiskMeasure):
        risks = [risks]
    if not isinstance(risks, Iterable):
        raise InputError("risks: give a list of measures, as in ['expectation', 'l2:radius=0.2']")
    named: dict[str, Sequence[RiskMeasure]] = {}
    for name, risk in risks.items() if isinstance(risks, Mapping) else ((None, r) for r in risks):
        measures = compiled(model).measures(risk)
        label = compiled(model).describe(measures) if name is None else str(name)
        if label in named:
            raise InputError(f"risks: {label} is given twice; keep one, or give each a name")
        named[label] = measures
    if not named:
        raise InputError("risks: is empty; give at least one measure")
    return named


def position(reference: str | None, names: Sequence[str]) -> int:
    """Where the reference stands among `names`; first, unless one is named."""
    if reference is not None and reference not in names:
        raise checks.unknown("reference", "policy", reference, names)
    return 0 if reference is None else names.index(reference)


def check_step(field: str, days: Any, wanted: Hours) -> None:
    """Refuse days whose steps are not the model's."""
    for part in (days, *(days.data_vars.values() if isinstance(days, xr.Dataset) else ())):
        hours = getattr(part, "attrs", {}).get("step_hours", wanted)
        if not same_steps(hours, wanted, 1e-6):
            raise InputError(
                f"{field}: has steps of {describe_steps(hours)}, but the model's step_hours is "
                f"{describe_steps(wanted)}; resample it first, or give whole_days that step_hours"
            )


def hours_of(model: Model) -> Hours:
    return compiled(model).horizon.hours


def observed_names(model: Model, given: Any) -> list[str]:
    """The model's quantities as `given` has them: a vector whole, or else entry by entry."""
    horizon = compiled(model).horizon
    whole = {name: horizon.places(name) for name in horizon.vectors if name in given}
    covered = {at for places in whole.values() for at in places}
    return [*whole, *(name for at, name in enumerate(horizon.quantities) if at not in covered)]


def cut_days(history: Any, model: Model) -> xr.Dataset:
    """Days that begin when the model does."""
    start = None if model.times is None else model.times[0]
    hours = hours_of(model)
    if start is None and not isinstance(hours, tuple) and model.stages * hours <= 24:
        return whole_days(history, stages=model.stages)
    history, vectors = unstacked(history)
    frame = quantities(history)
    if isinstance(frame.index, pd.DatetimeIndex) and not isinstance(hours, tuple):
        hours = time_step("history", frame.index) / HOUR
        frame = frame[~frame.index.duplicated(keep=False)]  # a doubled hour with no time zone
    return stacked(horizon_days(frame, model.stages, hours, start), vectors)


def held_out(paths: Any, model: Model) -> tuple[Floats, dict[str, Any]]:
    """The user's paths as (paths, stages, quantities), and the coordinates that label them."""
    names = compiled(model).problem.graph.names
    if not names:
        raise InputError("paths: the model has no random quantity to observe; give it uncertainty")
    if not hasattr(paths, "keys") and not hasattr(paths, "dims"):
        raise InputError(
            "paths: give held-out days as whole_days makes them, or each random quantity's values "
            "by name, with a row per path and a column per stage"
        )
    if isinstance(getattr(paths, "index", None), pd.DatetimeIndex) and len(paths) > model.stages:
        if isinstance(paths, pd.Series):
            paths = paths.to_frame(paths.name or names[0])
        wanted = observed_names(model, paths)
        paths = cut_days(paths[wanted] if all(n in paths for n in wanted) else paths, model)
    elif isinstance(paths, xr.DataArray) and paths.name and "path" in paths.dims:
        paths = paths.to_dataset()  # which keeps its days
    check_step("paths", paths, hours_of(model))
    return observed_paths(paths, compiled(model).horizon)
