"""Checks that the evaluations share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.fit.days import horizon_days, quantities, whole_days
from flexcvx.fit.steps import HOUR, time_step
from flexcvx.model import Model, compiled
from flexcvx.model.observations import observed_paths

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


def position(reference: str | None, names: Sequence[str]) -> int:
    """Where the reference stands among `names`; first, unless one is named."""
    if reference is not None and reference not in names:
        raise checks.unknown("reference", "policy", reference, names)
    return 0 if reference is None else names.index(reference)


def check_step(field: str, days: Any, model: Model) -> None:
    """Refuse days whose steps are not the model's."""
    for part in (days, *(days.data_vars.values() if isinstance(days, xr.Dataset) else ())):
        hours = getattr(part, "attrs", {}).get("step_hours", model.step_hours)
        if abs(hours - model.step_hours) > 1e-6 * hours:
            raise InputError(
                f"{field}: has steps of {hours:g} h, but the model's step_hours is "
                f"{model.step_hours:g}; resample it first"
            )


def cut_days(history: Any, model: Model) -> xr.Dataset:
    """Days that begin when the model does."""
    start = None if model.times is None else model.times[0]
    if start is None and model.stages * model.step_hours <= 24:
        return whole_days(history, stages=model.stages)
    frame, hours = quantities(history), model.step_hours
    if isinstance(frame.index, pd.DatetimeIndex):
        hours = time_step("history", frame.index) / HOUR
        frame = frame[~frame.index.duplicated(keep=False)]  # a doubled hour with no time zone
    return horizon_days(frame, model.stages, hours, start)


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
        paths = cut_days(paths[list(names)] if set(names) <= set(paths) else paths, model)
    elif isinstance(paths, xr.DataArray) and paths.name and "path" in paths.dims:
        paths = paths.to_dataset()  # which keeps its days
    check_step("paths", paths, model)
    return observed_paths(paths, compiled(model).horizon)
