"""The future costs of price decomposition: one for each member, for each stage and context."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import Tick
from flexcvx.errors import InputError
from flexcvx.prices import grids
from flexcvx.prices.auction import Tables
from flexcvx.prices.blocks import Blocks
from flexcvx.prices.family_costs import FamilyCosts, first_lessons
from flexcvx.prices.learning import Learning, from_arrays, to_arrays
from flexcvx.prices.matching import Matching
from flexcvx.prices.passes import Course, Marginals, Passes
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.rule import ClearingRule
from flexcvx.prices.split import Split
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.training.tuning import TUNING
from flexcvx.uncertainty import Graph


class MemberCosts:
    """The prices are what is learnt. The members' costs follow from them, when first needed."""

    problem: Scaled

    def __init__(self, split: Split, risks: Sequence[RiskMeasure], learning: Learning) -> None:
        self.split, self.threads = split, 1
        self.risks: Sequence[RiskMeasure] = risks
        self.learn(learning, None)

    def learn(
        self, learning: Learning, marginals: Marginals | None, families: Sequence[FamilyCosts] = ()
    ) -> None:
        self.learning, self._marginals, self._families = learning, marginals, list(families)
        self.problem = dataclasses.replace(self.split.problem, graph=learning.pricing.graph)
        self._tables: Tables | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_marginals": None, "_tables": None, "_families": [], "threads": 1}

    @classmethod
    def untrained(cls, problem: Scaled, risks: Sequence[RiskMeasure]) -> Self:
        split = _split(problem)
        pricing = Pricing.first(split.problem, risks)
        first = grids.first_grids(split.fleet), 1, split.plans.first(pricing)
        lessons = [first_lessons(family, TUNING.proof_trials) for family in split.families]
        return cls(split, risks, Learning(pricing, *first, [], lessons, [], [], -np.inf, 0))

    def fineness(self, graph: Graph) -> int:
        """Into how many parts the policy's grids divide each cell of those that find the prices."""
        cells = max(1, self.split.fleet.count) * (grids.POINTS - 1)
        room = TUNING.table_entries / (cells * sum(layer.contexts for layer in graph.layers))
        time = TUNING.proof_points / (cells * sum(len(layer.values) for layer in graph.layers))
        return int(np.clip(min(room, max(time, 3)), 1, TUNING.finest_grid))

    @property
    def paths_at_once(self) -> int:
        return int(
            np.clip(
                4e6 / (100 if self.split.families else 1) // self.problem.programs[-1].columns,
                20,
                4000,
            )
        )

    @property
    def avoids_dead_ends(self) -> bool:
        return not (self.split.price_takers or self.split.families)

    def _fine_grids(self) -> grids.Grids:
        return {
            place: grids.subdivided(grid, self.learning.parts)
            for place, grid in self.learning.grids.items()
        }

    def _family_costs(self) -> list[FamilyCosts]:
        pairs = list(zip(self.split.families, self.learning.lessons, strict=True))
        for family, lessons in pairs[len(self._families) :]:
            everyone = np.arange(family.count)
            costs = FamilyCosts(family, self.learning.pricing, lessons, everyone, self.threads)
            costs.cut(lessons.trials.shape[2], limited=False)
            self._families.append(costs)
        return self._families

    def rule(self, tick: Tick = lambda count: None, *, learning: bool = False) -> ClearingRule:
        if self._tables is None:
            course = Course.of(self.split.fleet, self._fine_grids(), threads=self.threads)
            marginals = (
                self._marginals
                or Passes(course, self.threads).value(self.learning.pricing, keep=True)[1]
            )
            assert marginals
            self._matching = Matching(self.split, self.learning)
            self._tables = Tables.of(self.split.fleet, self.learning, course, marginals)
        return ClearingRule(
            self.problem,
            self.risks,
            self.split,
            self.learning,
            self._tables,
            self._matching,
            self._family_costs(),
            tick,
            self.threads,
            learns=learning,
        )

    def bids(
        self, place: int, state: Floats, outcome: int, values: Floats, prices: Floats
    ) -> tuple[Ints, Floats]:
        return self.rule().bids(place, state, outcome, values, prices)

    def value(self, place: int, state: Floats, context: Ints) -> float:
        fleet, learnt, [own] = self.split.fleet, self.learning, context
        rule = self.rule()
        children = rule.children(place, state[None], context)
        if rule.solve_children(place, children).status.any():
            return np.inf
        outlooks = fleet.outlooks_from(place, state, generous=False)
        course = Course.of(fleet, self._fine_grids(), outlooks, state[fleet.entries])
        total = Passes(course, self.threads).value(learnt.pricing, keep=False)[0][own]
        total += self.split.plans.cost(place, learnt.market[place][context], state[None])[0]
        for block, cuts in zip(self.split.others, learnt.cuts, strict=True):
            total += block.value(learnt.pricing, cuts, place, state[block.entries[place]], own)
        for costs in self._family_costs():
            total += costs.value(place, state[costs.family.entries], own)
        return float(total)

    def stored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        return to_arrays(self.split, self.learning)

    @classmethod
    def restored(
        cls,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        header: dict[str, Any],
        table: Callable[[str, int, int], Floats],
    ) -> Self:
        split = _split(problem)
        return cls(split, risks, from_arrays(split, header, table))


def _split(problem: Scaled) -> Split:
    if problem.is_mixed:
        raise InputError(
            "method: price decomposition cannot keep integer decisions whole; train with method "
            "'sddp', or leave out the on/off options"
        )
    # The compiled code has no trouble with a huge penalty, so none is capped.
    return Split(problem.uncapped(), Blocks(problem))
