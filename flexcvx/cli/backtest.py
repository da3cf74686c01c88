"""`flexcvx backtest`."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flexcvx.cli import options
from flexcvx.cli.input_file import require_toml
from flexcvx.cli.output import displaying, say, say_facts, say_json
from flexcvx.cli.scores import say_scores, say_training, scores_as_json
from flexcvx.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


_ON_CALENDAR = ("refit_every", "stages", "reset", "billing_period")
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
@options.parallel
def backtest(path: Path, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Train on the earlier days of a history, and score on the later ones.

    Where the case's files cover the test days, each day has its own prices, forecasts and stays,
    and begins from the states that the day before left. The output says what was done.
    The history is the case's own, or --history. Beside the policies run a myopic rule, a rolling
    horizon and perfect foresight. Without --risk, the measures are the expectation and the case's
    own. The limits on training apply to each policy.
    """
    from flexcvx.cli.backtesting import run
    from flexcvx.evaluate.account import period_in_words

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
        case, history, choice, scores = run(path, display, flags)
        seconds = case.seconds
        if out:
            case.write(display, out, scores)
    if as_json:
        design = {name: scores.attrs.get(name) for name in _FACTS}
        design["data_warnings"] = scores.attrs.get("data_warnings", "").splitlines()
        say_json(scores_as_json(scores) | design | {"choice": _choice(choice), "seconds": seconds})
        return
    facts = {}
    if history is not None:
        facts = {f"history.{name}": origin for name, origin in history.origins.items()}
        facts |= {"fit": str(history), "trained on": period_in_words(scores.attrs, "training")}
    facts["tested on"] = period_in_words(scores.attrs, "test")
    if choice is not None:
        aim = "least {} cost" if case.sense.sign > 0 else "highest {} profit"
        facts["chosen"] = f"{choice.attrs['risk']}, for the {aim.format(flags['criterion'])}"
    facts |= {"seconds": f"{seconds:.2f}"} | ({"results": str(out)} if out else {})
    say_facts(str(path), facts)
    say("")
    for sentence in scores.attrs["design"][1:]:
        say(textwrap.fill(sentence, 100, initial_indent="  ", subsequent_indent="    "))
    say_training(scores)
    say_scores(scores)


def _choice(choice: xr.Dataset | None) -> dict[str, Any] | None:
    if choice is None:
        return None
    tried = {"radii": choice["radius"].to_numpy(), "scores": choice["score"].to_numpy()}
    return {name: choice.attrs[name] for name in ("risk", "radius", "criterion")} | tried
