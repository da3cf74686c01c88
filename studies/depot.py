"""`python -m studies depot`: a fleet's policy beside the rolling horizon, on unseen days."""

from pathlib import Path

import click
import numpy as np
import xarray as xr

import flexcvx as fx
from studies.first_policy import split
from studies.history import finished, period, read_days, spread
from studies.towns import town
from studies.wind.design import BLOCK_DAYS
from studies.wind.intervals import METRICS, change

_FOLDS = 4


def folds(history: Path, hold_out: str) -> list[tuple[xr.Dataset, xr.Dataset]]:
    """Pairs of training days and test days."""
    whole = read_days(history)
    if hold_out == "year":
        return [split(history, whole)]
    count = whole.sizes["path"]
    if count < _FOLDS * BLOCK_DAYS:
        raise fx.InputError(
            f"{history}: has {count} whole days; give {_FOLDS * BLOCK_DAYS} or more"
        )
    quarter = np.arange(count) * _FOLDS // count
    return [(whole.isel(path=quarter != q), whole.isel(path=quarter == q)) for q in range(_FOLDS)]


@click.command()
@click.option(
    "--history",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    default=fx.synthetic_history_path,
    help="A wind forecast and its actuals. By default, a synthetic one.",
)
@click.option(
    "--hold-out",
    type=click.Choice(["year", "quarters"]),
    default="year",
    show_default=True,
    help="Test on the following year, or on each quarter of the days after training on the rest.",
)
@click.option("--cars", type=click.IntRange(2), default=40, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Of the depot.")
@click.option(
    "--ramp",
    type=click.FloatRange(0, min_open=True),
    default=np.inf,
    help="The share of its rating by which a car's power may change in an hour.",
)
@click.option(
    "--states", type=click.IntRange(1), default=15, show_default=True, help="Of the chain."
)
@click.option("--days", type=click.IntRange(2), help="Test each policy on no more than so many.")
@click.option("--iterations", type=click.IntRange(1), help="Stop training sooner.")
def depot(
    history: Path,
    hold_out: str,
    cars: int,
    seed: int,
    ramp: float,
    states: int,
    days: int | None,
    iterations: int | None,
) -> None:
    """Train cars and half as many heat pumps on some days' wind, and meet that of others."""
    parts = []
    for training, test in folds(history, hold_out):
        size, count = spread(history, training), test.sizes["path"]
        test = test.isel(path=np.unique(np.linspace(0, count - 1, days or count).astype(int)))
        training, test = (part.assign(wind=part["wind"] / size) for part in (training, test))
        chain = fx.fit_markov(training, states=states)
        model = town(cars, cars // 2, 0, chain, seed=seed, ramp=ramp)
        policy = finished(model.train(iterations=iterations, upper_bound="none"))
        scores = fx.backtest(
            {"policy": policy}, test, baselines=["rolling horizon", "perfect foresight"]
        )
        parts.append(scores["total_cost"].transpose("policy", ...).to_numpy())
        ours, rolling, _ = parts[-1].mean(axis=1)
        click.echo(
            f"{period(test)}: {ours:.1f} against {rolling:.1f}, after training on "
            f"{training.sizes['path']} others by the method {policy.method!r}"
        )
    costs = np.hstack(parts)
    click.echo(f"\nThe mean cost of {costs.shape[1]} test days:")
    for name, own in zip(scores["policy"].to_numpy(), costs, strict=True):
        click.echo(f"{name:<18}{own.mean():>10,.1f}")
    if costs.shape[1] >= 2 * BLOCK_DAYS:
        found = change(costs[:1], costs[1:2], METRICS["mean"])
        low, high = found.limits(0.95)
        click.echo(
            f"\nFrom the rolling horizon to the policy: {found.percent:+.1f}%, with a 95% "
            f"interval of {low:+.1f}% to {high:+.1f}%"
        )
