"""`python -m studies year`."""

from pathlib import Path

import click

import flexcvx as fx
from studies.year import data, findings
from studies.year.design import FULL, QUICK
from studies.year.fleet import Fleet
from studies.year.study import Study


@click.command()
@click.option(
    "--data",
    "folder",
    required=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"Folder with {data.MARKET} and {data.STAYS}.",
)
@click.option(
    "--out",
    default="year-study",
    show_default=True,
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="Folder for each day's results and the figure.",
)
@click.option("--quick", is_flag=True, help="Try every step on the first few days.")
@click.option("--workers", default=1, type=click.IntRange(1, 2), help="Number of processes.")
def year(folder: Path, out: Path, quick: bool, workers: int) -> None:
    """Charge real cars at real prices, day after day."""
    market, stays, unusable = data.read(folder)
    study = Study(QUICK if quick else FULL, market, Fleet.of(stays, market.index))
    out.mkdir(parents=True, exist_ok=True)
    click.echo(f"{len(stays):,} stays are used, and {unusable:,} cannot be planned.", err=True)
    results = study.run(workers)
    fx.save_results(results, out / "year.nc")
    if quick:
        click.echo("A quick run is too short, and trains too little, to say anything.\n")
    click.echo(findings.report(results))
    findings.draw(results, out / "year.png")
