"""The `robustness` command."""

import time
import warnings

import click

import flexcvx as fx
from studies.robustness.judging import ITERATIONS, judge


@click.command()
@click.option("--models", type=click.IntRange(1), default=500, help="How many models to draw.")
@click.option("--first", type=click.IntRange(0), default=0, help="The first model's seed.")
@click.option("--iterations", type=click.IntRange(1), default=ITERATIONS, help="Of each SDDP run.")
def robustness(models: int, first: int, iterations: int) -> None:
    """Check both methods on random models, each in two systems of units."""
    start, findings = time.perf_counter(), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fx.FlexcvxWarning)  # such as for an unused quantity
        for seed in range(first, first + models):
            found = findings[seed] = judge(seed, iterations=iterations)
            for verdict, texts in (("wrong", found.faults), ("refused", found.refusals)):
                for text in texts:
                    click.echo(f"seed {seed} ({found.nodes:,.0f} nodes) {verdict}: {text}")
    largest, seconds = max(f.nodes for f in findings.values()), time.perf_counter() - start
    click.echo(f"{models} models of up to {largest:,.0f} nodes in {seconds:.0f} s")
    wrong = [seed for seed, found in findings.items() if found.faults]
    refused = [seed for seed, found in findings.items() if found.refusals and not found.faults]
    click.echo(f"wrong: {len(wrong)} {wrong or ''}".strip())
    click.echo(f"refused: {len(refused)} {refused or ''}".strip())
    click.echo(
        f"needed decomposition: {sum('decomposition' in f.solvers for f in findings.values())}"
    )
    click.echo(f"SDDP reached the optimum: {sum(f.closed for f in findings.values())}")
    raise SystemExit(bool(wrong))
