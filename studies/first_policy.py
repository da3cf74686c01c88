"""`python -m studies first-policy`: train on one year's forecast errors, and meet the next's."""

from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr

import flexcvx as fx
from studies.history import finished, period, read_days, spread

_ROBUST = fx.L2(radius=0.1)
_CHAIN_STATES = 5
_FEWEST_DAYS = 7  # on either side of the split
_COLUMNS = {
    "mean_cost": "mean cost",
    "cvar_cost": "worst 10%",
    "max_cost": "worst day",
    "shed_energy": "shed",
    "curtailment": "curtailed",
    "discomfort": "discomfort",
}


def split(path: Path, days: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The first calendar year and the next; or, lacking those, two thirds and the rest."""
    years = days["day"].dt.year.to_numpy()
    training, test = years == years[0], years == years[0] + 1
    if min(training.sum(), test.sum()) < _FEWEST_DAYS:
        if len(years) < 3 * _FEWEST_DAYS:
            raise fx.InputError(
                f"{path}: has {len(years)} whole days; give at least {3 * _FEWEST_DAYS}"
            )
        click.echo(
            f"The history lacks {_FEWEST_DAYS} whole days in both {years[0]} and {years[0] + 1}, "
            "so its first two thirds train and the rest test."
        )
        training = np.arange(len(years)) < 2 * len(years) // 3
        test = ~training
    return days.isel(path=training), days.isel(path=test)


def portfolio(size: float, uncertainty: fx.Markov) -> fx.Model:
    """One unit of each kind, in proportion to a typical error of `size`."""
    plant = fx.Conventional(up_limit=size, down_limit=size, up_cost=60, down_cost=6)
    battery = fx.Storage(
        capacity=2 * size,
        initial_energy=size,
        charge_limit=size / 2,
        discharge_limit=size / 2,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        throughput_cost=1,
    )
    cars = fx.DeferrableLoad(
        power_limit=size / 2,
        capacity=2 * size,
        required=[0] * 23 + [2 * size],
        ramp_up=size / 4,
        curtail_cost=200,
    )
    houses = fx.ThermostaticLoad(
        initial_temperature=21,
        ideal=21,
        ambient=11,
        leak=0.05,
        heat_limit=size / 2,
        heat_gain=2 / size,
        discomfort=fx.Discomfort(cold=8 * size, warm=8 * size, exponent=2),
    )
    return fx.Model(
        {"plant": plant, "battery": battery, "cars": cars, "houses": houses},
        # The houses' steady draw was bought ahead, so only departures from it need balancing.
        balance=fx.Balance(demand=-size / 4, wind=fx.Random("wind"), shed_cost=600, spill_cost=12),
        terminal={
            "battery.energy": fx.TerminalValue(target=size, below=90),
            "houses.temperature": fx.TerminalValue(target=21, below=45 * size),
        },
        uncertainty=uncertainty,
        stages=24,
    )


@click.command("first-policy")
@click.option(
    "--history",
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="CSV file of forecast and actual wind.",
)
@click.option(
    "--iterations",
    default=60,
    show_default=True,
    type=click.IntRange(min=1),
    help="Most iterations for each policy.",
)
def first_policy(history: Path, iterations: int) -> None:
    """Train an L2-robust policy on one year's wind, and test it on the next's."""
    training, test = split(history, read_days(history))
    size = spread(history, training)
    model = portfolio(size, fx.fit_markov(training, states=_CHAIN_STATES))
    click.echo(f"training:  {period(training)}, as a chain of up to {_CHAIN_STATES} states")
    click.echo(f"test:      {period(test)}")
    click.echo(f"portfolio: {', '.join(model.units)}, sized for a typical error of {size:.4g}\n")

    policies = {}
    for risk in (_ROBUST, fx.Expectation()):
        policy = finished(model.train(risk, iterations=iterations, upper_bound="none"))
        policies[str(risk)] = policy
        click.echo(
            f"{risk}: lower bound {policy.lower_bound:,.0f} on its own objective, "
            f"{policy.status} after {policy.iterations} iterations"
        )
    click.echo(f"\n{report(fx.backtest(policies, test))}")


def report(result: xr.Dataset) -> str:
    estimates = result["estimate"].sel(metric=list(_COLUMNS)).to_numpy()
    table = pd.DataFrame(estimates, result["policy"].to_numpy(), list(_COLUMNS.values()))
    lines = [
        "Per test day:",
        table.to_string(float_format="{:z,.1f}".format),
        f"\nMean cost less that of {result['policy'].item(0)}, with its 95% interval:",
    ]
    for name in result["policy"].to_numpy()[1:]:
        row = result.sel(policy=name, metric="mean_cost")
        middle, low, high = (float(row[f"difference{end}"]) for end in ("", "_lower", "_upper"))
        lines.append(f"{name:<18}{middle:>+12,.1f}  ({low:+,.1f} to {high:+,.1f})")
    return "\n".join(lines)
