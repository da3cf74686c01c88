"""`flexcvx decide`."""

import sys
from pathlib import Path
from typing import Any

import click

import flexcvx as fx
from flexcvx.cli import options, states
from flexcvx.cli.input_file import InputFile
from flexcvx.cli.output import note, number, say_facts, say_json
from flexcvx.errors import InputError


@click.command(cls=options.Command)
@options.case
@click.option("--policy", "saved", type=options.PATH, metavar="POLICY", help="From solve --save.")
@click.option(
    "--rolling-horizon", is_flag=True, help="In place of a policy: plan on the expected future."
)
@click.option("--stage", type=click.IntRange(min=0), metavar="N", help="From 0.")
@click.option(
    "--state",
    type=options.PATH,
    metavar="FILE",
    help="The last answer, or its state, as JSON; - for standard input.",
)
@click.option(
    "--observed",
    multiple=True,
    metavar="NAME=VALUE",
    help="This stage's value of a random quantity. Give one for each.",
)
@click.option(
    "--measured",
    multiple=True,
    metavar="NAME=VALUE",
    help="Replace an entry of the state, as in battery.energy=3.2. Repeat it for more.",
)
@click.option("--stream", is_flag=True, help="Stay loaded, and answer each JSON line with another.")
@options.as_json
@click.argument("more", nargs=-1, metavar="")
def decide(
    path: Path,
    saved: Path | None,
    rolling_horizon: bool,
    stage: int | None,
    state: Path | None,
    observed: tuple[str, ...],
    measured: tuple[str, ...],
    stream: bool,
    as_json: bool,
    more: tuple[str, ...],
) -> None:
    """Decide one stage's dispatch, for a control system."""
    from flexcvx.cli.session import Session, serve

    if (saved is None) != rolling_horizon:
        raise InputError("--policy: give either a policy or --rolling-horizon")
    if stream and (idle := options.given(["observed", "measured"])):
        raise InputError(f"{idle[0]}: with --stream, give these values in each line")
    if stage is None and not stream:
        raise InputError("--stage: is missing; give the stage to decide, from 0")
    if more and (not observed or measured):
        raise InputError(f"{more[0]}: put --observed or --measured before each NAME=VALUE")
    request = {
        "observed": states.pairs("--observed", observed + more),
        "measured": states.pairs("--measured", measured),
    }
    given = None if state is None else states.read("--state", state)
    model = InputFile.open(path).model
    controller = fx.RollingHorizon(model) if saved is None else fx.Policy.load(saved, model)
    session = Session(model, controller, stage or 0, given)
    if stream:
        serve(session, sys.stdin.buffer)
        return
    with options.as_flags("stage", "observed", "measured", "state"):
        answer = session.answer(request | {"stage": stage})
    for warning in answer["warnings"]:
        note(f"warning: {warning}")
    if as_json:
        say_json(answer)
    else:
        say_facts(f"{path}, stage {stage}", {n: _shown(v) for n, v in answer["dispatch"].items()})


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return number(value)
    entries = value.ravel()
    return "  ".join(map(number, entries[:8])) + "  ..." * (len(entries) > 8)
