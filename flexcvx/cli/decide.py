"""`flexcvx decide`."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import flexcvx as fx
from flexcvx.cli import options, states
from flexcvx.cli.output import note, number, say_facts, say_json
from flexcvx.cli.subject import Subject
from flexcvx.errors import FlexcvxError, InputError

if TYPE_CHECKING:
    from flexcvx.model.controller import Controller

_KEYS = ("stage", "state", "measured", "observed", "id")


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
    model = Subject.open(path).model
    controller = fx.RollingHorizon(model) if saved is None else fx.Policy.load(saved, model)
    session = _Session(model, controller, stage or 0, given)
    if stream:
        _serve(session, sys.stdin.buffer)
        return
    with options.as_flags("stage", "observed", "measured", "state"):
        answer = session.answer(request | {"stage": stage})
    for warning in answer["warnings"]:
        note(f"warning: {warning}")
    if as_json:
        say_json(answer)
    else:
        say_facts(f"{path}, stage {stage}", {n: _shown(v) for n, v in answer["dispatch"].items()})


class _Session:
    """Remembers the last answer, so that a request may leave out its stage and its state."""

    def __init__(self, model: fx.Model, controller: Controller, stage: int, state: Any) -> None:
        self._model, self._controller, self._next = model, controller, stage
        # What enters the stage that comes next, and the one that was answered last.
        self._known = {} if state is None else {stage: state}

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        from flexcvx import checks
        from flexcvx.model import compiled

        for key in request:
            if key not in _KEYS:
                raise checks.unknown("line", "key", key, _KEYS)
        given = request.get("stage")
        stage = self._next if given is None else given
        if isinstance(stage, float) and stage.is_integer():  # JSON has one type of number
            stage = int(stage)
        last = 10**15 if compiled(self._model).problem.graph.is_cyclic else self._model.stages - 1
        if given is None and stage > last:
            raise InputError('stage: the horizon has ended; give "stage": 0 to begin another')
        stage = checks.count("stage", stage, low=0, high=last)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fx.FlexcvxWarning)
            state = self._state(stage, request)
            decision = self._controller.decide(stage, state, request.get("observed"))
        self._next, self._known = stage + 1, {stage: state, stage + 1: decision.state}
        return {
            "stage": stage,
            "dispatch": decision.dispatch,
            "price": decision.price,
            "state": decision.state,
            "violations": [violation._asdict() for violation in decision.violations],
            "warnings": list(dict.fromkeys(str(warning.message) for warning in caught)),
        }

    def _state(self, stage: int, request: dict[str, Any]) -> dict[str, Any]:
        from flexcvx import notices

        state, measured = request.get("state"), request.get("measured")
        state = self._known.get(stage) if state is None else state
        if not isinstance(measured, dict | None):
            raise InputError('measured: give values by state name, as in {"battery.energy": 2}')
        if state is None:
            state, source = self._initial(stage), "the initial one"
            if self._known and self._next < stage:
                last = states.unwrapped("state", self._known[self._next])[0]
                state = {name: last.get(name, first) for name, first in state.items()}
                source = f"the last one known, which entered stage {self._next}"
            if (stage or self._known) and state.keys() - (measured or {}).keys():
                notices.warn(f"no state was given, so stage {stage} starts from {source}")
        state, decided = states.unwrapped("state", state)
        if decided is not None and (decided + 1 - stage) % self._model.stages:
            notices.warn(f"the state is the answer of stage {decided}, but this is stage {stage}")
        return state | (measured or {})

    def _initial(self, stage: int) -> dict[str, Any]:
        """The initial state, with those decisions in advance that `stage` still needs."""
        from flexcvx.model import compiled

        if not stage:
            return self._model.states
        problem, first = compiled(self._model).problem, self._controller.initial_state
        slots = problem.readouts[problem.prelude.place(stage % self._model.stages)].slots
        return {slot.name: first[slot.name] for slot in slots if slot.name in first}


def _serve(session: _Session, lines: Iterable[bytes]) -> None:
    for line in lines:
        tag = {}
        try:
            request = states.parsed("line", line)
            tag = {"id": request["id"]} if "id" in request else {}
            say_json(tag | session.answer(request))
        except BrokenPipeError:
            raise
        except Exception as error:  # a control system must get its line, whatever went wrong
            kind = "input" if isinstance(error, InputError) else "failed"
            reason = str(error) if isinstance(error, FlexcvxError) else repr(error)
            say_json(tag | {"error": reason, "kind": kind})


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return number(value)
    entries = value.ravel()
    return "  ".join(map(number, entries[:8])) + "  ..." * (len(entries) > 8)
