"""`flexcvx compare`."""

from pathlib import Path
from typing import Any

import click

import flexcvx as fx
from flexcvx.cli import options
from flexcvx.cli.input_file import InputFile, require_toml
from flexcvx.cli.output import displaying, say_facts, say_json
from flexcvx.cli.scores import say_scores, say_training, scores_as_json


@click.command(cls=options.Command)
@options.case
@options.risks
@options.paths(1000, "The paths to score every policy on.")
@options.tail
@options.stopping
@options.seed
@options.out
@options.as_json
@options.parallel
def compare(path: Path, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Train a policy under each measure, and score them all on the same sampled paths.

    Without --risk, the measures are the expectation, the case's own and the worst case.
    The limits on training apply to each policy.
    """
    require_toml(path)
    with displaying(f"reading {path}") as display:
        case = InputFile.open(path)
        risks = options.named_risks(case.model, flags["risks"], "worst")
        display.show(f"training and simulating {len(risks)} policies")
        with (
            options.crew(flags["workers"], flags["scheduler"]) as workers,
            options.as_flags("paths", "workers"),
        ):
            scores = fx.compare(
                case.model,
                risks,
                paths=flags["paths"],
                seed=flags["seed"],
                tail=flags["tail"],
                train=options.training(flags),
                workers=workers,
            )
        seconds = case.seconds
        if out:
            case.write(display, out, scores)
    if as_json:
        say_json({**scores_as_json(scores), "seconds": seconds})
        return
    facts = {"paths": f"{flags['paths']:,}", "seconds": f"{seconds:.2f}"}
    say_facts(str(path), facts | ({"results": str(out)} if out else {}))
    say_training(scores)
    say_scores(scores)
