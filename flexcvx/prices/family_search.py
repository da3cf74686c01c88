"""A family's part in the search for prices."""

from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import stratified
from flexcvx.prices.family import Family
from flexcvx.prices.family_costs import FamilyCosts, Lessons
from flexcvx.prices.passes import Response
from flexcvx.prices.pricing import Pricing
from flexcvx.training.tuning import TUNING

_ATTEMPTS = 3  # at a proof, since each may find only dead ends


class FamilySearch:
    def __init__(
        self, family: Family, lessons: Lessons, threads: int, tick: Callable[[float], None]
    ) -> None:
        self.family = family
        self._lessons = lessons.copied()
        self._threads = threads
        self._tick = tick
        self.everyone = np.arange(family.count), np.ones(family.count)

    def _costs(self, pricing: Pricing, members: Ints, trials: int, *, limited: bool) -> FamilyCosts:
        costs = FamilyCosts(self.family, pricing, self._lessons, members, self._threads)
        costs.tick = self._tick
        costs.cut(trials, limited=limited)
        return costs

    def respond(
        self, pricing: Pricing, members: Ints, weights: Floats, rng: np.random.Generator | None
    ) -> Response:
        """The weighted response of some members. With `rng`, they then find new trial states."""
        costs = self._costs(pricing, members, TUNING.search_trials, limited=True)
        layers = pricing.graph.layers
        power, values = costs.answer(weights)
        if rng:
            _explore(costs, rng)
        by_edge = [own[layer.transition.indices] for own, layer in zip(values, layers, strict=True)]
        return Response(power, by_edge, [], [np.zeros(layer.contexts) for layer in layers])

    def warm_up(self, pricing: Pricing, rng: np.random.Generator) -> None:
        for _ in range(TUNING.proof_trials // TUNING.trial_paths):
            _explore(
                self._costs(pricing, self.everyone[0], TUNING.search_trials, limited=True), rng
            )

    def prove(self, pricing: Pricing, rng: np.random.Generator) -> FamilyCosts:
        """The costs of all members, with the lessons that they were made from."""
        for _ in range(_ATTEMPTS):
            costs = self._costs(pricing, self.everyone[0], TUNING.proof_trials, limited=False)
            after = self._lessons.copied()
            _explore(costs, rng)
            if costs.is_proven:
                break
        costs.lessons, costs.tick = after, lambda count: None
        return costs


def _explore(costs: FamilyCosts, rng: np.random.Generator) -> None:
    graph = costs.pricing.graph
    costs.explore(graph.sample(stratified(rng, TUNING.trial_paths, len(graph.layers))))
