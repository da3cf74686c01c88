"""Which of the members' future costs fit a situation that training never met exactly."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import grouped
from flexcvx.prices.learning import Learning
from flexcvx.prices.memory import nearest_level
from flexcvx.prices.split import Split
from flexcvx.training.tuning import TUNING

_NEARNESS = 0.1  # among pairs of outcomes that fit alike, this favours the closest


class Onward(NamedTuple):
    """The future that each instance leads to."""

    context: Ints
    plain: Ints  # the same without the memory
    beside: Ints  # a second context, for an observation that lies between two outcomes
    share: Floats  # the second one's weight


class Matching:
    def __init__(self, split: Split, learning: Learning) -> None:
        self._fleet, self._pricing = split.fleet, learning.pricing
        graph = learning.pricing.graph
        alone = not (split.price_takers or split.families or split.plans.exist)
        # The energy that the fleet usually holds when each outcome comes.
        self._usual: dict[int, Floats] = {}
        for place in self._fleet.places[1:] if alone else ():
            usual = self._pricing.at_nodes(place, learning.stores[place - 1][:, None])[:, 0]
            for _, nodes in () if graph.remembers_all else grouped(graph.outcomes[place]):
                usual[nodes] = _trend(self._levels(place)[nodes], usual[nodes])
            self._usual[place] = usual

    def _levels(self, place: int) -> Floats:
        graph = self._pricing.graph
        return graph.levels[place + 1][graph.layers[place].context]

    def outcomes(self, place: int, states: Floats, outcomes: Ints) -> Ints:
        """The same outcomes, with the memory that best fits the energy that the fleet holds.

        That tells more of later prices than the outcomes so far do.
        """
        if place not in self._usual:
            return outcomes
        held = states[:, self._fleet.entries] @ self._fleet.energies[place]
        usual, own = self._usual[place], self._pricing.graph.outcomes[place]
        best = nearest_level(own, usual, own[outcomes], held)
        gain = np.abs(usual[outcomes] - held) - np.abs(usual[best] - held)
        return np.where(gain > 1e-9 * np.abs(usual).max(), best, outcomes)

    def onward(self, place: int, states: Floats, outcomes: Ints, values: Floats | None) -> Onward:
        """Observed `values` that lie between two outcomes lead to a mix of their futures."""
        graph, nodes = self._pricing.graph, self._pricing.nodes[place]
        beside, share = outcomes, np.zeros(len(outcomes))
        if values is not None and not graph.remembers_path:
            own, levels = graph.outcomes[place], self._levels(place)
            other, share = between(graph.base.layers[place].values, own[outcomes], values)
            beside = self.outcomes(
                place, states, nearest_level(own, levels, other, levels[outcomes])
            )
        context = nodes.context
        return Onward(context[outcomes], nodes.plain_context[outcomes], context[beside], share)


def _trend(levels: Floats, energies: Floats) -> Floats:
    """A local straight line through the energies, which jump with the price of each level."""
    width = TUNING.trend_width
    weights = np.exp(-0.5 * ((levels[:, None] - levels) / width) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    away = levels - (weights @ levels)[:, None]
    spread = (weights * away**2).sum(axis=1) + 1e-2 * width**2
    return np.asarray(weights @ energies + away.diagonal() * ((weights * away) @ energies) / spread)


def between(outcomes: Floats, nearest: Ints, observed: Floats) -> tuple[Ints, Floats]:
    """For each observation, the outcome that it lies towards from its `nearest`, and how far."""
    varies = np.ptp(outcomes, axis=0) > 1e-12 * np.abs(outcomes).max(axis=0, initial=0)
    spread = np.where(varies, outcomes.std(axis=0), np.inf)
    other, share = nearest.copy(), np.zeros(len(nearest))
    for start, rows in grouped(nearest):
        steps, offsets = (
            (table - outcomes[start]) / spread for table in (outcomes, observed[rows])
        )
        squares, along = (steps**2).sum(axis=1), offsets @ steps.T
        shares = np.clip(along / np.maximum(squares, 1e-300), 0, 0.5)
        # What is left of the offset, and the variance of the mix.
        misfit = shares * (shares * squares - 2 * along + _NEARNESS * (1 - shares) * squares)
        best = np.where(shares > 0, misfit, np.inf).argmin(axis=1)
        share[rows] = shares[np.arange(len(rows)), best]
        other[rows] = np.where(share[rows] > 0, best, start)
    return other, share
