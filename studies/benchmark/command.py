"""The `benchmark` command."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from unittest import mock

import click
from threadpoolctl import threadpool_limits

from studies.benchmark import fleets, growth, parallel, races, table
from studies.benchmark.measure import Settings, case_model

_PARTS = {
    "train": (races.train, races.COLUMNS),
    "simulate": (races.simulate, races.COLUMNS),
    "fleet": (races.fleet, races.COLUMNS),
    "hydro": (races.hydro, races.COLUMNS),
    "regions": (races.regions, races.COLUMNS),
    "site": (races.site, races.COLUMNS),
    "conic": (races.conic, races.COLUMNS),
    "exact": (races.exact, races.COLUMNS),
    "growth": (growth.growth, growth.COLUMNS),
    "tree": (growth.tree, growth.COLUMNS),
    "large": (fleets.large, fleets.COLUMNS),
    "live": (fleets.live, fleets.COLUMNS),
    "cores": (parallel.cores, parallel.CORES_COLUMNS),
    "parallel": (parallel.parallel, parallel.COLUMNS),
    "members": (parallel.members, parallel.COLUMNS),
}
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}


@contextmanager
def _one_core() -> Iterator[None]:
    """Where the system allows it, keep this thread and all that it starts to one core."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--cpu-time", is_flag=True, help="Time one-core work by CPU, for a busy machine.")
@click.option(
    "--minute",
    type=click.FloatRange(1, 3600),
    default=Settings.minute,
    metavar="SECONDS",
    help="Shorten or lengthen the runs that last a fixed time.",
)
def benchmark(parts: tuple[str, ...], cpu_time: bool, minute: float) -> None:
    """Time flexcvx beside its baselines, and print Markdown tables.

    Without a choice of parts all are run, which takes about half an hour. All but cores,
    parallel and members run on one core.
    """
    settings = Settings(time.process_time if cpu_time else time.perf_counter, minute)
    click.echo(f"{table.machine()} {'CPU' if cpu_time else 'Wall'} time.")
    shown = None
    case_model("three-stage").train()  # a first run compiles the kernels, which is not timed
    with mock.patch.dict(os.environ, _ONE_THREAD), threadpool_limits(1):
        for name, (part, columns) in _PARTS.items():
            if parts and name not in parts:
                continue
            if columns != shown:
                click.echo(f"\n{table.heading(shown := columns)}")
            with nullcontext() if name in ("cores", "parallel", "members") else _one_core():
                for row in part(settings):
                    click.echo(table.line(row))
