"""`python -m studies paper`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import xarray as xr

import flexcvx as fx
from studies.paper import six_stage, three_stage, whole_day
from studies.paper.design import FULL, QUICK


@click.command()
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="Folder for the NetCDF files and the figures.",
)
@click.option("--quick", is_flag=True, help="Try every step on a few small runs.")
@click.option("--workers", type=click.IntRange(1, 1024), help="Number of processes.")
def paper(out: Path, quick: bool, workers: int | None) -> None:
    """Run the paper's experiments, and draw its figures 4 to 16."""
    size = QUICK if quick else FULL
    experiments: dict[str, Callable[[], xr.Dataset]] = {
        "three-stage": three_stage.run,
        "six-stage": partial(six_stage.run, size, workers),
        "whole-day": partial(whole_day.run, size, workers),
    }
    out.mkdir(parents=True, exist_ok=True)
    results = []
    for name, run in experiments.items():
        click.echo(f"running {name}", err=True)
        results.append(run().assign_attrs(run="quick" if quick else "full"))
        fx.save_results(results[-1], out / f"{name}.nc")

    from studies.paper import figures, findings  # Matplotlib and scipy.stats are slow to import

    figures.write(out, *results)
    if quick:
        click.echo("A quick run is too small, and trains too little, to test the paper's claims.\n")
    click.echo(findings.report(*results))
