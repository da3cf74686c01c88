"""Deciding by clearing the true balance against the members' future costs."""

import copy
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause, explain, infeasible
from flexcvx.deciding.rule import Rule, Tick
from flexcvx.engines import Solutions, Status
from flexcvx.errors import MethodError
from flexcvx.prices.auction import Auction, Tables
from flexcvx.prices.family_bids import FamilyBids
from flexcvx.prices.family_costs import FamilyCosts
from flexcvx.prices.learning import Learning
from flexcvx.prices.matching import Matching
from flexcvx.prices.remainder import Remainder
from flexcvx.prices.split import Split
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.feasibility import obstacles
from flexcvx.sddp.pools import snapshot
from flexcvx.sddp.rule import CutRule
from flexcvx.uncertainty.graph import Expansion

_ENTRIES = 400_000  # of the decisions that are cleared at once


class ClearingRule(Rule):
    def __init__(
        self,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        split: Split,
        learning: Learning,
        tables: Tables,
        matching: Matching,
        families: Sequence[FamilyCosts],
        tick: Tick,
        threads: int,
        *,
        learns: bool,
    ) -> None:
        super().__init__(problem, risks)
        self._split, self._learning, self._tables = split, learning, tables
        self._matching, self._tick, self._threads = matching, tick, threads
        self._others = [
            CutRule(
                cuts.problem,
                cuts.risks,
                cuts.pools if learns else snapshot(cuts.pools),
                cuts.density,
            )
            for cuts in learning.cuts
        ]
        self._families = [copy.copy(costs) for costs in families]
        for costs in () if learns else self._families:
            costs.lessons = costs.lessons.with_own_dead_ends()
        self._orders = None if self._others or families else split.merit_orders
        self._remainder = Remainder(split, [rule.pools for rule in self._others])

    def auction(self, place: int, states: Floats, outcomes: Ints, values: Floats | None) -> Auction:
        features = self.features(place, outcomes, values)
        onward = self._matching.onward(place, states, outcomes, values)
        return Auction(self._split.fleet, self._tables, place, states, features, onward)

    def _family_bids(
        self, place: int, states: Floats, outcomes: Ints, features: Floats
    ) -> list[FamilyBids]:
        families = self._families if place in self._split.fleet.places else []
        return [FamilyBids(costs, place, states, outcomes, features) for costs in families]

    def solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        found = Solutions.empty(len(states), self.problem.programs[place])
        size = max(1, _ENTRIES // found.columns.shape[1] // (4 if self._families else 1))
        threads = self._threads if self._orders and len(states) >= 8 else 1
        batches = np.array_split(
            np.arange(len(states)), threads * -(-len(states) // (size * threads)) or 1
        )

        def solve(rows: Ints) -> None:
            self._tick(len(rows))
            found.put(
                rows,
                self._solve(
                    place, states[rows], outcomes[rows], None if values is None else values[rows]
                ),
            )

        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(solve, filter(len, batches)))
        return found

    def _solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None
    ) -> Solutions:
        program, learnt = self.problem.programs[place], self._learning
        outcomes = self._matching.outcomes(place, states, outcomes)
        features = self.features(place, outcomes, values)
        contexts = self.problem.graph.layers[place].context[outcomes]
        found = Solutions.empty(len(states), program)
        found.status[:], found.duals[:] = Status.OPTIMAL, learnt.pricing.prices[place][outcomes]
        found.columns[:, : program.incoming] = states
        auction = (
            self.auction(place, states, outcomes, values)
            if place in self._split.fleet.places
            else None
        )
        if not self._orders:
            families = self._family_bids(place, states, outcomes, features)
            self._remainder.clear(place, auction, families, features, contexts, found)
        elif auction:
            auction.clear_against(self._orders[place], found)
        if auction:
            auction.settle(found)
        found.columns[:, self._split.plans.places[place].columns] = learnt.plans[place][contexts]
        found.columns[:] = program.settled(found.columns, features)
        found.future[:] += self._split.plans.cost(
            place + 1, learnt.market[place + 1][contexts], found.columns[:, program.outgoing]
        )
        found.value[:] = (
            program.stage_cost(found.columns, features) + program.discount * found.future
        )
        return found

    def bids(
        self, place: int, state: Floats, outcome: int, values: Floats, prices: Floats
    ) -> tuple[Ints, Floats]:
        """A column of each member, and its injection at each row of prices, in the user's units."""
        states, outcomes, seen = (
            np.repeat([one], len(prices), axis=0) for one in (state, outcome, values)
        )
        members, factors = self._split.fleet.members[place], self.problem.coupling_factors[place]
        auction = self.auction(
            place, states, self._matching.outcomes(place, states, outcomes), seen
        )
        columns, powers = [members.end], [auction.bids(prices) / factors[members.bus]]
        feasible = not auction.stranded.any()
        for block, rule in zip(self._split.others, self._others, strict=True):
            solved = rule.solve(
                place, states[:, block.entries[place]], outcomes, np.hstack([seen, prices])
            )
            injected = block.injection(place, solved.columns, self.features(place, outcomes, seen))
            columns.append(block.outgoing[place][:1])
            powers.append((injected @ (1 / factors))[:, None][:, : len(columns[-1])])
            feasible &= not solved.status.any()
        for own in self._family_bids(
            place, states[:1], outcomes[:1], self.features(place, outcomes[:1], seen[:1])
        ):
            family = own.family
            mould = family.moulds[place]
            columns.append(mould.columns[:, mould.program.outgoing[0]])
            powers.append(own.ask(prices[None, :, family.bus])[0].T / factors[family.bus])
            feasible &= not own.is_stranded.any()
        if not feasible:
            raise infeasible(self.problem, self.causes(place, state, outcome, values))
        return np.hstack(columns), np.hstack(powers)

    def learn_dead_ends(
        self, place: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> np.ndarray:
        """The fleet's dead ends are all known, so only the other members have any to learn."""
        failed, dead = np.flatnonzero(found.status != Status.OPTIMAL), np.zeros(len(states), bool)
        rows = np.unique(level.parent[failed])
        for block, rule in zip(self._split.others, self._others, strict=True) if rows.size else ():
            own = states[np.ix_(rows, block.entries[place])]
            children = rule.children(place, own, contexts[rows])
            solved = rule.solve_children(place, children)
            dead[rows] |= rule.learn_dead_ends(place, own, contexts[rows], children.level, solved)
        parents, outcomes = level.parent[failed], level.outcome[failed]
        features = self.features(place, outcomes, None)
        for own in (
            self._family_bids(place, states[parents], outcomes, features) if rows.size else ()
        ):
            own.learn_dead_ends()
            dead[parents[own.is_stranded]] = True
        self._remainder.forget()
        for child in failed[~dead[level.parent[failed]]]:
            state, outcome = states[level.parent[child]], level.outcome[child]
            raise MethodError(
                "members that plan apart, by prices, met a dead end; let the balance give way at "
                "a high cost, or train with method='sddp': "
                f"{explain(self.problem, self.causes(place, state, outcome))}"
            )
        return dead

    def causes(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Cause]:
        program, named = self.problem.programs[place], self.describe(place, outcome, values)
        outcomes, seen = np.array([outcome]), None if values is None else values[None]
        features = self.features(place, outcomes, seen)[0]
        causes: list[Cause] = []
        context = self.problem.graph.layers[place].context[outcome]
        free = Pool(0.0, len(program.outgoing), selective=False)
        for block, rule in zip(self._split.others, self._others, strict=True):
            pool = rule.pools[place][context]
            leaving = np.isin(program.outgoing, block.outgoing[place])
            for cut in np.flatnonzero(pool.forbids):
                slope = np.zeros(len(leaving))
                slope[leaving] = -pool.on_state[cut]
                free.forbid(slope, pool.constant[cut], pool.causes[pool.ids[cut]])
        for obstacle in obstacles(program, free, state, features, place, named):
            causes += obstacle.causes
        for own in self._family_bids(place, state[None], outcomes, features[None]):
            causes += [] if causes else own.causes()
        if not causes and place in self._split.fleet.places:
            [stranded] = self.auction(place, state[None], outcomes, seen).stranded
            for column in self._split.fleet.members[place].end[stranded].tolist():
                owner, text, _ = program.column_names.describe(column)
                causes.append(
                    Cause(owner, f"the limits on {text} in this and later stages", place, named)
                )
        if not causes:
            raise self.stuck(place, named)
        return causes
