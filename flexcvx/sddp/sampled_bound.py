"""A confidence bound on the policy's expected cost, for models with many states."""

import numpy as np
from scipy.special import stdtrit

from flexcvx.engines import all_batched
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.passes import choose, leaning_to_rare

CONFIDENCE = 0.95
_SURPRISES = (0.0, 2.0, 6.0)  # for each third of the paths: how many stages draw evenly, on average


class SampledBound:
    """The upper end of a two-sided confidence interval. It is valid under expectation only.

    The policy's expected cost is the lower bound plus the expected sum, along a path, of what the
    cuts miss at each state. That sum varies far less than the cost itself. The cuts miss most
    after rare outcomes, so those are drawn more often, and weighted down to match.
    """

    kind = "statistical"
    patience, rest, affordable = 3, 2.0, 1.0

    def __init__(self, model: LowerModel) -> None:
        self._model = model
        branching = [layer.branching for layer in model.problem.graph.layers]
        solves = 5000 if all_batched(model.problem) else 500  # in each stage
        self._paths = 3 * int(np.clip(solves / max(branching) / 3, 8, 400))
        self.work = self._paths * sum(branching)
        self.interval = (-np.inf, np.inf)

    def estimate(self, rng: np.random.Generator) -> float:
        model, problem, paths = self._model, self._model.problem, np.arange(self._paths)
        states, contexts = np.tile(problem.initial, (len(paths), 1)), 0 * paths
        totals, expected, discount = np.zeros(len(paths)), np.zeros(len(paths)), 1.0
        odds = np.ones((len(_SURPRISES), len(paths)))  # of each path under each law, to nominal
        for stage, program in enumerate(problem.programs):
            children = model.children(stage, states, contexts)
            level, found = children.level, model.solve_children(stage, children)
            if model.learn_dead_ends(stage, states, contexts, level, found).any():
                return np.inf
            values = program.stage_cost(found.columns, problem.features[stage][level.outcome])
            values += program.discount * found.future
            missed = np.bincount(level.parent, level.probability * values) - expected
            totals += discount * missed / odds.mean(axis=0)
            laws = np.array([leaning_to_rare(level, n / len(problem.programs)) for n in _SURPRISES])
            own = laws[level.parent % len(laws), np.arange(len(level.parent))]
            picked = choose(level.parent, own, paths, rng.random(len(paths)))
            odds = np.minimum(odds * laws[:, picked] / level.probability[picked], 1e200)
            states, expected = found.columns[picked][:, program.outgoing], found.future[picked]
            contexts = problem.graph.layers[stage].context[level.outcome[picked]]
            discount *= program.discount
        mean, count = totals.mean(), len(paths)
        margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * totals.std(ddof=1) / np.sqrt(count)
        # The misses are skewed: by the rule of three, allow for three more paths like the worst.
        self.interval = (mean - margin, mean + margin + 3 * (totals.max() - mean) / count)
        return float(self.interval[1])

    def steer(self) -> None:
        """Sampling says nothing about where to look."""
