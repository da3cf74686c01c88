"""One iteration of SDDP: choosing trial points going forward, and cutting at them going back."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.engines import Solutions
from flexcvx.sddp import thinning
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.passes import choose, follow, leaning_to_rare, stratified

_MANY_STATES = 10
_STEADIED_ITERATIONS = 140


class Explorer:
    """Remembers where recent iterations went, and what they found."""

    def __init__(self, problem: Problem, iterations: int) -> None:
        layers = problem.graph.layers
        self._emphasis = [np.ones(len(layer.values)) for layer in layers]
        self._solved = {
            t: thinning.FEWEST for t in range(len(layers)) if thinning.can_thin(problem, t)
        }
        self._centres: dict[int, Floats] = {}
        self._iterations = iterations

    def __call__(self, model: LowerModel, paths: int, rng: np.random.Generator) -> None:
        outcomes, contexts = self._sample(model.problem, paths, rng)
        states, _ = follow(model, outcomes[:, :-1])
        self._iterations += 1
        for stage in range(len(states) - 1, 0, -1):
            trial = self._steadied(model, stage, states[stage])
            self._cut(model, stage, *model.shared(stage, trial, contexts[stage]), rng)

    def _sample(
        self, problem: Problem, paths: int, rng: np.random.Generator
    ) -> tuple[Ints, list[Ints]]:
        """Paths that favour rare outcomes, and those that the measure has stressed."""
        layers, everyone = problem.graph.layers, np.arange(paths)
        uniform = stratified(rng, paths, len(layers))
        outcomes, contexts = np.empty((paths, len(layers)), np.intp), [np.zeros(paths, np.intp)]
        for stage, layer in enumerate(layers):
            level = layer.expand(contexts[-1])
            scores = leaning_to_rare(level, 1 / len(layers)) * self._emphasis[stage][level.outcome]
            outcomes[:, stage] = level.outcome[
                choose(level.parent, scores, everyone, uniform[:, stage])
            ]
            contexts.append(layer.context[outcomes[:, stage]])
        return outcomes, contexts

    def _steadied(self, model: LowerModel, stage: int, states: Floats) -> Floats:
        """With many states, early trial points drawn towards the recent ones.

        Few cuts in many dimensions send the policy to far corners, where a cut teaches little.
        """
        if (
            model.problem.lead
            or states.shape[1] < _MANY_STATES
            or self._iterations >= _STEADIED_ITERATIONS
        ):
            return states
        centre = self._centres.get(stage, states.mean(axis=0))
        states = centre + (0.3 + 0.7 * self._iterations / _STEADIED_ITERATIONS) * (states - centre)
        self._centres[stage] = (centre + states.mean(axis=0)) / 2
        return states

    def _cut(
        self,
        model: LowerModel,
        stage: int,
        states: Floats,
        contexts: Ints,
        rng: np.random.Generator,
    ) -> None:
        layer, count = model.problem.graph.layers[stage], self._solved.get(stage)
        size, children, estimate = len(layer.values), model.children(stage, states, contexts), None
        if count and count < size and len(states) == 1:

            def solve(outcomes: Ints) -> Solutions:
                return model.solve(stage, states.repeat(len(outcomes), axis=0), outcomes)

            estimate = thinning.thinned(model.problem.features[stage], count, solve, rng)
        found, error = estimate or (model.solve_children(stage, children), 0.0)
        level = children.level
        cutting = model.cut(stage, states, contexts, level, found)
        if count:  # solve more outcomes once the tangents' error rivals what a cut gains
            step = max(1, count // 8) * (1 if 3 * error >= cutting.rise else -1)
            self._solved[stage] = int(np.clip(count + step, thinning.FEWEST, size))
        mass, nominal = (
            np.bincount(level.outcome, p, size) for p in (cutting.weights, level.probability)
        )
        self._emphasis[stage] = (mass + nominal + 1e-12) / (2 * nominal + 1e-12)
