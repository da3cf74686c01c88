"""Choosing a measure's radius by cross-validation on whole days."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.evaluate.options import (
    check_step,
    cut_days,
    ending_model,
    held_out,
    hours_of,
    observed_names,
    training_options,
)
from flexcvx.evaluate.scores import METRICS, Bootstrap, scorecard
from flexcvx.evaluate.trials import Trial, run_trials
from flexcvx.model import Model, compiled
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Workers
from flexcvx.results.sense import Sense
from flexcvx.results.solution import worst_case
from flexcvx.risk.spec import KINDS
from flexcvx.uncertainty import Uncertainty

_TIE = 1e-7  # of the largest score


def choose_radius(
    model: Model,
    history: pd.Series | pd.DataFrame | xr.Dataset,
    measure: str | Callable[[float], Risk],
    radii: Iterable[float],
    *,
    fit: Callable[[xr.Dataset], Uncertainty],
    folds: int = 5,
    criterion: str = "mean",
    tail: float = 0.1,
    confidence: float = 0.95,
    block: int | None = None,
    seed: int = 0,
    train: Mapping[str, Any] | None = None,
    workers: Workers = None,
) -> xr.Dataset:
    """Score each radius on days that its policy has not seen. `attrs["radius"]` is the choice.

    Ties go to the least robust measure.

    Args:
        model: The model whose uncertainty is fitted anew for each fold.
        history: Whole days, or a history with time stamps.
        measure: A class such as `L2`, a kind such as "l2", or a map from a number to a measure.
        radii: The numbers to choose among.
        fit: Turns some of the days into the model's uncertainty.
        folds: How many runs of consecutive days are held out in turn.
        criterion: The "mean", "cvar" or "max" of the cost, or another metric of `backtest`. If
            the model maximises, it is the "mean", "cvar" or "min" of the profit.
        tail: The share of days in the CVaR.
        confidence: The level of the intervals.
        block: How many consecutive days the bootstrap resamples together.
        seed: For training and for the bootstrap.
        train: Options for `Model.train`, which apply to each policy.
        workers: A number of processes, or a Dask client.
    """
    sense = compiled(ending_model("model", model)).sense
    metric, bootstrap = _metric(criterion, sense), Bootstrap(tail, confidence, block, seed)
    options = training_options(train, seed=seed, upper_bound="none")
    grid, build = _grid(radii), _builder(measure)
    risks = [_risk(model, build, radius) for radius in grid.tolist()]
    days = _days(history, model)
    count = days.sizes["path"]
    if checks.count("folds", folds, low=2) > count:
        raise InputError(f"folds: {count} whole days cannot fill {folds} folds; give more history")
    bootstrap.length(count)
    _, coords = held_out(days, model)
    fold = np.arange(count) * folds // count
    models = [_fitted(model, fit, days.isel(path=fold != held)) for held in range(folds)]

    trials = [
        Trial(f"radius {radius:g}, fold {held}", held, risk, days.isel(path=fold == held), seed)
        for radius, risk in zip(grid, risks, strict=True)
        for held in range(folds)
    ]
    done = run_trials(models, trials, options, workers)
    table = np.array(np.split(np.hstack([finding.totals for finding in done]), len(grid), axis=1))

    scores = bootstrap.estimates(table)[:, METRICS.index(metric)]
    tied = scores <= scores.min() + _TIE * np.abs(scores).max() + 1e-12
    choice = next(int(at) for at in _by_robustness(models[0], risks) if tied[at])
    coords["fold"] = "path", fold
    result = scorecard("radius", grid.tolist(), table, choice, bootstrap, coords)
    for name, source in (("score", "estimate"), ("score_lower", "lower"), ("score_upper", "upper")):
        result[name] = result[source].sel(metric=metric, drop=True)
    for name in ("difference", "difference_lower", "difference_upper"):
        result[f"score_{name}"] = result[name].sel(metric=metric, drop=True)
    if notes := [note for finding in done for note in finding.notes]:
        result.attrs["warnings"] = "\n".join(notes)
    result = result.assign_attrs(
        compiled(model).horizon.attrs,
        method="choose_radius",
        radius=float(grid[choice]),
        risk=compiled(model).describe(risks[choice]),
        criterion=metric,
    )
    return sense.stated(result)


def _metric(criterion: str, sense: Sense) -> str:
    """The metric to minimise, by its name in costs."""
    full = {sense.named(metric): metric for metric in METRICS}
    short = {name.removesuffix(f"_{sense.noun}"): metric for name, metric in full.items()}
    if criterion not in (*short, *full):
        raise checks.unknown("criterion", "criterion", criterion, short)
    return (short | full)[criterion]


def _grid(radii: Iterable[float]) -> Floats:
    grid = checks.floats("radii", list(radii) if isinstance(radii, Iterable) else radii)
    if grid.ndim != 1 or not grid.size:
        raise InputError("radii: give a list of numbers to choose among, such as [0, 0.1, 0.3]")
    return np.unique(grid)


def _builder(measure: Any) -> Callable[[float], Risk]:
    if isinstance(measure, str):
        if measure.lower() not in KINDS:
            raise checks.unknown("measure", "kind", measure, KINDS)
        measure = KINDS[measure.lower()]
    try:
        parameters = inspect.signature(measure).parameters.values()
        if [p.kind for p in parameters if p.default is p.empty] == [inspect.Parameter.KEYWORD_ONLY]:
            name = next(p.name for p in parameters if p.default is p.empty)
            return lambda number: measure(**{name: number})
        inspect.signature(measure).bind(0.0)
    except TypeError:
        raise InputError(
            f"measure: {getattr(measure, '__name__', measure)} is not set by one number; give a "
            "class such as L2, or a function such as lambda w: ECVaR(tail=0.1, tail_weight=w)"
        ) from None
    return lambda number: measure(number)


def _risk(model: Model, build: Callable[[float], Risk], radius: float) -> Risk:
    risk = build(radius)
    if risk is None:
        raise InputError(f"measure: returned None for {radius:g}; make it return a risk measure")
    return compiled(model).measures(risk)


def _days(history: Any, model: Model) -> xr.Dataset:
    """The model's quantities on whole days, in time order."""
    if isinstance(history, xr.DataArray) and history.name is not None:
        history = history.to_dataset()
    names = observed_names(model, history if isinstance(history, pd.DataFrame | xr.Dataset) else ())
    if isinstance(history, pd.DataFrame) and names and all(name in history for name in names):
        history = history[names]
    days = history if isinstance(history, xr.Dataset) else cut_days(history, model)
    check_step("history", days, hours_of(model))
    for name in names:
        if name not in days.data_vars:
            raise checks.unknown("history", "quantity", name, map(str, days.data_vars))
        if {"path", "stage"} - set(days[name].dims):
            raise InputError(f"history.{name}: give it over (path, stage), as whole_days does")
    if not names:
        raise InputError("model: has no random quantity; give it a first uncertainty")
    return days[names].sortby("day") if "day" in days.coords else days[names]


def _fitted(model: Model, fit: Any, days: xr.Dataset) -> Model:
    uncertainty = fit(days) if callable(fit) else None
    if not isinstance(uncertainty, Uncertainty):
        raise InputError(
            "fit: give a function from days to an uncertainty, such as "
            "lambda days: fit_markov(days, states=5)"
        )
    return dataclasses.replace(model, uncertainty=uncertainty)


def _by_robustness(model: Model, risks: Sequence[Risk]) -> Ints:
    """Positions from the least robust to the most: a larger CVaR tail is less robust."""
    values = np.zeros(len(risks))
    for at, risk in enumerate(risks):
        for measure, layer in zip(
            compiled(model).measures(risk), compiled(model).graph.layers, strict=True
        ):
            level = layer.expand(np.arange(layer.transition.shape[0]))
            costs = level.outcome.astype(float)
            values[at] += worst_case(measure, layer, level, costs, 1.0).values.sum()
    values = values.round(8)
    return np.lexsort((np.arange(len(risks)) * (-1 if values[-1] < values[0] else 1), values))
