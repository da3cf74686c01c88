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
def depot(history: Path, cars: int, states: int, days: int, iterations: int | None) -> None:
    """Train cars and half as many heat pumps on one year's wind, and meet the next's."""
    training, test = split(history, read_days(history))
    size, count = spread(history, training), test.sizes["path"]
    test = test.isel(path=np.unique(np.linspace(0, count - 1, days).astype(int)))
    training, test = (part.assign(wind=part["wind"] / size) for part in (training, test))
    model = town(cars, cars // 2, 0, fx.fit_markov(training, states=states))
    policy = finished(model.train(iterations=iterations, upper_bound="none"))
    scores = fx.backtest(
        {"policy": policy}, test, baselines=["rolling horizon", "perfect foresight"]
    )
    click.echo(f"training: {period(training)}, by the method {policy.method!r}")
    click.echo(f"test:     {period(test)}, evenly spread\n")
    click.echo(report(scores))
