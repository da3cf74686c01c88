"""Answering a control system's requests, one at a time or line by line."""

import warnings
from collections.abc import Iterable
from typing import Any

import flexcvx as fx
from flexcvx import checks, notices
from flexcvx.cli import states
from flexcvx.cli.output import say_json
from flexcvx.errors import FlexcvxError, InputError
from flexcvx.model import compiled
from flexcvx.model.controller import Controller

_KEYS = ("stage", "state", "measured", "observed", "id")


class Session:
    """Remembers the last answer, so that a request may leave out its stage and its state."""

    def __init__(self, model: fx.Model, controller: Controller, stage: int, state: Any) -> None:
        self._model, self._controller, self._next = model, controller, stage
        # What enters the stage that comes next, and the one that was answered last.
        self._known = {} if state is None else {stage: state}

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        for key in request:
            if key not in _KEYS:
                raise checks.unknown("line", "key", key, _KEYS)
        given = request.get("stage")
        stage = self._next if given is None else given
        if isinstance(stage, float) and stage.is_integer():  # JSON has one type of number
            stage = int(stage)
        last = compiled(self._model).last_stage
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
        if not stage:
            return self._model.states
        problem, first = compiled(self._model).problem, self._controller.initial_state
        slots = problem.readouts[problem.prelude.place(stage % self._model.stages)].slots
        return {slot.name: first[slot.name] for slot in slots if slot.name in first}


def serve(session: Session, lines: Iterable[bytes]) -> None:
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
