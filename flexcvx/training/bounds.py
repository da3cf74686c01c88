"""The parts that the training loop is made of: a method, and ways to bound from above."""

from typing import NamedTuple, Protocol

import numpy as np

from flexcvx.deciding.rule import FutureCosts
from flexcvx.deciding.tree import Walk


class Estimate(NamedTuple):
    value: float  # infinite if there is none
    kind: str
    interval: tuple[float, float] | None = None  # of a statistical bound


NO_ESTIMATE = Estimate(np.inf, "none")


class Bound(Protocol):
    kind: str
    patience: int  # how many estimates may pass without progress
    rest: float  # the learning to do between two estimates, as a share of one's work
    affordable: float  # how many estimates are worth their time if no gap was asked for

    @property
    def work(self) -> float:
        """The solves that the next estimate will take."""

    def is_promising(self, solves: float, has_settled: bool, has_stalled: bool) -> bool:
        """Whether an estimate is worth its work, after `solves` and given the lower bound."""

    def estimate(self, rng: np.random.Generator) -> Estimate: ...

    def steer(self) -> None:
        """Improve the policy where the last estimate found it lacking."""


class Method(Protocol):
    """One run of a training method. It improves `futures` in place, and works in scaled units."""

    is_batched: bool  # whether a solve is cheap
    walk_patience: int  # how many walks of a tree may pass before `improve` shows
    sample_solves: float  # that a statistical bound is worth
    stall_paths: float  # how long its lower bound may rest before it counts as stalled

    @property
    def futures(self) -> FutureCosts: ...

    def aim_at(self, gap: float) -> None:
        """Make any approximation fine enough for this relative gap."""

    def improve(self, walk: Walk) -> None:
        """Learn from the policy's decisions on a whole tree."""

    def iterate(self, rng: np.random.Generator) -> int:
        """Learn a little, and say from how many paths."""

    def lower_bound(self, *, cold: bool = False) -> float:
        """What is proven so far; if `cold`, confirmed by solvers that start afresh."""

    def committed_cost(self) -> float:
        """The least that the policy can cost, given its decisions before the horizon."""

    def proof(self, kind: str) -> Bound | None:
        """An upper bound of the method's own, if it has one of this `kind` or fit for "auto"."""
