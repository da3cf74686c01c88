"""Subtrees of the scenario tree, each from a root whose incoming state is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.transform import penalties_as_cones, sharpened
from flexcvx.scaling import Scaled
from flexcvx.uncertainty.graph import Expansion


@dataclass(frozen=True, eq=False)
class Tier:
    """A forest's nodes in one stage: the children of the tier before, and then the roots."""

    problem: Scaled
    stage: int
    nodes: Ints  # positions in the stage's level of the whole tree
    outcome: Ints
    children: Expansion  # its parents are positions in the tier before
    states: Floats  # that enter the roots

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def inner(self) -> slice:
        return slice(len(self.children.parent))

    @property
    def roots(self) -> slice:
        return slice(len(self.children.parent), len(self))

    @cached_property
    def program(self) -> Program:
        return _with_balanced_cones(sharpened(self.problem.programs[self.stage]))

    @cached_property
    def features(self) -> Floats:
        return self.problem.features[self.stage][self.outcome]


Forest = Sequence[Tier]


def grow(
    problem: Scaled, levels: Sequence[Expansion], roots: Sequence[Ints], states: Sequence[Floats]
) -> Forest:
    """Each stage's `roots`, entered in `states`, with all that follows. No root follows another."""
    tiers: list[Tier] = []
    place = np.full(1, -1)
    for stage, level in enumerate(levels):
        inner = np.flatnonzero(place[level.parent] >= 0)
        inner = inner[np.argsort(place[level.parent[inner]], kind="stable")]
        children = Expansion(
            place[level.parent[inner]], level.outcome[inner], level.probability[inner]
        )
        nodes = np.concatenate([inner, roots[stage]])
        place = np.full(len(level.parent), -1)
        place[nodes] = np.arange(len(nodes))
        if nodes.size:
            tiers.append(Tier(problem, stage, nodes, level.outcome[nodes], children, states[stage]))
    return tiers


def whole_tree(problem: Scaled, levels: Sequence[Expansion]) -> Forest:
    """The first stage's nodes share no decision, so each of them is a root."""
    count, later = len(levels[0].parent), problem.programs[1:]
    roots = [np.arange(count), *(np.zeros(0, np.intp) for _ in later)]
    states = [np.tile(problem.initial, (count, 1)), *(np.zeros((0, p.incoming)) for p in later)]
    return grow(problem, levels, roots, states)


def by_tier(forest: Forest, values: Floats) -> list[Floats]:
    """One value for each node of the forest, split by tier."""
    return np.split(values, np.cumsum([len(tier) for tier in forest])[:-1])


def _with_balanced_cones(program: Program) -> Program:
    """Each penalty as a cone whose entries are near 1 where the penalty costs about 1.

    A steep penalty keeps its argument small, and solvers stall so far off a cone's axis.
    """
    conic, (argument, value, exponent) = penalties_as_cones(program), program.penalties
    steepness, factors = np.maximum(program.cost.base[value], 1), np.ones(program.columns)
    factors[value], factors[argument] = steepness, steepness ** (1 / exponent)
    rows = conic.rows
    factors = np.where(rows.row >= len(program.rows), factors[rows.column], 1)
    return replace(conic, rows=replace(rows, coefficient=rows.coefficient.times(factors)))
