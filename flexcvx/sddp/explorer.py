"""One iteration of SDDP: choosing trial points going forward, and cutting at them going back."""

from collections.abc import Mapping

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
        places = range(len(rule.problem.programs))
        outcomes, contexts = self.sample(rule.problem, places, np.zeros(paths, np.intp), rng)
        states, _ = follow(rule, outcomes[:, :-1])
        self.cut_back(rule, {place: (states[place], contexts[place]) for place in places[1:]})

    def cut_back(self, rule: CutRule, trials: Mapping[int, tuple[Floats, Ints]]) -> None:
        """Cut at the states and contexts that enter each place, from the last to the first."""
        self._iterations += 1
        for place, (states, contexts) in reversed(list(trials.items())):
            cutting = rule.cut_at(place, self._steadied(rule, place, states), contexts)
            self._emphasis[place] = (cutting.stress + 1) / 2

    def sample(
        self, problem: Scaled, places: range, entering: Ints, rng: np.random.Generator
    ) -> tuple[Ints, list[Ints]]:
        """Paths that favour rare outcomes, and those that the measure has stressed."""
        everyone, uniform = np.arange(len(entering)), stratified(rng, len(entering), len(places))
        outcomes, contexts = np.empty(uniform.shape, np.intp), [entering]
        for at, place in enumerate(places):
            layer = problem.graph.layers[place]
            level = layer.expand(contexts[-1])
            scores = leaning_to_rare(level, 1 / len(places)) * self._emphasis[place][level.outcome]
            outcomes[:, at] = level.outcome[choose(level.parent, scores, everyone, uniform[:, at])]
            contexts.append(layer.context[outcomes[:, at]])
        return outcomes, contexts

    def _steadied(self, rule: CutRule, stage: int, states: Floats) -> Floats:
        """With many states, early trial points drawn towards the recent ones.

        Few cuts in many dimensions send the policy to far corners, where a cut teaches little.
        """
        if (
            rule.problem.prelude.exists
            or rule.problem.is_mixed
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
