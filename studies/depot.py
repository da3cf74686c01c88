"""`python -m studies depot`: a fleet's policy beside the rolling horizon, on unseen days."""

from pathlib import Path

import click
import numpy as np

import flexcvx as fx
from studies.first_policy import report, split
from studies.history import finished, period, read_days, spread
from studies.towns import town


@click.command()
@click.option(
    "--history",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    default=fx.synthetic_history_path,
    help="A wind forecast and its actuals. By default, a synthetic one.",
)
@click.option("--cars", type=click.IntRange(2), default=40, show_default=True)
@click.option("--days", type=click.IntRange(2), default=366, show_default=True, help="To test on.")
@click.option("--iterations", type=click.IntRange(1), help="Stop training sooner.")
@click.option(
    "--states", type=click.IntRange(1), default=15, show_default=True, help="Of the chain."
)
@click.option(
    "--hold-out",
    type=click.Choice(["year", "weeks"]),
    default="year",
    show_default=True,
    help="Test on the following year, or on every other week.",
)
def depot(
    history: Path, cars: int, states: int, hold_out: str, days: int, iterations: int | None
) -> None:
    """Train cars and half as many heat pumps on some days' wind, and meet that of others."""
    whole = read_days(history)
    if hold_out == "year":
        training, test = split(history, whole)
    else:
        weeks = (whole["day"] - whole["day"][0]).values // np.timedelta64(7, "D")
        training, test = (whole.isel(path=weeks % 2 == side) for side in (0, 1))
    size, count = spread(history, training), test.sizes["path"]
    test = test.isel(path=np.unique(np.linspace(0, count - 1, days).astype(int)))
    training, test = (part.assign(wind=part["wind"] / size) for part in (training, test))
    model = town(cars, cars // 2, 0, fx.fit_markov(training, states=states))
    policy = finished(model.train(iterations=iterations, upper_bound="none"))
    scores = fx.backtest(
        {"policy": policy}, test, baselines=["rolling horizon", "perfect foresight"]
    )
    click.echo(f"training: {period(training)}, by the method {policy.method!r}")
    click.echo(f"test:     {period(test)}\n")
    click.echo(report(scores))
