"""`flexcvx backtest`."""

from __future__ import annotations

import dataclasses
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import flexcvx as fx
from flexcvx.cli import options
from flexcvx.cli.output import Display, displaying, note, say, say_facts, say_json
from flexcvx.cli.scores import say_scores, say_training, scores_as_json
from flexcvx.cli.subject import Subject, require_toml
from flexcvx.errors import InputError, SolveError

if TYPE_CHECKING:
    import xarray as xr

    from flexcvx.evaluate.calendar.timetable import Timetable
    from flexcvx.io.case.history import History
    from flexcvx.io.case.holdout import Histories, Holdout
    from flexcvx.parallel import Workers

_ON_CALENDAR = ("refit_every", "stages", "reset", "billing_period")
_NO_CALENDAR = "the days cannot follow the calendar, so all reuse the case's own: {}"
_LONG = 120  # seconds of further work, which the user is told of
_FACTS = (
    *("mode", "training_days", "training_from", "training_to", "test_days", "test_from", "test_to"),
    *("profiles_followed", "profiles_reused", "states_carried", "states_reset", "days_left_out"),
)


class _Radii(click.ParamType):
    name = "radii"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, list[float]]:
        kind, _, listed = value.partition(":")
        try:
            return kind.strip(), [float(radius) for radius in listed.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a kind and its radii, such as l2:0,0.1,0.3.", param, ctx)


@click.command(cls=options.Command)
@options.case
@click.option(
    "--history",
    type=options.PATH,
    metavar="FILE",
    help="Forecasts and actuals, whose difference is the case's random quantity.",
)
@click.option("--column", metavar="NAME", help="Take this column of --history instead.")
@click.option("--outcomes", type=options.COUNT, metavar="N", help="Fit independent outcomes.")
@click.option("--states", type=options.COUNT, metavar="N", help="Fit a Markov chain.")
@click.option(
    "--test-days", type=options.COUNT, metavar="N", help="Hold out the last N; by default a third."
)
@click.option(
    "--calendar/--same-day",
    default=None,
    help="Run each day on its own date and carry the states, or reuse the case's own day. By "
    "default the calendar, if a file of profiles or stays covers the test days.",
)
@click.option(
    "--refit-every",
    type=click.IntRange(min=0),
    default=1,
    show_default=True,
    metavar="DAYS",
    help="Fit the uncertainty again this often; 0 for never.",
)
@click.option(
    "--stages",
    type=options.COUNT,
    metavar="N",
    help="Carry out N stages a day; look ahead in the rest.",
)
@click.option(
    "--reset",
    multiple=True,
    metavar="STATE",
    help="Start this state afresh each day; * is a wildcard. Repeat it for more.",
)
@click.option(
    "--billing-period",
    type=click.Choice(["day", "week", "month", "year"]),
    default="month",
    show_default=True,
    help="How often a connection's peak starts afresh.",
)
@options.risks
@click.option(
    "--choose-radius",
    type=_Radii(),
    metavar="KIND:R,R,...",
    help="Add a policy whose radius is cross-validated on the training days, as in l2:0,0.1,0.3.",
)
@click.option(
    "--folds",
    type=click.IntRange(min=2),
    default=5,
    show_default=True,
    metavar="N",
    help="For --choose-radius.",
)
@click.option(
    "--criterion",
    type=click.Choice(["mean", "cvar", "max", "min"]),
    default="mean",
    show_default=True,
    help="What --choose-radius goes by. The worst day is max of a cost, and min of a profit.",
)
@options.tail
@options.stopping
@options.seed
@options.out
@options.keep
@options.as_json
@options.workers
@options.scheduler
def backtest(path: Path, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Train on the earlier days of a history, and score on the later ones.

    Where the case's files cover the test days, each day has its own prices, forecasts and stays,
    and begins from the states that the day before left. The output says what was done.
    The history is the case's own, or --history. Beside the policies run a myopic rule, a rolling
    horizon and perfect foresight. Without --risk, the measures are the expectation and the case's
    own. The limits on training apply to each policy.
    """
    from flexcvx import notices
    from flexcvx.evaluate.account import described

    require_toml(path)
    options.require("history", by=["column"])
    options.require("choose_radius", by=["folds", "criterion"])
    options.require("out", by=["keep"])
    if flags["outcomes"] and flags["states"]:
        raise InputError("--outcomes: cannot be used with --states; leave one out")
    for flag in options.given(_ON_CALENDAR):
        if flags["calendar"] is False:
            raise InputError(f"{flag}: has no effect with --same-day; leave one of them out")
        flags["calendar"] = True
    with displaying(f"reading {path}") as display:
        try:
            with notices.held() as notes:
                subject, history, timetable = _open(path, flags)
        finally:
            for held in dict.fromkeys(notes):
                notices.warn(held)
        with (
            options.crew(flags["workers"], flags["scheduler"]) as workers,
            options.as_flags("keep", "folds", "workers", "reset"),
        ):
            subject.check_keep(flags["keep"])
            found = None
            try:
                if timetable is not None:
                    found = _on_calendar(subject, history, timetable, display, workers, flags)
            except SolveError as error:
                if flags["calendar"] or history is None:
                    raise
                notes.append(_NO_CALENDAR.format(error))
                notices.warn(notes[-1])
            if found is None:
                assert history is not None
                found = _on_same_day(subject, history, display, workers, flags)
            choice, scores = found
        origins = {} if history is None else history.origins
        sources = {"origins": [f"{name}: {origin}" for name, origin in origins.items()]}
        scores = described(scores, notes, **sources, fit=str(history or "none"))
        seconds = subject.seconds
        if out:
            subject.write(display, out, scores)
    if as_json:
        design = {name: scores.attrs.get(name) for name in _FACTS}
        design["data_warnings"] = scores.attrs.get("data_warnings", "").splitlines()
        say_json(scores_as_json(scores) | design | {"choice": _choice(choice), "seconds": seconds})
        return
    facts = {f"history.{name}": origin for name, origin in origins.items()}
    if history is not None:
        facts |= {"fit": str(history), "trained on": _span(scores, "training")}
    facts["tested on"] = _span(scores, "test")
    if choice is not None:
        aim = "least {} cost" if subject.sense.sign > 0 else "highest {} profit"
        facts["chosen"] = f"{choice.attrs['risk']}, for the {aim.format(flags['criterion'])}"
    facts |= {"seconds": f"{seconds:.2f}"} | ({"results": str(out)} if out else {})
    say_facts(str(path), facts)
    say("")
    for sentence in scores.attrs["design"][1:]:
        say(textwrap.fill(sentence, 100, initial_indent="  ", subsequent_indent="    "))
    say_training(scores)
    say_scores(scores)


def _open(
    path: Path, flags: dict[str, Any]
) -> tuple[Subject, History | Histories | None, Timetable | None]:
    """The case, its history, and its days if they are to follow the calendar."""
    from flexcvx import notices
    from flexcvx.evaluate.calendar.profiles import dated, profiles_of
    from flexcvx.evaluate.calendar.timetable import Timetable
    from flexcvx.io.case.calendar import calendar_inputs
    from flexcvx.io.case.reader import open_case
    from flexcvx.io.case.refit import Refit

    opened = time.perf_counter()
    refit = Refit(flags["history"], flags["column"], flags["outcomes"], flags["states"])
    model, history = open_case(path, refit)
    subject, timetable = Subject(path, model, 1, opened), None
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
        stamped = [
            k
            for k, own in (profiles_of(model) | {**inputs.files}).items()
            if dated(own) is not None
        ]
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
    return subject, history, timetable


def _on_calendar(
    subject: Subject,
    history: History | Histories | None,
    timetable: Timetable,
    display: Display,
    workers: Workers,
    flags: dict[str, Any],
) -> tuple[xr.Dataset | None, xr.Dataset]:
    from flexcvx.evaluate.calendar.walking import walk
    from flexcvx.evaluate.options import named_risks
    from flexcvx.evaluate.scores import Bootstrap
    from flexcvx.io.case.calendar import known_by
    from flexcvx.io.case.holdout import hold_out

    choice = None
    if flags["choose_radius"] is not None:
        if history is None:
            raise InputError("--choose-radius: the case has no uncertainty; leave it out")
        # The case's own day may be later than the test days, so the first of those stands for it.
        first = timetable.clock.unchanged(timetable.days[0])
        held = hold_out(known_by(history, timetable.on(first)), 0)
        model = fx.Model(**timetable.fields(first, held.fit(held.past)))
        choice = _choose(dataclasses.replace(subject, model=model), held, display, workers, flags)
    days, train = timetable.days, options.training(flags) | {"workers": workers}
    if flags["time_limit"] is not None:
        train["time_limit"] = flags["time_limit"] / len(days)
    bounded = {"upper_bound": "auto"}
    return choice, walk(
        timetable,
        named_risks(subject.model, _risks(subject, choice, flags)),
        Bootstrap(flags["tail"], 0.95, None, flags["seed"]),
        train=train if flags["gap"] is None else train | bounded,
        train_first=bounded,
        keep=flags["keep"] or None,
        progress=_progress(display, len(days)),
        **{name: flags[name] for name in ("refit_every", "reset", "billing_period")},
    )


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


def _on_same_day(
    subject: Subject,
    history: History | Histories,
    display: Display,
    workers: Workers,
    flags: dict[str, Any],
) -> tuple[xr.Dataset | None, xr.Dataset]:
    from flexcvx.evaluate.account import dates_of, period
    from flexcvx.io.case.holdout import hold_out

    past, unseen, fit = held = hold_out(history, flags["test_days"])
    # The case's own fit has seen the held-out days.
    model = dataclasses.replace(subject.model, uncertainty=fit(past))
    subject = dataclasses.replace(subject, model=model)
    choice = _choose(subject, held, display, workers, flags)
    scores = _score(subject, choice, unseen, display, workers, flags)
    return choice, scores.assign_attrs(period("training", dates_of(past)), refit_every=0)


def _risks(subject: Subject, choice: xr.Dataset | None, flags: dict[str, Any]) -> dict[str, Any]:
    chosen = {} if choice is None else {choice.attrs["risk"]: choice.attrs["risk"]}
    return options.named_risks(subject.model, flags["risks"]) | chosen


def _choose(
    subject: Subject,
    held: Holdout,
    display: Display,
    workers: Workers,
    flags: dict[str, Any],
) -> xr.Dataset | None:
    from flexcvx.io.case.tables import reworded

    if flags["choose_radius"] is None:
        return None
    kind, radii = flags["choose_radius"]
    display.show(f"trying {len(radii)} radii on {flags['folds']} folds")
    rules = {
        "^(measure|radii|risk):": "--choose-radius:",
        "give a class such.*": "choose a kind with one parameter, such as l2, kl or cvar",
    }
    with reworded(rules):
        return fx.choose_radius(
            subject.model,
            held.past,
            kind,
            radii,
            fit=held.fit,
            train=options.training(flags),
            workers=workers,
            **{name: flags[name] for name in ("folds", "criterion", "tail", "seed")},
        )


def _score(
    subject: Subject,
    choice: xr.Dataset | None,
    unseen: xr.Dataset,
    display: Display,
    workers: Workers,
    flags: dict[str, Any],
) -> xr.Dataset:
    from flexcvx.evaluate.trials import trained

    policies = {}
    for name, risk in _risks(subject, choice, flags).items():
        display.show(f"training under {name}")
        policies[name] = trained(
            subject.model, risk, options.training(flags) | {"workers": workers}
        )
    display.show(f"testing on {unseen.sizes['path']} days")
    return fx.backtest(
        policies,
        unseen,
        tail=flags["tail"],
        seed=flags["seed"],
        keep=flags["keep"] or None,
        workers=workers,
    )


def _choice(choice: xr.Dataset | None) -> dict[str, Any] | None:
    if choice is None:
        return None
    tried = {"radii": choice["radius"].to_numpy(), "scores": choice["score"].to_numpy()}
    return {name: choice.attrs[name] for name in ("risk", "radius", "criterion")} | tried


def _span(scores: xr.Dataset, name: str) -> str:
    count, first, last = (scores.attrs[f"{name}_{end}"] for end in ("days", "from", "to"))
    return f"{count:,} day{'s' * (count != 1)}, {first} to {last}"
