"""A confidence bound on the policy's expected cost."""

import numpy as np
from scipy.special import stdtrit

from flexcvx.checks import Floats
from flexcvx.deciding.paths import choose, leaning_to_rare
from flexcvx.deciding.rule import FutureCosts, Tick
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
    """

    kind = "statistical"
    patience, rest, affordable = 3, 2.0, 1.0

    def __init__(self, futures: FutureCosts, tick: Tick, solves: float) -> None:
        self._futures, self._tick = futures, tick
        layers = futures.problem.graph.layers
        per_path = sum(layer.branching for layer in layers)
        self._every_outcome = solves >= FEWEST_PATHS * per_path
        per_path = per_path if self._every_outcome else len(layers)
        self._paths = 3 * int(np.clip(solves / per_path, FEWEST_PATHS, _MOST_PATHS) / 3)
        self.work = self._paths * per_path

    def is_promising(self, solves: float, has_settled: bool, has_stalled: bool) -> bool:
        return has_stalled  # it teaches nothing, so it waits until it is likely to close the gap

    def estimate(self, rng: np.random.Generator) -> Estimate:
        rule, problem = self._futures.rule(self._tick, learning=True), self._futures.problem
        paths = np.arange(self._paths)
        states, contexts = np.tile(problem.initial, (len(paths), 1)), 0 * paths
        totals, expected, discount = np.zeros(len(paths)), np.zeros(len(paths)), 1.0
        odds = np.ones((len(_SURPRISES), len(paths)))  # of each path under each law, to nominal
        for place, (program, layer) in enumerate(
            zip(problem.programs, problem.graph.layers, strict=True)
        ):
            level = layer.expand(contexts)
            laws = np.array([leaning_to_rare(level, n / len(problem.programs)) for n in _SURPRISES])
            own = laws[level.parent % len(laws), np.arange(len(level.parent))]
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
            totals += discount * (values - expected / before)
            states, expected = found.columns[picked][:, program.outgoing], ahead[picked]
            contexts = layer.context[level.outcome[picked]]
            discount *= program.discount
        return confidence_bound(totals)

    def steer(self) -> None:
        """Sampling says nothing about where to look."""


def confidence_bound(totals: Floats) -> Estimate:
    mean, count = totals.mean(), len(totals)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * totals.std(ddof=1) / np.sqrt(count)
    # A small sample can miss rare, costly paths, so allow for three more like the costliest.
    high = float(mean + margin + 3 * (totals.max() - mean) / count)
    return Estimate(high, "statistical", (float(mean - margin), high))
