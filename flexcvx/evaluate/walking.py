"""A backtest on the calendar: day after day, each decided on what was known by then."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, notices, terms
from flexcvx.checks import Floats
from flexcvx.deciding import simulation
from flexcvx.errors import FlexcvxError, InputError
from flexcvx.evaluate import account
from flexcvx.evaluate.baselines import (
    BASELINES,
    FORESIGHT,
    PLANNING,
    baseline_names,
    one_path,
)
from flexcvx.evaluate.comparison import named_risks
from flexcvx.evaluate.days import Day
from flexcvx.evaluate.handover import Handover
from flexcvx.evaluate.options import (
    checked_model,
    cut_days,
    position,
    stored_hours,
    training_options,
)
from flexcvx.evaluate.profiles import OnDay, closed_units, vehicles_of
from flexcvx.evaluate.scores import Bootstrap, scorecard, sources
from flexcvx.evaluate.stays import ON_ARRIVAL, WAITING, impatience, shortfalls
from flexcvx.evaluate.timetable import Inputs, Timetable, on_clock_of
from flexcvx.evaluate.trials import Finding, finding, trained, training_variables
from flexcvx.fit.days import quantities
from flexcvx.fit.steps import time_step
from flexcvx.fit.vectors import stacked, unstacked
from flexcvx.model import Model, compiled
from flexcvx.model.observations import state_vector
from flexcvx.model.policy import future_costs
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Workers, one_thread
from flexcvx.results.dataset import plain_labels
from flexcvx.uncertainty import Uncertainty
from flexcvx.uncertainty.processes import continued

_TERMINAL = "terminal.cost"
_TROUBLES = ("uncertified", "time_limit", "iteration_limit")  # the gravest first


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


class _Entry(NamedTuple):
    """One day of one policy or baseline."""

    totals: list[float]
    terminal: float
    example: Floats
    kept: dict[str, Floats]


@dataclass
class _Contestant:
    name: str
    risk: Any  # a measure for each stage, or None for a baseline
    left: dict[str, Any] = field(default_factory=dict)
    entries: list[_Entry] = field(default_factory=list)
    trainings: list[Finding] = field(default_factory=list)


class _Notes:
    """Warnings that come day after day, each given once."""

    def __init__(self) -> None:
        self._days: dict[str, tuple[str, set[pd.Timestamp]]] = {}

    def add(self, day: Day, notes: Iterable[str]) -> None:
        for note in notes:
            kind = re.sub(r"\(.*?\)|-?\d[\d.,e+-]*", "", note)
            self._days.setdefault(kind, (note, set()))[1].add(day.date)

    def lines(self) -> list[str]:
        return [
            f"{note} (on {min(days):%Y-%m-%d}{f' and {len(days) - 1} more' * (len(days) > 1)})"
            for note, days in self._days.values()
        ]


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
    contestants = [_Contestant(name, risks.get(name)) for name in (*risks, *yardsticks)]
    place = position(reference, [one.name for one in contestants])
    bootstrap.length(len(days))
    every = checks.count("refit_every", refit_every, low=0)
    every = 1 if timetable.inputs.refits_daily else every
    if progress is not None and not callable(progress):
        raise InputError(f"progress: expected a function, but got {progress!r:.60}")
    run = _Run(timetable, Handover(model, timetable.followed, reset, billing_period), keep)
    train = {"upper_bound": "none", **train}

    process, fitted = model.uncertainty, None
    for before, day, after in zip([None, *days], days, [*days[1:], None], strict=False):
        if progress is not None:
            progress(day.date)
        try:
            with notices.held() as held:
                if fit is not None and (fitted is None or 0 < every <= (day.date - fitted).days):
                    process, fitted = fit(timetable.on(day)), day.date
                run.train = train if before else {**train, **(train_first or {})}
                run.day(contestants, process, before, day, after)
        except FlexcvxError as error:
            raise type(error)(f"{day.date:%Y-%m-%d}: {error}") from None
        # A day without vehicles is nothing to warn of, if it lies among their stays.
        run.data_notes.add(day, (note for note in held if "none overlaps the horizon" not in note))
    return run.result(contestants, place, bootstrap, every if fit else 0)


class _Run:
    def __init__(self, timetable: Timetable, handover: Handover, keep: Any) -> None:
        self._timetable, self._handover, self._model = timetable, handover, timetable.inputs.model
        self.train: Mapping[str, Any] = {}  # the options for the day at hand
        self._fleets = tuple(f"{name}." for name in vehicles_of(self._model))
        self._kept = {} if keep is None else compiled(self._model).layout(keep).labels
        self._shown = account.example_variables(self._model)
        self.data_notes, self._notes = _Notes(), _Notes()

    def day(
        self,
        contestants: Sequence[_Contestant],
        process: Uncertainty | None,
        before: Day | None,
        day: Day,
        after: Day | None,
    ) -> None:
        fields = self._timetable.fields(day, self._continued(process, day))
        start = fields["initial"] = self._handover.plain(contestants[0].left, before, day)
        shared = Model(**fields)
        observed, whole = self._observed(shared, day)
        for one in contestants:
            state = self._handover.plain(one.left, before, day)
            state |= self._handover.vehicles(one.left, shared)
            changes: dict[str, Any] = {"initial": state}
            if one.name == ON_ARRIVAL and one.risk is None:
                changes["units"] = {**fields["units"], **impatience(shared)}
            # A policy is trained from its own states. A baseline can begin anywhere.
            is_alike = start.keys() <= state.keys() and one.risk is None
            is_shared = len(changes) == 1 and (is_alike or _same(shared, start, state))
            model = shared if is_shared else Model(**fields | changes)
            try:
                arrays = self._operate(one, model, state, day, observed, whole)
            except FlexcvxError as error:
                raise type(error)(f"{one.name}: {error}") from None
            one.left = self._handover.leave(arrays, model, day, after)
            one.entries.append(self._entry(arrays, model, day, is_last=after is None))

    def _continued(self, process: Uncertainty | None, day: Day) -> Uncertainty | None:
        """A chain that starts from an observation takes the last that came before the day."""
        if process is None:
            return None
        last = {}
        for name, series in self._timetable.history.items():
            step = pd.Timedelta(hours=day.horizon.lengths[0])
            value = day._replace(start=day.start - step).means(series)[0, 0]
            known = series[series.index + time_step(name, series.index) <= day.start].dropna()
            last[name] = known.iloc[-1] if np.isnan(value) and len(known) else value
        is_known = last.keys() >= set(process.names) and not np.isnan([*last.values()]).any()
        return continued(process, last) if is_known else process

    def _observed(self, model: Model, day: Day) -> tuple[Floats, Floats]:
        """What happened in the stages that are carried out, and as far as is known in all."""
        own, history = compiled(model), self._timetable.history
        uniform = np.random.default_rng(day.date.toordinal()).random((1, model.stages))
        drawn, median = (
            simulation.sample(own.scaled, u)[1][0] for u in (uniform, 0 * uniform + 0.5)
        )
        for at, name in enumerate(own.horizon.quantities):
            if name in history:
                drawn[:, at] = day.means(history[name])[:, 0]
        return drawn[: day.carried], np.where(np.isnan(drawn), median, drawn)

    def _operate(
        self,
        one: _Contestant,
        model: Model,
        state: dict[str, Any],
        day: Day,
        observed: Floats,
        whole: Floats,
    ) -> dict[str, Floats]:
        """The arrays of the stages that are carried out."""
        own = compiled(model)
        wanted = [*self._kept, *self._shown, *self._handover.carried, *shortfalls(model)]
        wanted += [_TERMINAL, f"{WAITING}.cost", *(n for s in sources(model).values() for n in s)]
        known = own.layout().labels
        layout = own.layout([name for name in wanted if name in known])
        if one.risk is None:
            rule = PLANNING if one.name == ON_ARRIVAL else one.name
            start = state_vector(own.problem, 0, model.states | state)[0]
            seen = whole if rule == FORESIGHT else observed
            arrays, notes = one_path(rule, model, seen, layout, start)
        else:
            with notices.held() as advice:
                policy = trained(model, [one.risk[at] for at in day.like], self.train)
            one.trainings.append(finding(policy))
            futures = future_costs(policy)
            recording = simulation.Recording(futures.problem, layout, observed[None])
            with one_thread():
                recording.follow(futures.rule(), simulation.locate(futures.problem, observed[None]))
            arrays, notes = (
                recording.arrays,
                recording.notes | dict(zip(advice, advice, strict=True)),
            )
        self._notes.add(day, (f"{one.name}: {note}" for note in notes.values()))
        arrays = {name: array[: day.carried] for name, array in arrays.items()}
        if (waiting := arrays.get(f"{WAITING}.cost")) is not None:  # it is no real cost
            arrays["cost"] -= waiting
            arrays.get("price", np.zeros(0))[:] = np.nan
        return arrays

    def _entry(self, arrays: dict[str, Floats], model: Model, day: Day, *, is_last: bool) -> _Entry:
        ending = np.nan_to_num(arrays.get(_TERMINAL, 0 * arrays["cost"]))
        if not is_last and not self._handover.ends_daily:
            # It stood in for the days that now follow, which pay their own way.
            arrays["cost"] -= ending
            arrays[_TERMINAL] = ending = 0 * ending

        def total(names: Iterable[str], weights: Any) -> float:
            present = (arrays[name].reshape(day.carried, -1) for name in names if name in arrays)
            return float(sum((np.nansum(array, axis=1) * weights).sum() for array in present))

        hours, worth = day.horizon.lengths[: day.carried], model.discount ** np.arange(day.carried)
        totals = [total(["cost"], worth)]
        totals += [
            total(own, 1 if k == "discomfort" else hours) for k, own in sources(model).items()
        ]
        totals += [total(shortfalls(model), 1)] if self._fleets else []
        kept = {name: arrays[name][:, 0] for name in self._kept if name in arrays}
        for name in (name for name in kept if name.startswith(self._fleets)):
            kept[name] = kept[name].reshape(day.carried, -1).sum(axis=1)
        example = account.example_table(arrays, self._shown, day.carried)
        return _Entry(totals, float(worth @ ending[:, 0]), example, kept)

    def result(
        self, contestants: Sequence[_Contestant], reference: int, bootstrap: Bootstrap, every: int
    ) -> xr.Dataset:
        timetable, handover, days = self._timetable, self._handover, self._timetable.days
        dates = pd.DatetimeIndex([day.date for day in days]).as_unit("ns")
        table = np.array([[e.totals for e in one.entries] for one in contestants]).swapaxes(1, 2)
        names, coords = [one.name for one in contestants], {"day": ("path", dates.to_numpy())}
        result = scorecard("policy", names, table, reference, bootstrap, coords)
        result = result.assign(training_variables([_overall(c.trainings) for c in contestants]))
        endings = [[entry.terminal for entry in one.entries] for one in contestants]
        result["terminal_cost"] = ("policy", "path"), np.array(endings)
        for name, labels in self._kept.items():
            result[name] = self._stacked(contestants, name, labels)
        path = account.typical(table[0, 0])
        examples = np.array([one.entries[path].example for one in contestants])
        result = account.with_example(result, path, examples, self._shown, days[path].horizon)

        left_out = [f"{date:%Y-%m-%d}: {why}" for date, why in timetable.left_out.items()]
        data = [
            f"{key}: has values for no test day but the model's own, so every day reuses those"
            for key in timetable.for_one_day
        ]
        if left_out:
            data.append(f"gaps leave out {len(left_out)} day(s), the first being {left_out[0]}")
        data += self.data_notes.lines()
        notes = self._notes.lines()
        for note in (*data, *notes):
            notices.warn(note)
        return account.described(
            compiled(self._model).sense.stated(result),
            data,
            **compiled(self._model).horizon.description,
            risks=[
                "" if c.risk is None else compiled(self._model).describe(c.risk)
                for c in contestants
            ],
            method="backtest",
            mode="calendar",
            step_hours=stored_hours(self._model),
            discount=float(self._model.discount),
            observed=list(timetable.history),
            profiles_followed=timetable.followed,
            profiles_reused=timetable.reused,
            units_not_inspected=closed_units(self._model),
            states_carried=handover.carried,
            states_reset=handover.reset,
            states_reset_by_period=handover.peaks,
            billing_period=handover.billing_period,
            refit_every=every,
            days_left_out=left_out,
            **account.period("test", dates),
            **account.period("training", timetable.past if timetable.inputs.fit else None),
            **({"warnings": "\n".join(notes)} if notes else {}),
        )

    def _stacked(self, contestants: Sequence[_Contestant], name: str, labels: Any) -> xr.DataArray:
        """A kept variable over (policy, path, stage). It is NaN after the end of a short day."""
        days, is_fleet = self._timetable.days, name.startswith(self._fleets)
        axes = [] if is_fleet else terms.axes_of(labels)
        longest = max(day.carried for day in days)
        values = np.full((len(contestants), len(days), longest, *map(len, axes)), np.nan)
        for row, one in zip(values, contestants, strict=True):
            for own, entry, day in zip(row, one.entries, days, strict=True):
                own[: day.carried] = entry.kept.get(name, 0 if is_fleet else np.nan)
        coords = {"stage": np.arange(longest)} | {axis.name: plain_labels(axis) for axis in axes}
        return xr.DataArray(values, coords, ("policy", "path", *coords))


def _same(model: Model, first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether `model`, which was given the states `first`, starts from `second` too."""
    own = model.states
    return first.keys() <= second.keys() and all(
        name in own and np.allclose(own[name], value, 1e-12, 1e-12)
        for name, value in second.items()
    )


def _overall(trainings: Sequence[Finding]) -> Finding | None:
    """The first day's bounds, with a status that hides no other day's trouble."""
    if not trainings:
        return None
    statuses = {own.status for own in trainings}
    status = next((own for own in _TROUBLES if own in statuses), trainings[0].status)
    return trainings[0]._replace(status=status)
