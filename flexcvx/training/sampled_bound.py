"""A confidence bound on the policy's expected cost."""

from collections.abc import Iterable
from itertools import chain, cycle

import numpy as np
from scipy.special import stdtrit

from flexcvx.checks import Floats
from flexcvx.deciding.paths import choose, leaning_to_rare
from flexcvx.deciding.rule import FutureCosts, Tick, repeated
from flexcvx.scaling import Scaled
from flexcvx.training.bounds import NO_ESTIMATE, Estimate
from flexcvx.uncertainty.graph import Expansion

CONFIDENCE = 0.95
FEWEST_PATHS, _MOST_PATHS = 12, 1200
_SURPRISES = (0.0, 2.0, 6.0)  # for each third of the paths: how many stages draw evenly, on average


class SampledBound:
    """The upper end of a two-sided confidence interval. It is valid under expectation only.

    The policy's expected cost is the lower bound plus the expected sum, along a path, of what the
    future costs miss at each state. That sum varies far less than the cost itself, but takes a
    solve for every outcome; with too few `solves` for that, only the drawn outcome is solved.
    Most is missed after rare outcomes, so those are drawn more often, and weighted down to match.
    In a horizon that repeats, a path goes on to another cycle with the chance of its discount.
    """

    kind = "statistical"
    patience, rest, affordable = 3, 2.0, 1.0

    def __init__(self, futures: FutureCosts, tick: Tick, solves: float) -> None:
        self._futures, self._tick = futures, tick
        graph, cycles = futures.problem.graph, mean_cycles(futures.problem)
        per_path = cycles * sum(layer.branching for layer in graph.layers)
        self._every_outcome = graph.is_cyclic or solves >= FEWEST_PATHS * per_path
        per_path = per_path if self._every_outcome else len(graph.layers)
        self._paths = 3 * int(np.clip(solves / per_path, FEWEST_PATHS, _MOST_PATHS) / 3)
        self.work = self._paths * per_path

    def is_promising(self, solves: float, has_settled: bool, has_stalled: bool) -> bool:
        return has_stalled  # it teaches nothing, so it waits until it is likely to close the gap

    def estimate(self, rng: np.random.Generator) -> Estimate:
        futures, once = self._futures, self._futures.problem
        size, stages = len(once.programs), mean_cycles(once) * len(once.programs)
        places: Iterable[int] = range(size)
        if once.graph.is_cyclic:
            futures, places = repeated(futures, 2), chain(places, cycle(range(size, 2 * size)))
        rule, problem = futures.rule(self._tick, learning=True), futures.problem
        paths = alive = np.arange(self._paths)
        states, contexts = np.tile(problem.initial, (len(paths), 1)), 0 * paths
        totals, expected, discount = np.zeros(len(paths)), np.zeros(len(paths)), 1.0
        odds = np.ones((len(_SURPRISES), len(paths)))  # of each path under each law, to nominal
        for place in places:
            if place == size:
                going, discount = rng.random(len(alive)) < discount, 1.0
                if not going.any():
                    break
                alive, states, contexts = alive[going], states[going], contexts[going]
                paths, expected, odds = paths[: len(alive)], expected[going], odds[:, going]
            program, layer = problem.programs[place], problem.graph.layers[place]
            level = layer.expand(contexts)
            laws = np.array([leaning_to_rare(level, n / stages) for n in _SURPRISES])
            own = laws[alive[level.parent] % len(laws), np.arange(len(level.parent))]
            picked = choose(level.parent, own, paths, rng.random(len(paths)))
            before = odds.mean(axis=0)
            odds = np.minimum(odds * laws[:, picked] / level.probability[picked], 1e200)
            if self._every_outcome:
                found = rule.solve_children(place, rule.children(place, states, contexts))
                weights, ahead = level.probability / before[level.parent], found.future
            else:
                level, picked = Expansion(paths, level.outcome[picked], 0 * before + 1), paths
                found = rule.solve(place, states, level.outcome)
                weights, ahead = 1 / odds.mean(axis=0), 0 * before
            if rule.learn_dead_ends(place, states, contexts, level, found).any():
                return NO_ESTIMATE
            costs = problem.stage_cost(place, found.columns, problem.features[place][level.outcome])
            values = np.bincount(level.parent, weights * (costs + program.discount * ahead))
            totals[alive] += discount * (values - expected / before)
            states, expected = found.columns[picked][:, program.outgoing], ahead[picked]
            contexts = layer.context[level.outcome[picked]]
            discount *= program.discount
        return confidence_bound(totals)

    def steer(self) -> None:
        """Sampling says nothing about where to look."""


def mean_cycles(problem: Scaled) -> float:
    """How many times a sampled path runs through the stages."""
    return 1 / (1 - problem.cycle_discount) if problem.graph.is_cyclic else 1.0


def confidence_bound(totals: Floats) -> Estimate:
    mean, count = totals.mean(), len(totals)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * totals.std(ddof=1) / np.sqrt(count)
    # A small sample can miss rare, costly paths, so allow for three more like the costliest.
    high = float(mean + margin + 3 * (totals.max() - mean) / count)
    return Estimate(high, "statistical", (float(mean - margin), high))
