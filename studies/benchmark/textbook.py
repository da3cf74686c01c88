"""Textbook SDDP under expectation, for the baselines: one path forward, one cut a stage back."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from studies.benchmark.measure import Trace

_IMPROVEMENT = 1e-9  # a cut that raises the estimate by less is not worth its row


class Move(NamedTuple):
    state: np.ndarray  # at the stage's end
    future: float  # what the cuts make of that state


class StageSolver(Protocol):
    def enter(self, state: np.ndarray) -> None:
        """Set the state that the next solves start from."""

    def decide(self, wind: float, /) -> Move: ...

    def value(self, wind: float, /) -> list[float]:
        """The optimal value, then its slope in each incoming state."""

    def add_cut(self, intercept: float, slope: np.ndarray) -> None: ...


class Textbook:
    """Trains on equally likely winds. No cost may be negative, and every stage must be feasible."""

    def __init__(
        self, stages: Sequence[StageSolver], initial: np.ndarray, winds: list[float], seed: int
    ) -> None:
        self._stages, self._initial, self._winds = stages, initial, winds
        self._rng = np.random.default_rng(seed)
        self.solves = 0

    def iterate(self) -> float:
        """One forward and one backward pass. Gives the lower bound."""
        stages, moves = self._stages, [Move(self._initial, 0.0)]
        drawn = self._rng.choice(self._winds, len(stages) - 1).tolist()
        for stage, wind in zip(stages, drawn, strict=False):
            stage.enter(moves[-1].state)
            moves.append(stage.decide(wind))
        for place in range(len(stages) - 1, -1, -1):
            stage, move = stages[place], moves[place]
            stage.enter(move.state)
            mean = np.mean([stage.value(wind) for wind in self._winds], axis=0)
            if place and mean[0] > move.future + _IMPROVEMENT:
                stages[place - 1].add_cut(mean[0] - mean[1:] @ move.state, mean[1:])
        self.solves += len(drawn) + len(stages) * len(self._winds)
        return float(mean[0])

    def train(self, trace: Trace, *, target: float = np.inf, seconds: float = np.inf) -> None:
        while True:
            trace.note(self.iterate())
            if trace.bounds[-1] >= target or trace.seconds[-1] >= seconds:
                return
