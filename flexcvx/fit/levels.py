"""Forecast errors that depend on the forecast's level."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.fit.days import whole_days
from flexcvx.profiles import in_time_order

AT_FORECAST = "at_forecast"  # an attribute of days whose stages are each at a level of their own
_FEWEST_NEIGHBOURS = 30
_SHIFTS = 8  # of a window of neighbours, within its own width


def errors_at_forecast(
    history: pd.DataFrame | xr.Dataset,
    forecast: Any,
    *,
    name: str = "error",
    learn_from: pd.DataFrame | xr.Dataset | None = None,
) -> xr.Dataset:
    """Whole days of past errors, as they would have been had the forecast been `forecast`.

    Each error keeps its rank among those of like forecasts.

    Args:
        history: Has `forecast` and `error`, as from `read_history`, or is whole days of them.
        forecast: One value for each stage.
        name: What the result's variable is called.
        learn_from: The history that shows how errors vary with the forecast; by default `history`.
    """
    if not isinstance(name, str) or name in ("path", "stage", "day"):
        raise InputError(f"name: {name!r:.60} cannot name a quantity; give another text")
    if isinstance(forecast, pd.Series):
        forecast = in_time_order("forecast", forecast)
    levels = checks.floats("forecast", forecast)
    if levels.ndim != 1 or not levels.size:
        raise InputError("forecast: give one value for each stage")
    days = _days("history", history, len(levels))
    known = days if learn_from is None else _days("learn_from", learn_from, len(levels))
    if isinstance(getattr(forecast, "index", None), pd.DatetimeIndex):
        _check_steps(forecast.index, days)
    lengths = np.broadcast_to(days.attrs.get("step_hours", 1.0), levels.shape)
    past, reference = (np.array([d["forecast"], d["error"]]) for d in (days, known))
    _warn_if_beyond(levels, reference[0])
    errors = np.empty(past.shape[1:])
    for length in np.unique(lengths):  # a mean over a longer step has smaller errors
        own = lengths == length
        errors[:, own] = _moved(past[..., own], reference[..., own].reshape(2, -1), levels[own])
    marks = {AT_FORECAST: levels.tolist()}
    moved = days["error"].copy(data=errors).assign_attrs(marks)
    return moved.to_dataset(name=name).assign_attrs(days.attrs | marks)


def _days(field: str, history: Any, stages: int) -> xr.Dataset:
    if not isinstance(history, pd.DataFrame | xr.Dataset) or not all(
        name in history for name in ("forecast", "error")
    ):
        raise InputError(f"{field}: give it `forecast` and `error`, as read_history does")
    days = history[["forecast", "error"]]
    if isinstance(days, pd.DataFrame):
        days = whole_days(days)
    if set(days.dims) != {"path", "stage"} or not days.sizes["path"]:
        raise InputError(f"{field}: give at least one day over (path, stage), as whole_days does")
    unequal = np.ndim(days.attrs.get("step_hours", 1))
    if days.sizes["stage"] < stages or (unequal and days.sizes["stage"] != stages):
        raise InputError(
            f"forecast: has {stages} values, but the days of {field} have {days.sizes['stage']} "
            "stages; give one value for each"
        )
    days = days.transpose("path", "stage").isel(stage=slice(stages))
    for name in days:
        checks.floats(f"{field}.{name}", days[name])
    return days


def _check_steps(stamps: pd.DatetimeIndex, days: xr.Dataset) -> None:
    steps = (stamps[1:] - stamps[:-1]) / pd.Timedelta(hours=1)
    hours = days.attrs.get("step_hours")
    if hours is not None and not np.allclose(steps, np.broadcast_to(hours, len(stamps))[:-1]):
        raise InputError("forecast: its steps are not the history's; resample one of them")


def _warn_if_beyond(levels: Floats, seen: Floats) -> None:
    low, high = seen.min(), seen.max()
    for level in levels[abs(levels - levels.clip(low, high)) > 0.1 * (high - low)][:1]:
        warnings.warn(
            f"forecast: {level:g} lies far outside the history's forecasts, {low:g} to {high:g}, "
            "so it gets the errors of the nearest; check that both are in the same unit",
            FlexcvxWarning,
            stacklevel=3,
        )


def _moved(past: Floats, reference: Floats, levels: Floats) -> Floats:
    """The errors of `past` (forecast and error, days, stages) at each stage's level."""
    rng = np.random.default_rng(0)  # breaks ties, such as those of nights without sun
    forecasts, errors = reference[:, np.lexsort([rng.random(reference.shape[1]), reference[0]])]
    own = past[1].ravel()
    quantile, excess = np.empty(own.shape), np.empty(own.shape)
    for rows, like in _neighbours(forecasts, errors, past[0].ravel()):
        below, through = (np.searchsorted(like, own[rows], side) for side in ("left", "right"))
        quantile[rows] = (below + rng.random(len(rows)) * (through - below)) / len(like)
        excess[rows] = own[rows] - own[rows].clip(like[0], like[-1])
    quantile, moved = quantile.reshape(past[1].shape), excess.reshape(past[1].shape)
    for stages, like in _neighbours(forecasts, errors, levels):
        ranks = np.minimum((quantile[:, stages] * len(like)).astype(np.intp), len(like) - 1)
        moved[:, stages] += like[ranks]
    actual = np.append(forecasts + errors, past.sum(axis=0))
    levels = levels.clip(forecasts[0], forecasts[-1])
    return moved.clip(actual.min() - levels, actual.max() - levels)


def _neighbours(forecasts: Floats, errors: Floats, levels: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Sets of `levels`, each with the sorted errors of the nearest of the sorted `forecasts`."""
    count = len(forecasts)
    width = min(count, max(_FEWEST_NEIGHBOURS, round(count ** (2 / 3))))
    levels, shift = levels.clip(forecasts[0], forecasts[-1]), max(1, width // _SHIFTS)
    first, last = (np.searchsorted(forecasts, levels, side) for side in ("left", "right"))
    start = (np.round((first + last - width) / 2 / shift) * shift).clip(0, count - width)
    is_common = last - first >= width / 2  # such as a forecast of 0, which needs no neighbours
    windows = np.where(is_common, [first, last], [start, start + width]).astype(np.intp)
    distinct, which = np.unique(windows, axis=1, return_inverse=True)
    for at, (low, high) in enumerate(distinct.T):
        yield np.flatnonzero(which.ravel() == at), np.sort(errors[low:high])
