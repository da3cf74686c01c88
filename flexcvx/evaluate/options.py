"""Checks that the evaluations share."""

from collections.abc import Mapping, Sequence
from typing import Any

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.model import Model
from flexcvx.model.observations import observed_paths

_TRAINING = ("gap", "time_limit", "iterations", "seed", "upper_bound")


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
    hours = getattr(days, "attrs", {}).get("step_hours", model.step_hours)
    if abs(hours - model.step_hours) > 1e-6 * hours:
        raise InputError(
            f"{field}: has steps of {hours:g} h, but the model's step_hours is "
            f"{model.step_hours:g}; resample it first"
        )


def held_out(paths: Any, model: Model) -> tuple[Floats, dict[str, Any]]:
    """The user's paths as (paths, stages, quantities), and the coordinates that label them."""
    names = model._problem.graph.names
    if not names:
        raise InputError("paths: the model has no random quantity to observe; give it uncertainty")
    if not hasattr(paths, "keys") and not hasattr(paths, "dims"):
        raise InputError(
            "paths: give held-out days as whole_days makes them, or each random quantity's values "
            "by name, with a row per path and a column per stage"
        )
    check_step("paths", paths, model)
    return observed_paths(paths, model._horizon)
