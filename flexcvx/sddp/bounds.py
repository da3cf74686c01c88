"""Choosing the way to bound a model from above."""

from typing import Protocol

import numpy as np

from flexcvx.engines import all_batched
from flexcvx.errors import InputError
from flexcvx.risk import is_neutral
from flexcvx.sddp.inner_bound import MAX_STATES, InnerBound
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.sampled_bound import SampledBound
from flexcvx.sddp.tree_bound import TreeBound

BOUND_KINDS = ("auto", "exact", "deterministic", "statistical", "none")
_TREE_NODES = {True: 100_000, False: 6_000}  # by whether the stages are batched


class Bound(Protocol):
    kind: str
    work: float  # the solves that a useful estimate takes
    patience: int  # how many estimates may pass without progress
    rest: float  # the sampling to do between two estimates, as a share of one's work
    affordable: float  # how many estimates are worth their time if no gap was asked for

    def estimate(self, rng: np.random.Generator) -> float:
        """An upper bound on the objective, which may be infinite."""

    def steer(self) -> None:
        """Add cuts where the last estimate found them lacking."""


def choose_bound(model: LowerModel, kind: str) -> Bound | None:
    problem, neutral = model.problem, all(map(is_neutral, model.risks))
    nodes, limit = problem.graph.tree_size, _TREE_NODES[all_batched(problem)]
    if kind == "statistical" and not neutral:
        raise InputError(
            "upper_bound: a sampled mean bounds only the expectation; choose 'auto' here"
        )
    if kind == "exact" and nodes > 50 * limit:
        raise InputError(f"upper_bound: {nodes:.3g} nodes are too many for 'exact'; choose 'auto'")
    if kind == "exact" or (kind == "auto" and nodes <= limit):
        return TreeBound(model)
    few_states = max(program.incoming for program in problem.programs) <= MAX_STATES
    if kind == "deterministic" or (kind == "auto" and few_states):
        return InnerBound(model)
    return SampledBound(model) if neutral and kind != "none" else None
