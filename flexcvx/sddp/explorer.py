"""One iteration of SDDP: choosing trial points going forward, and cutting at them going back."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import choose, follow, leaning_to_rare, stratified
from flexcvx.scaling import Scaled
from flexcvx.sddp.rule import CutRule
from flexcvx.training.tuning import TUNING


class Explorer:
    """Remembers where recent iterations went, and what they found."""

    def __init__(self, problem: Scaled, iterations: int) -> None:
        layers = problem.graph.layers
        self._emphasis = [np.ones(len(layer.values)) for layer in layers]
        self._centres: dict[int, Floats] = {}
        self._iterations = iterations

    def __call__(self, rule: CutRule, paths: int, rng: np.random.Generator) -> None:
        outcomes, contexts = self._sample(rule.problem, paths, rng)
        states, _ = follow(rule, outcomes[:, :-1])
        self._iterations += 1
        for stage in range(len(states) - 1, 0, -1):
            trial = self._steadied(rule, stage, states[stage])
            cutting = rule.cut_at(stage, trial, contexts[stage])
            self._emphasis[stage] = (cutting.stress + 1) / 2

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
