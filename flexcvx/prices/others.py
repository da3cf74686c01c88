"""A block that compiled code does not recognise. It gets cuts of its own, under the prices."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Rows
from flexcvx.compiler.transform import clipped, feature_count, widened
from flexcvx.deciding.paths import follow, stratified
from flexcvx.deciding.rule import Tick, distinct
from flexcvx.engines import Status
from flexcvx.prices.blocks import at, restricted
from flexcvx.prices.family import REACH
from flexcvx.prices.pricing import Pricing
from flexcvx.risk import Expectation
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.futures import JointCuts
from flexcvx.sddp.pools import Pools
from flexcvx.sddp.rule import CutRule
from flexcvx.uncertainty import Graph, Layer

_PATHS = 6  # that give new trial states in each pass
_DENSITY = 32


@dataclasses.dataclass
class _Features:
    """From an outcome and its prices to the features, and to each coupled column's earnings."""

    own: Program
    couplings: Rows

    def __call__(self, values: Floats) -> Floats:
        split, rows = values.shape[1] - len(self.couplings), self.couplings
        features = self.own.features(values[:, :split])
        return np.hstack(
            [features, values[:, split:][:, rows.row] * at(rows.coefficient, features)]
        )


class Answer(NamedTuple):
    power: list[Floats]  # the mean injection at each node
    values: list[Floats]  # of each node, from its stage on


class Experience(NamedTuple):
    """What is kept of a block as the prices change, by place."""

    trials: list[Floats]  # the states that it has lately visited
    dead_ends: list[dict[int, Pool]]  # by plain context


class OtherBlock:
    def __init__(self, problem: Scaled, kept: Sequence[np.ndarray]) -> None:
        self.entries = [
            np.flatnonzero(k[: p.incoming]) for p, k in zip(problem.programs, kept, strict=True)
        ]
        self.outgoing = [
            p.outgoing[k[p.outgoing]] for p, k in zip(problem.programs, kept, strict=True)
        ]
        own = list(map(restricted, problem.programs, kept))
        self._couplings = [program.rows.take(program.couplings) for program in own]
        programs = tuple(map(_priced, own, self._couplings))
        self._problem = dataclasses.replace(
            problem,
            programs=programs,
            full_price=programs,
            initial=problem.initial[self.entries[0]],
            column_units=tuple(u[k] for u, k in zip(problem.column_units, kept, strict=True)),
        )
        self._clipped = tuple(clipped(p, np.arange(p.incoming, p.columns), REACH) for p in programs)
        trials = [
            np.pad(self._problem.initial, (0, p.incoming - len(self.entries[0])))[None]
            for p in programs
        ]
        self.experience = Experience(trials, [{} for _ in programs])

    def priced(self, pricing: Pricing, *, limited: bool = False) -> Scaled:
        layers = [
            Layer(
                np.hstack([layer.values, prices]),
                pricing.transition(place),
                layer.context,
                layer.label,
            )
            for place, (layer, prices) in enumerate(
                zip(pricing.graph.layers, pricing.prices, strict=True)
            )
        ]
        programs = self._clipped if limited else self._problem.programs
        graph = Graph(pricing.graph.names, tuple(layers))
        return dataclasses.replace(
            self._problem, graph=graph, programs=programs, full_price=programs
        )

    def future_costs(self, pricing: Pricing, pools: Pools, *, limited: bool) -> JointCuts:
        risks = [Expectation()] * len(pools)
        return JointCuts(self.priced(pricing, limited=limited), risks, pools, _DENSITY)

    def train(
        self, pricing: Pricing, passes: int, rng: np.random.Generator, tick: Tick, *, limited: bool
    ) -> JointCuts:
        """Fresh cuts for these prices, at the states that the block has lately visited."""
        layers, plain = pricing.graph.layers, pricing.graph.plain[1:]
        pools = [
            [self._pool(place, own) for own in plain[place].tolist()]
            for place in range(len(layers))
        ]
        futures = self.future_costs(pricing, pools, limited=limited)
        rule = CutRule(futures.problem, futures.risks, pools, _DENSITY, tick)
        trials = lately = self.experience.trials
        for _ in range(passes):
            for place in range(len(layers) - 1, 0, -1):
                states, count = trials[place], layers[place - 1].contexts
                rule.refine(
                    place, np.tile(states, (count, 1)), np.repeat(np.arange(count), len(states))
                )
            visited, _ = follow(rule, pricing.graph.sample(stratified(rng, _PATHS, len(layers))))
            trials = [_distinct(visited[place]) for place in range(len(layers))]
            lately = [
                _distinct(np.vstack(pair))[: 2 * _PATHS]
                for pair in zip(trials, lately, strict=True)
            ]
        self.experience = self.experience._replace(trials=lately)
        for known, own, contexts in zip(self.experience.dead_ends, pools, plain, strict=True):
            for pool, context in zip(own, contexts.tolist(), strict=True):
                if pool.causes:
                    empty = Pool(-np.inf, pool.points.shape[1], selective=False)
                    _copy_dead_ends(pool, known.setdefault(context, empty))
        return futures

    def _pool(self, place: int, plain: int) -> Pool:
        last = place == len(self.outgoing) - 1
        pool = Pool(0.0 if last else -np.inf, len(self.outgoing[place]), selective=False)
        if known := self.experience.dead_ends[place].get(plain):
            _copy_dead_ends(known, pool)
        return pool

    def value(
        self, pricing: Pricing, cuts: JointCuts, place: int, state: Floats, context: int
    ) -> float:
        """A lower bound on its cost under the prices, from `place` on."""
        return cuts.value(place, state, np.array([context]))

    def injection(self, place: int, columns: Floats, features: Floats) -> Floats:
        rows = self._couplings[place]
        features = features[:, : rows.constant.slope.shape[1]]
        return rows(columns, features) - rows.constant(features)

    def answer(self, pricing: Pricing, futures: JointCuts, tick: Tick) -> Answer:
        """What the block does at each node, from its mean state there."""
        problem, found = futures.problem, Answer([], [])
        rule = CutRule(problem, futures.risks, futures.pools, _DENSITY, tick)
        states = problem.initial[None]
        for place, (program, nodes) in enumerate(zip(problem.programs, pricing.nodes, strict=True)):
            solved = rule.solve(place, pricing.at_nodes(place, states), np.arange(len(nodes.order)))
            # Another node stands in for a dead end that is not yet learnt.
            fine = solved.status == Status.OPTIMAL
            solved = solved.take(np.where(fine, np.arange(len(fine)), fine.argmax()))
            found.power.append(self.injection(place, solved.columns, problem.features[place]))
            found.values.append(solved.value)
            states = pricing.at_contexts(place, solved.columns[:, program.outgoing])
        return found


def _priced(program: Program, couplings: Rows) -> Program:
    """The block on its own, paid for what it injects."""
    first, count = feature_count(program), len(couplings.row)
    wide = widened(program, count)
    slope = wide.cost.full_slope()
    slope[couplings.column, first + np.arange(count)] = -1
    kept = np.arange(len(program.couplings), len(program.rows))
    return dataclasses.replace(
        wide,
        features=_Features(program, couplings),
        cost=Affine.dense(wide.cost.base, slope),
        offset=wide.offset.times(0.0),
        rows=wide.rows.take(kept),
        row_names=wide.row_names.take(kept),
        equalities=wide.equalities - len(program.couplings),
        couplings=program.couplings[:0],
    )


def _distinct(states: Floats) -> Floats:
    first: Ints = distinct(states, np.zeros(len(states), np.intp))[0]
    return states[np.sort(first)]


def _copy_dead_ends(source: Pool, target: Pool) -> None:
    for cut in np.flatnonzero(source.forbids):
        target.forbid(-source.on_state[cut], source.constant[cut], source.causes[source.ids[cut]])
