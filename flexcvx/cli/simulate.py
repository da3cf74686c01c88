"""`flexcvx simulate`."""

import math
from pathlib import Path

import click

import flexcvx as fx
from flexcvx.cli import options, states
from flexcvx.cli.input_file import InputFile
from flexcvx.cli.output import displaying, number, say_facts, say_json


@click.command(cls=options.Command)
@options.case
@click.option(
    "--policy", "saved", type=options.PATH, required=True, metavar="POLICY", help="From --save."
)
@options.paths(1000, "How many.")
@click.option(
    "--state", type=options.PATH, metavar="FILE", help="Start from these states, given as JSON."
)
@click.option(
    "--initial",
    multiple=True,
    metavar="NAME=VALUE",
    help="Start one state from this value, as in battery.energy=3.2. Repeat it for more.",
)
@click.option("--stages", type=options.COUNT, metavar="N", help="How long a cyclic case runs.")
@options.seed
@options.out
@options.keep
@options.as_json
@options.parallel
def simulate(
    path: Path,
    saved: Path,
    paths: int,
    state: Path | None,
    initial: tuple[str, ...],
    stages: int | None,
    seed: int,
    out: Path | None,
    keep: tuple[str, ...],
    as_json: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Follow a saved policy along paths sampled from its case."""
    options.require("out", by=["keep"])
    start = {} if state is None else states.unwrapped("--state", states.read("--state", state))[0]
    start |= states.pairs("--initial", initial)
    with displaying(f"reading {path}") as display:
        case = InputFile.open(path)
        policy = fx.Policy.load(saved, case.model)
        display.show(f"simulating {paths:,} paths")
        with (
            options.crew(workers, scheduler) as crew,
            options.as_flags("paths", "stages", "keep", "workers"),
        ):
            recorded = (keep or None) if out else "cost"
            results = policy.simulate(
                paths, seed=seed, keep=recorded, workers=crew, initial=start or None, stages=stages
            )
        seconds = case.seconds
        if out:
            case.write(display, out, results, policy)
    totals = case.sign * results[case.own_sense.named("total_cost")].to_numpy()
    error = totals.std(ddof=1) / math.sqrt(paths) if paths > 1 else None
    if as_json:
        answer = {"sense": case.sense.name, "paths": paths, "mean": totals.mean()}
        say_json(answer | {"standard_error": error, "seconds": seconds})
        return
    noun = case.sense.noun if case.sign > 0 else "objective"
    facts = {
        "paths": f"{paths:,}",
        f"mean {noun}": number(totals.mean()),
        "standard error": number(error, 3),
        "range": f"{number(totals.min())} to {number(totals.max())}",
        "seconds": f"{seconds:.2f}",
    }
    say_facts(str(path), facts | ({"results": str(out)} if out else {}))
