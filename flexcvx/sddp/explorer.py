"""One iteration of SDDP: choosing trial points going forward, and cutting at them going back."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import choose, follow, leaning_to_rare, stratified
from flexcvx.engines import Solutions
from flexcvx.scaling import Scaled
from flexcvx.sddp import thinning
from flexcvx.sddp.rule import CutRule
from flexcvx.training.tuning import TUNING


class Explorer:
    """Remembers where recent iterations went, and what they found."""

    def __init__(self, problem: Scaled, iterations: int) -> None:
        layers = problem.graph.layers
        self._emphasis = [np.ones(len(layer.values)) for layer in layers]
        self._solved = {
            t: thinning.FEWEST for t in range(len(layers)) if thinning.can_thin(problem, t)
        }
        self._centres: dict[int, Floats] = {}
        self._iterations = iterations

    def __call__(self, rule: CutRule, paths: int, rng: np.random.Generator) -> None:
        outcomes, contexts = self._sample(rule.problem, paths, rng)
        states, _ = follow(rule, outcomes[:, :-1])
        self._iterations += 1
        for stage in range(len(states) - 1, 0, -1):
            trial = self._steadied(rule, stage, states[stage])
            self._cut(rule, stage, *rule.shared(stage, trial, contexts[stage]), rng)

    def _sample(
        self, problem: Scaled, paths: int, rng: np.random.Generator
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

    def _steadied(self, rule: CutRule, stage: int, states: Floats) -> Floats:
        """With many states, early trial points drawn towards the recent ones.

        Few cuts in many dimensions send the policy to far corners, where a cut teaches little.
        """
        if (
            rule.problem.prelude.exists
            or states.shape[1] < TUNING.steadied_states
            or self._iterations >= TUNING.steadied_iterations
        ):
            return states
        centre = self._centres.get(stage, states.mean(axis=0))
        states = centre + (0.3 + 0.7 * self._iterations / TUNING.steadied_iterations) * (
            states - centre
        )
        self._centres[stage] = (centre + states.mean(axis=0)) / 2
        return states

    def _cut(
        self,
        rule: CutRule,
        stage: int,
        states: Floats,
        contexts: Ints,
        rng: np.random.Generator,
    ) -> None:
        layer, count = rule.problem.graph.layers[stage], self._solved.get(stage)
        size, children, estimate = len(layer.values), rule.children(stage, states, contexts), None
        if count and count < size and len(states) == 1:

            def solve(outcomes: Ints) -> Solutions:
                return rule.solve(stage, states.repeat(len(outcomes), axis=0), outcomes)

            estimate = thinning.thinned(rule.problem.features[stage], count, solve, rng)
        found, error = estimate or (rule.solve_children(stage, children), 0.0)
        level = children.level
        cutting = rule.cut(stage, states, contexts, level, found)
        if count:  # solve more outcomes once the tangents' error rivals what a cut gains
            step = max(1, count // 8) * (1 if 3 * error >= cutting.rise else -1)
            self._solved[stage] = int(np.clip(count + step, thinning.FEWEST, size))
        mass, nominal = (
            np.bincount(level.outcome, p, size) for p in (cutting.weights, level.probability)
        )
        self._emphasis[stage] = (mass + nominal + 1e-12) / (2 * nominal + 1e-12)
