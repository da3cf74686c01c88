"""A backtest on the calendar: day after day, each decided on what was known by then."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from flexcvx import checks, notices
from flexcvx.errors import InputError, located
from flexcvx.evaluate.baselines.running import (
    BASELINES,
    baseline_names,
)
from flexcvx.evaluate.calendar.handover import Handover
from flexcvx.evaluate.calendar.profiles import OnDay
from flexcvx.evaluate.calendar.run import Contestant, Run
from flexcvx.evaluate.calendar.scoring import scored
from flexcvx.evaluate.calendar.timetable import Inputs, Timetable, on_clock_of
from flexcvx.evaluate.options import (
    checked_model,
    cut_days,
    named_risks,
    position,
    training_options,
)
from flexcvx.evaluate.scores import Bootstrap
from flexcvx.evaluate.stays import ON_ARRIVAL, vehicles_of
from flexcvx.fit.days import quantities
from flexcvx.fit.steps import time_step
from flexcvx.fit.vectors import stacked, unstacked
from flexcvx.model import Model, compiled
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Workers
from flexcvx.uncertainty import Uncertainty


def walk_forward(
    model: Model,
    history: pd.Series | pd.DataFrame | None = None,
    risks: Iterable[Risk] | Mapping[str, Risk] | None = None,
    *,
    fit: Callable[[xr.Dataset], Uncertainty] | None = None,
    test_days: int | Iterable[Any] | None = None,
    refit_every: int = 1,
    stages: int | None = None,
    reset: str | Iterable[str] | Mapping[str, Any] | None = None,
    billing_period: str = "month",
    baselines: Iterable[str] | None = None,
    reference: str | None = None,
    tail: float = 0.1,
    confidence: float = 0.95,
    block: int | None = None,
    seed: int = 0,
    train: Mapping[str, Any] | None = None,
    keep: str | Iterable[str] | None = None,
    workers: Workers = None,
    progress: Callable[[pd.Timestamp], None] | None = None,
) -> xr.Dataset:
    """Backtest on the calendar: move the model to each test day, train, and run that day.

    Profiles and stays with time stamps take each day's values, and lists are reused. Each policy
    and baseline starts a day from the states that it left the day before. The result is laid out
    like that of `backtest`, and `attrs["design"]` says what was done.

    Args:
        model: The portfolio on any one day. Days begin at the time of day of its `start`.
        history: What the random quantities turned out to be, with time stamps.
        risks: A risk measure for each policy, in a list or by name. By default the model's.
        fit: Turns the whole days before a test day into its uncertainty. Their attribute `today`
            is that day's date. Without it, the model's uncertainty is used as it is.
        test_days: How many of the last days to run, or their dates. By default the last third,
            or all of them if nothing is fitted.
        refit_every: The days between fits, or 0 to fit once.
        stages: How many stages of each day are carried out. The rest is look-ahead.
        reset: States that start afresh each day: names, with `*` as a wildcard, or values by name.
        billing_period: The "day", "week", "month" or "year" after which a connection's peak
            starts afresh.
        baselines: Which to run. By default those of `backtest`, and for a model with vehicles
            "charge on arrival".
        reference: The policy or baseline that differences are taken from; by default the first.
        tail: The share of days in the CVaR.
        confidence: The level of the intervals.
        block: How many consecutive days the bootstrap resamples together.
        seed: For training and for the bootstrap.
        train: Options for `Model.train`, which apply to each policy on each day.
        keep: Variables to record for every day. Those of vehicles are summed over the stays.
        workers: As for `Model.train`.
        progress: Is called with each day's date before the day is run.
    """
    names = compiled(checked_model("model", model)).horizon.quantities
    frame = _history(history, names)
    if fit is not None and not (callable(fit) and names):
        raise InputError(
            "fit: give a function from days to an uncertainty, such as lambda days: "
            "fit_markov(days, states=5), and give the model a first uncertainty"
        )

    def refit(today: OnDay) -> Uncertainty:
        known = on_clock_of("history", frame, today.day.start)
        known = known[known.index + time_step("history", known.index) <= today.day.start]
        days = stacked(cut_days(known, model), dict(compiled(model).horizon.vectors))
        process = fit(days.assign_attrs(today=f"{today.day.date:%Y-%m-%d}")) if fit else None
        if not isinstance(process, Uncertainty) or process.names != names:
            raise InputError(
                f"fit: must return an uncertainty for {', '.join(names)}, but gave {process!r:.60}"
            )
        return process

    inputs = Inputs(model, {name: frame[name] for name in names}, refit if fit else None)
    return walk(
        Timetable(inputs, test_days, stages),
        named_risks(model, [None] if risks is None else risks),
        Bootstrap(tail, confidence, block, seed),
        refit_every=refit_every,
        reset=reset,
        billing_period=billing_period,
        baselines=baselines,
        reference=reference,
        train=training_options(train, seed=seed) | {"workers": workers},
        keep=keep,
        progress=progress,
    )


def _history(history: Any, names: Sequence[str]) -> pd.DataFrame:
    if not names:
        if history is not None:
            raise InputError("history: the model has no random quantity; leave it out")
        return pd.DataFrame()
    if isinstance(history, pd.Series) and history.name is None:
        history = history.rename(names[0])
    frame = quantities(unstacked(history)[0] if isinstance(history, pd.DataFrame) else history)
    for name in (name for name in names if name not in frame):
        raise InputError(f"history: has no column for the random quantity {name!r}; give one")
    return frame[list(names)]


def walk(
    timetable: Timetable,
    risks: Mapping[str, Any],
    bootstrap: Bootstrap,
    *,
    refit_every: int,
    reset: Any,
    billing_period: str,
    train: Mapping[str, Any],
    keep: Any,
    progress: Callable[[pd.Timestamp], None] | None,
    baselines: Iterable[str] | None = None,
    reference: str | None = None,
    train_first: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """`walk_forward`, for a timetable from any source. `train_first` adds to the first day's."""
    model, days, fit = timetable.inputs.model, timetable.days, timetable.inputs.fit
    offered = (ON_ARRIVAL, *BASELINES) if vehicles_of(model) else BASELINES
    yardsticks = baseline_names(offered if baselines is None else baselines, risks, offered)
    contestants = [Contestant(name, risks.get(name)) for name in (*risks, *yardsticks)]
    place = position(reference, [one.name for one in contestants])
    bootstrap.length(len(days))
    every = checks.count("refit_every", refit_every, low=0)
    every = 1 if timetable.inputs.refits_daily else every
    checks.optional_function("progress", progress)
    handover = Handover(model, timetable.followed, reset, billing_period)
    run = Run(timetable, handover, contestants, keep)
    train = {"upper_bound": "none", **train}

    process, fitted = model.uncertainty, None
    for before, day, after in zip([None, *days], days, [*days[1:], None], strict=False):
        if progress is not None:
            progress(day.date)
        with located(f"{day.date:%Y-%m-%d}"), notices.held() as held:
            if fit is not None and (fitted is None or 0 < every <= (day.date - fitted).days):
                process, fitted = fit(timetable.on(day)), day.date
            run.train = train if before else {**train, **(train_first or {})}
            run.day(process, before, day, after)
        # A day without vehicles is nothing to warn of, if it lies among their stays.
        run.data_notes.add(day, (note for note in held if "none overlaps the horizon" not in note))
    return scored(run, place, bootstrap, every if fit else 0)
