"""A confidence bound on the policy's expected cost, for models with many states."""

import numpy as np
from scipy.special import stdtrit

from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.passes import choose

CONFIDENCE = 0.95
_PATHS = 20


class SampledBound:
    """The upper end of a two-sided confidence interval. It is valid under expectation only.

    The policy's expected cost is the lower bound plus the expected sum, along a path, of what the
    cuts miss at each state. That sum varies far less than the cost itself, so few paths will do.
    """

    kind = "statistical"
    patience, rest, affordable = 3, 2.0, 1.0

    def __init__(self, model: LowerModel) -> None:
        self._model = model
        layers = model.problem.graph.layers
        self.work = _PATHS * sum(layer.branching for layer in layers)
        self.interval = (-np.inf, np.inf)

    def estimate(self, rng: np.random.Generator) -> float:
        model, problem = self._model, self._model.problem
        states, contexts = np.tile(problem.initial, (_PATHS, 1)), np.zeros(_PATHS, np.intp)
        totals, expected, weight = np.zeros(_PATHS), np.zeros(_PATHS), 1.0
        for stage, program in enumerate(problem.programs):
            children = model.children(stage, states, contexts)
            level, found = children.level, model.solve_children(stage, children)
            if model.learn_dead_ends(stage, states, contexts, level, found).any():
                return np.inf
            values = program.stage_cost(found.columns, problem.features[stage][level.outcome])
            values += program.discount * found.future
            totals += weight * (np.bincount(level.parent, level.probability * values) - expected)
            picked = choose(level.parent, level.probability, np.arange(_PATHS), rng.random(_PATHS))
            states, expected = found.columns[picked][:, program.outgoing], found.future[picked]
            contexts = problem.graph.layers[stage].context[level.outcome[picked]]
            weight *= program.discount
        margin = stdtrit(_PATHS - 1, (1 + CONFIDENCE) / 2) * totals.std(ddof=1) / np.sqrt(_PATHS)
        self.interval = (totals.mean() - margin, totals.mean() + margin)
        return float(self.interval[1])

    def steer(self) -> None:
        """Sampling says nothing about where to look."""
