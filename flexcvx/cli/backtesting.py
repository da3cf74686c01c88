"""What `flexcvx backtest` does with a case, once its arguments have been read."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

import flexcvx as fx
from flexcvx import notices
from flexcvx.cli import options
from flexcvx.cli.input_file import InputFile
from flexcvx.cli.output import Display, note
from flexcvx.errors import InputError, SolveError, reworded
from flexcvx.evaluate import account
from flexcvx.evaluate.calendar.profiles import dated, profiles_of
from flexcvx.evaluate.calendar.timetable import Timetable
from flexcvx.evaluate.calendar.walking import walk
from flexcvx.evaluate.options import named_risks
from flexcvx.evaluate.scores import Bootstrap
from flexcvx.evaluate.trials import trained
from flexcvx.io.case.calendar import calendar_inputs, known_by
from flexcvx.io.case.history import History
from flexcvx.io.case.holdout import Histories, Holdout, hold_out
from flexcvx.io.case.reader import open_case
from flexcvx.io.case.refit import Refit
from flexcvx.parallel import Workers

_Past = History | Histories
_NO_CALENDAR = "the days cannot follow the calendar, so all reuse the case's own: {}"
_QUICK_PROOF = 48  # stages; with more, one upper bound can take longer than all the days
_LONG = 120  # seconds of further work, which the user is told of
_RADIUS_ERRORS = {
    "^(measure|radii|risk):": "--choose-radius:",
    "give a class such.*": "choose a kind with one parameter, such as l2, kl or cvar",
}


class Tested(NamedTuple):
    case: InputFile
    history: _Past | None
    choice: xr.Dataset | None  # of a radius
    scores: xr.Dataset


def run(path: Path, display: Display, flags: dict[str, Any]) -> Tested:
    try:
        with notices.held() as notes:
            case, history, timetable = _open(path, flags)
    finally:
        for held in dict.fromkeys(notes):
            notices.warn(held)
    with (
        options.crew(flags["workers"], flags["scheduler"]) as workers,
        options.as_flags("keep", "folds", "workers", "reset"),
    ):
        case.check_keep(flags["keep"])
        test = _Test(case.model, display, workers, flags)
        found = None
        try:
            if timetable is not None:
                found = test.on_calendar(history, timetable)
        except SolveError as error:
            if flags["calendar"] or history is None:
                raise
            notes.append(_NO_CALENDAR.format(error))
            notices.warn(notes[-1])
        if found is None:
            assert history is not None
            found = test.on_same_day(history)
    choice, scores = found
    origins = [f"{name}: {own}" for name, own in history.origins.items()] if history else []
    scores = account.described(scores, notes, origins=origins, fit=str(history or "none"))
    return Tested(case, history, choice, scores)


def _open(path: Path, flags: dict[str, Any]) -> tuple[InputFile, _Past | None, Timetable | None]:
    """The case, its history, and its days if they are to follow the calendar."""
    opened = time.perf_counter()
    refit = Refit(flags["history"], flags["column"], flags["outcomes"], flags["states"])
    model, history = open_case(path, refit)
    case, timetable = InputFile(path, model, 1, opened), None
    if history is None and refit != Refit():
        raise InputError(f"{path}: uncertainty: is missing, so there is nothing to fit; add it")
    if model.cyclic and flags["calendar"] is False:
        raise InputError(
            "--same-day: would not count what a cyclic policy stores for the next day; leave it out"
        )
    if model.cyclic:
        flags["calendar"] = True
    if flags["calendar"] is not False:
        inputs = calendar_inputs(path, model, history)
        profiles = profiles_of(model) | {**inputs.files}
        stamped = [key for key, own in profiles.items() if dated(own) is not None]
        try:
            if stamped or flags["calendar"]:
                with options.as_flags("test_days", "stages"):
                    timetable = Timetable(inputs, flags["test_days"], flags["stages"])
        except InputError as error:
            if flags["calendar"] or history is None:
                raise
            notices.warn(_NO_CALENDAR.format(error))
        if timetable is not None and not timetable.followed and not flags["calendar"]:
            timetable = None
            notices.warn(
                f"{', '.join(stamped)}: the files cover no test day but the case's own, so every "
                "day reuses that one's values; extend them to follow the calendar"
            )
        is_optional = not flags["calendar"] and history is not None
        if timetable is not None and is_optional and len(timetable.left_out) > len(timetable.days):
            cause = [*timetable.left_out.values()][-1]
            notices.warn(_NO_CALENDAR.format(f"{cause} on most test days"))
            timetable = None
    if history is None and timetable is None:
        raise InputError(f"{path}: uncertainty: is missing, so there is nothing to test; add it")
    return case, history, timetable


@dataclasses.dataclass
class _Test:
    """Either kind gives the choice of a radius, if one was asked for, and the scores."""

    model: fx.Model
    display: Display
    workers: Workers
    flags: dict[str, Any]

    def on_calendar(
        self, history: _Past | None, timetable: Timetable
    ) -> tuple[xr.Dataset | None, xr.Dataset]:
        flags, choice, days = self.flags, None, len(timetable.days)
        if flags["choose_radius"] is not None:
            if history is None:
                raise InputError("--choose-radius: the case has no uncertainty; leave it out")
            # The case's own day may be later than the test days, so the first of those stands in.
            first = timetable.clock.unchanged(timetable.days[0])
            held = hold_out(known_by(history, timetable.on(first)), 0)
            choice = self._choose(fx.Model(**timetable.fields(first, held.fit(held.past))), held)
        train = options.training(flags) | {"workers": self.workers}
        if flags["time_limit"] is not None:
            train["time_limit"] = flags["time_limit"] / days
        bounded = {"upper_bound": "auto"}
        return choice, walk(
            timetable,
            named_risks(self.model, self._risks(choice)),
            Bootstrap(flags["tail"], 0.95, None, flags["seed"]),
            train=train if flags["gap"] is None else train | bounded,
            train_first=bounded if self.model.stages <= _QUICK_PROOF else None,
            keep=flags["keep"] or None,
            progress=_progress(self.display, days),
            **{name: flags[name] for name in ("refit_every", "reset", "billing_period")},
        )

    def on_same_day(self, history: _Past) -> tuple[xr.Dataset | None, xr.Dataset]:
        flags, workers, policies = self.flags, self.workers, {}
        past, unseen, fit = held = hold_out(history, flags["test_days"])
        # The case's own fit has seen the held-out days.
        model = dataclasses.replace(self.model, uncertainty=fit(past))
        choice = None if flags["choose_radius"] is None else self._choose(model, held)
        for name, risk in self._risks(choice).items():
            self.display.show(f"training under {name}")
            policies[name] = trained(model, risk, options.training(flags) | {"workers": workers})
        self.display.show(f"testing on {unseen.sizes['path']} days")
        tail, seed, keep = flags["tail"], flags["seed"], flags["keep"] or None
        scores = fx.backtest(policies, unseen, tail=tail, seed=seed, keep=keep, workers=workers)
        training = account.period("training", account.dates_of(past))
        return choice, scores.assign_attrs(training, refit_every=0)

    def _risks(self, choice: xr.Dataset | None) -> dict[str, Any]:
        chosen = {} if choice is None else {choice.attrs["risk"]: choice.attrs["risk"]}
        return options.named_risks(self.model, self.flags["risks"]) | chosen

    def _choose(self, model: fx.Model, held: Holdout) -> xr.Dataset:
        flags, (kind, radii) = self.flags, self.flags["choose_radius"]
        self.display.show(f"trying {len(radii)} radii on {flags['folds']} folds")
        given = {name: flags[name] for name in ("folds", "criterion", "tail", "seed")}
        given |= {"train": options.training(flags), "workers": self.workers}
        with reworded(_RADIUS_ERRORS):
            return fx.choose_radius(model, held.past, kind, radii, fit=held.fit, **given)


def _progress(display: Display, days: int) -> Callable[[Any], None]:
    begun: list[float] = []

    def show(date: Any) -> None:
        begun.append(time.perf_counter())
        display.show(f"testing on {date:%Y-%m-%d}, day {len(begun):,} of {days:,}")
        # The first day is slower than the others, so the second is timed.
        if len(begun) == 3 and (left := (begun[2] - begun[1]) * (days - 2)) > _LONG:
            note(
                f"flexcvx: training for each of {days:,} days will take about {left / 60:.0f} more "
                "minutes; --test-days, --time-limit or --same-day is quicker"
            )

    return show
