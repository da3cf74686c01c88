"""`flexcvx backtest`."""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import flexcvx as fx
from flexcvx.cli import options
from flexcvx.cli.output import Display, displaying, say_facts, say_json
from flexcvx.cli.scores import say_scores, say_training, scores_as_json
from flexcvx.cli.subject import Subject, require_toml
from flexcvx.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from flexcvx.io.case.holdout import Holdout
    from flexcvx.parallel import Workers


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
    type=click.Choice(["mean", "cvar", "max"]),
    default="mean",
    show_default=True,
    help="The cost that --choose-radius minimises.",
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

    The history is the case's own, or --history. Beside the policies run a myopic rule, a rolling
    horizon and perfect foresight. Without --risk, the measures are the expectation and the case's
    own. The limits on training apply to each policy.
    """
    from flexcvx.io.case.holdout import hold_out
    from flexcvx.io.case.reader import open_case
    from flexcvx.io.case.refit import Refit

    require_toml(path)
    options.require("history", by=["column"])
    options.require("choose_radius", by=["folds", "criterion"])
    options.require("out", by=["keep"])
    if flags["outcomes"] and flags["states"]:
        raise InputError("--outcomes: cannot be used with --states; leave one out")
    with displaying(f"reading {path}") as display:
        opened = time.perf_counter()
        refit = Refit(flags["history"], flags["column"], flags["outcomes"], flags["states"])
        model, history = open_case(path, refit)
        if history is None:
            raise InputError(
                f"{path}: uncertainty: is missing, so there is nothing to test; add it"
            )
        past, unseen, fit = held = hold_out(history, flags["test_days"])
        # The case's own fit has seen the held-out days.
        subject = Subject(path, dataclasses.replace(model, uncertainty=fit(past)), 1, opened)
        with (
            options.crew(flags["workers"], flags["scheduler"]) as workers,
            options.as_flags("keep", "folds", "workers"),
        ):
            subject.check_keep(flags["keep"])
            choice = _choose(subject, held, display, workers, flags)
            scores = _score(subject, choice, unseen, display, workers, flags)
        seconds = subject.seconds
        if out:
            subject.write(display, out, scores)
    if as_json:
        days = {"training_days": past.sizes["path"], "test_days": unseen.sizes["path"]}
        say_json({**scores_as_json(scores), **days, "choice": _choice(choice), "seconds": seconds})
        return
    facts = {f"history.{name}": origin for name, origin in history.origins.items()}
    facts |= {"fit": str(history), "trained on": _span(past), "tested on": _span(unseen)}
    if choice is not None:
        facts["chosen"] = f"{choice.attrs['risk']}, for the least {flags['criterion']} cost"
    facts |= {"seconds": f"{seconds:.2f}"} | ({"results": str(out)} if out else {})
    say_facts(str(path), facts)
    say_training(scores)
    say_scores(scores)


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

    risks, policies = options.named_risks(subject.model, flags["risks"]), {}
    if choice is not None:
        risks[choice.attrs["risk"]] = choice.attrs["risk"]
    for name, risk in risks.items():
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


def _span(days: xr.Dataset) -> str:
    dates = days["day"].to_index()
    return (
        f"{len(dates):,} day{'s' * (len(dates) != 1)}, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
    )
