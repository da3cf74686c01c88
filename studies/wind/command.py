"""`python -m studies wind`."""

from functools import partial
from pathlib import Path

import click

import flexcvx as fx
from studies.wind import findings
from studies.wind.design import FULL, QUICK
from studies.wind.study import read_sample, run_study


@click.command()
@click.option(
    "--history",
    "histories",
    required=True,
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="CSV file of forecast and actual wind. Repeat it to draw several side by side.",
)
@click.option(
    "--out",
    default="wind-study",
    show_default=True,
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="Folder for the NetCDF files and the figures. A stopped run resumes from it.",
)
@click.option("--quick", is_flag=True, help="Try every step on a few small runs.")
@click.option("--workers", default=1, type=click.IntRange(1, 1024), help="Number of processes.")
def wind(histories: tuple[Path, ...], out: Path, quick: bool, workers: int) -> None:
    """Measure when robustness pays on a history of wind."""
    if len({path.stem.casefold() for path in histories}) < len(histories):
        raise fx.InputError(
            "--history: two files have one name, as their results would; rename one"
        )
    design, studies = QUICK if quick else FULL, []
    for sample in [read_sample(path, design) for path in histories]:
        studies.append(run_study(design, sample, out, workers, partial(click.echo, err=True)))
        fx.save_results(studies[-1], out / f"{sample.name}.nc")

    from studies.wind import figures  # Matplotlib is slow to import

    figures.write(out, studies)
    if quick:
        click.echo("A quick run is too small, and trains too little, to say anything of wind.\n")
    click.echo("\n\n".join(map(findings.report, studies)))
