"""What the rest of the package needs of a model. It is no part of the public interface."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from flexcvx import checks
from flexcvx.compiler import Part, Problem
from flexcvx.errors import InputError
from flexcvx.model.composition import compose
from flexcvx.model.identity import identity
from flexcvx.model.portfolio import Portfolio, Risk
from flexcvx.profiles import Horizon
from flexcvx.results import Layout
from flexcvx.results.sense import SENSES, Sense
from flexcvx.risk import Expectation, RiskMeasure, per_stage
from flexcvx.scaling import Scaled, first_scaling
from flexcvx.uncertainty import Graph

MAX_NODES = 100_000
MAX_TREE_VARIABLES = 3_000_000


@dataclass(frozen=True, eq=False)
class Compiled:
    horizon: Horizon
    parts: tuple[Part, ...]
    problem: Problem
    default_risk: Risk | None

    @cached_property
    def scaled(self) -> Scaled:
        """The scaling that a solver tries first."""
        return first_scaling(self.problem)

    @cached_property
    def graph(self) -> Graph:
        """The uncertainty over the user's stages."""
        graph = self.problem.graph
        return replace(graph, layers=tuple(self.problem.prelude.dropped(graph.layers)))

    def lasting(self, stages: int) -> "Compiled":
        """A horizon that repeats, written out for at least `stages` and shown for just those."""
        problem = self.problem.repeated(-(-stages // self.horizon.stages))
        return replace(self, horizon=self.horizon.lasting(stages), problem=problem)

    @cached_property
    def identity(self) -> dict[str, Any]:
        return identity(self.horizon, self.parts, self.graph, self.problem.programs[-1].discount)

    @property
    def sense(self) -> Sense:
        return SENSES[self.horizon.sense]

    @property
    def last_stage(self) -> int:
        """The last that can be decided. A horizon that repeats has none within reach."""
        return 10**15 if self.problem.graph.is_cyclic else self.horizon.stages - 1

    def known(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that its results have."""
        labels = self.layout().labels
        return [name for name in names if name in labels]

    def layout(self, keep: str | Iterable[str] | None = None) -> Layout:
        return Layout(self.problem, self.horizon, keep)

    def measures(self, risk: Risk | None) -> tuple[RiskMeasure, ...]:
        """A measure for each stage."""
        return per_stage(self.default_risk if risk is None else risk, self.horizon.stages)

    def risks(self, risk: Risk | None) -> Sequence[RiskMeasure]:
        """A measure for each place."""
        return self.problem.prelude.added(self.measures(risk), Expectation())

    def describe(self, risk: Risk | None) -> str:
        texts = [str(measure) for measure in self.measures(risk)]
        return texts[0] if len(set(texts)) == 1 else "; ".join(texts)

    @property
    def most_nodes(self) -> int:
        """The size of the largest tree that is solved or walked by default."""
        width = max(program.columns for program in self.problem.programs)
        return min(MAX_NODES, MAX_TREE_VARIABLES // width)

    def check_size(self, max_nodes: int | None) -> None:
        if self.graph.is_cyclic:
            raise InputError(
                "cyclic: a horizon that repeats has an endless tree, which cannot be solved or "
                "walked whole. Train a policy and simulate it; or solve a few cycles exactly in a "
                "model that is not cyclic, with that policy's terminal_value() at its end"
            )
        limit = self.most_nodes if max_nodes is None else checks.count("max_nodes", max_nodes)
        if self.graph.tree_size > limit:
            raise InputError(
                f"max_nodes: the tree has {self.node_count} nodes, and the limit for the exact "
                f"method on this model is {limit:,}; train a policy by SDDP, use fewer stages or "
                "outcomes, or raise max_nodes"
            )

    @property
    def node_count(self) -> str:
        nodes = self.graph.tree_size
        if nodes == np.inf:
            return "endlessly many" if self.graph.is_cyclic else "over 1e290"
        return f"{nodes:,.0f}" if nodes < 1e12 else f"{nodes:.2g}"


@dataclass(frozen=True, eq=False, repr=False)
class CompiledPortfolio(Portfolio):
    """A portfolio that is checked and compiled when it is made."""

    _compiled: Compiled = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_compiled", Compiled(*compose(self), self.risk))


def compiled(model: CompiledPortfolio) -> Compiled:
    return model._compiled
