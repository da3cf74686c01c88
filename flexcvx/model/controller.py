"""Deciding one stage at a time, by the names that users give states and observations."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flexcvx import checks, notices
from flexcvx.certificate import objection
from flexcvx.checks import Floats, Ints
from flexcvx.deciding import live
from flexcvx.deciding.limits import Violation
from flexcvx.model import observations
from flexcvx.model.compiled import Compiled


@dataclass(frozen=True)
class Decision:
    """What to do in one stage.

    Attributes:
        dispatch: Every variable's value, under the same names as in a simulation's results.
        price: The balancing price: a number, one for each bus, or None without a balance.
        state: What the next stage's `decide` takes as its state.
        violations: The limits that the measured state breaks or can no longer keep, if any.
    """

    dispatch: dict[str, Any]
    price: Any
    state: dict[str, Any]
    violations: tuple[Violation, ...] = ()


class Controller(ABC):
    """Turns a state and an observation into a decision. It remembers nothing between calls."""

    _compiled: Compiled

    @property
    @abstractmethod
    def _decider(self) -> live.Decider: ...

    @property
    def initial_state(self) -> dict[str, Any]:
        """The state that enters stage 0, with any decisions that are taken before it."""
        problem = self._compiled.problem
        vector = self._after_prelude(problem.initial)
        return observations.named_state(problem, problem.prelude.place(0), vector)

    def decide(
        self,
        stage: int,
        state: Mapping[str, Any] | None = None,
        observed: Mapping[str, Any] | None = None,
    ) -> Decision:
        """The dispatch in one stage.

        A state outside its limits gets the decision that returns to them fastest, with a warning.

        Args:
            stage: The stage's position, from 0.
            state: The last decision's `state`, with any entries replaced by what was measured. In
                stage 0 it is `initial_state` by default, and may leave out decisions in advance.
            observed: This stage's value of each random quantity, by name.
        """
        problem, scaled = self._compiled.problem, self._decider.problem
        place, vector, context = self._entering(stage, state)
        values = observations.observed_values(observed, self._compiled.horizon)
        outcome = int(scaled.graph.nearest(place, values[None], context)[0])
        vector = scaled.state_for_solver(place, vector)
        passed = stage - problem.prelude.stage(place)  # in the earlier cycles
        found, violations, note = live.step(self._decider, place, vector, outcome, values, passed)
        decided = scaled.for_user(place, found)
        if note:
            notices.warn(note)
        is_within = all(violation.until is None for violation in violations)
        if is_within and (broken := objection(problem, place, decided.columns, values[None])):
            notices.warn(f"the decision fails the certificate: {broken}")
        read = self._compiled.layout().read(place, decided, values[None])
        dispatch = {
            name: row[0] if row.ndim > 1 else float(row[0])
            for name, row in read.items()
            if self._is_reported(name)
        }
        onward = decided.columns[0, problem.programs[place].outgoing]
        is_last = place + 1 == len(problem.programs)
        if scaled.graph.is_cyclic and is_last:
            onward = self._after_prelude(onward, scaled.graph.layers[place].context[outcome])
            after = observations.named_state(problem, problem.prelude.place(0), onward)
        else:
            after = observations.named_state(problem, place + 1, onward)
        if scaled.graph.is_cyclic or not is_last:
            if problem.graph.layers[place].contexts > 1:
                after[observations.OUTCOME] = int(scaled.graph.layers[place].label[outcome])
            if (memory := scaled.graph.memory(place, outcome)) is not None:
                after[observations.MEMORY] = memory
        dispatch = self._compiled.sense.quantities(dispatch)
        return Decision(dispatch, dispatch.get("price"), after, violations)

    def _is_reported(self, name: str) -> bool:
        return True

    def _after_prelude(self, declared: Floats, context: int = 0) -> Floats:
        """The state that enters stage 0, given the declared states."""
        scaled = self._decider.problem
        if not scaled.prelude.exists:
            return declared
        found = live.step(
            self._decider, 0, scaled.state_for_solver(0, declared), context, None
        ).found
        return scaled.for_user(0, found).columns[0, scaled.programs[0].outgoing]

    def _entering(
        self, stage: int, state: Mapping[str, Any] | None
    ) -> tuple[int, Floats, Ints | None]:
        """A stage's place, its state as a vector, and its context if that is known."""
        problem, stages = self._compiled.problem, self._compiled.horizon.stages
        last = self._compiled.last_stage
        place = problem.prelude.place(checks.count("stage", stage, low=0, high=last) % stages)
        if state is None:
            state = {} if stage else self.initial_state
        elif not stage and place and observations.is_declared(problem, state):
            vector = self._after_prelude(observations.state_vector(problem, 0, state)[0])
            state = observations.named_state(problem, place, vector) | dict(state)
        vector, context = observations.state_vector(problem, place, state, is_first=not stage)
        if not stage:
            observations.warn_if_unread(problem, "state", vector)
        graph = self._decider.problem.graph
        return place, vector, graph.context(place, context, state.get(observations.MEMORY))
