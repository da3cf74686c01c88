"""The market's decisions in advance, such as a day-ahead schedule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.prices.pricing import Pricing
from flexcvx.scaling import Scaled


class _Place(NamedTuple):
    entries: Ints  # among the states that enter
    sources: Ints  # for each that leaves, its position among `entries`, or -1 if decided here
    columns: Ints  # of those that are decided here
    lower: Floats
    upper: Floats


class MarketFuture(NamedTuple):
    # A lower bound from each context that enters a place, or leaves the last: a constant, and
    # then a slope in each decision that enters.
    costs: list[Floats]
    gradients: list[Floats]  # in the decisions that each place takes, shaped like their values


class Plans:
    """Where they are decided and used. Their values are by place, (contexts after, decisions)."""

    def __init__(self, problem: Scaled, in_market: Sequence[np.ndarray]) -> None:
        self.places, states = [], len(problem.initial)
        for program, kept in zip(problem.programs, in_market, strict=True):
            entries = states + np.flatnonzero(kept[states : program.incoming])
            leaving = program.outgoing[states:][kept[program.outgoing[states:]]]
            sources = np.where(leaving < program.incoming, np.searchsorted(entries, leaving), -1)
            own = leaving[sources < 0]
            self.places.append(
                _Place(entries, sources, own, program.lower.base[own], program.upper.base[own])
            )
        self.exist = any(place.columns.size for place in self.places)

    def cost(self, place: int, table: Floats, states: Floats) -> Floats:
        """The later cost, from rows of `MarketFuture.costs` and the states that enter `place`."""
        planned = states[:, self.places[place].entries if place < len(self.places) else []]
        return table[:, 0] + (table[:, 1:] * planned).sum(axis=1)

    def first(self, pricing: Pricing, before: Sequence[Floats] | None = None) -> list[Floats]:
        """Values for every context: the means of those `before`, or the least."""
        means = (
            [values.mean(axis=0) for values in before]
            if before
            else [np.clip(0, p.lower, p.upper) for p in self.places]
        )
        return [
            np.tile(mean, (layer.contexts, 1))
            for mean, layer in zip(means, pricing.graph.layers, strict=True)
        ]

    def entering(self, pricing: Pricing, values: Sequence[Floats]) -> list[Floats]:
        """The mean of the decisions that enter each node."""
        found, table = [], np.zeros((1, 0))
        for at, (place, own) in enumerate(zip(self.places, values, strict=True)):
            size = len(pricing.prices[at])
            found.append(pricing.at_nodes(at, table) if table.size else np.zeros((size, 0)))
            # Only a decision before the horizon passes through a stage, and it has one value.
            table = np.tile(np.append(table[0], 0)[place.sources], (len(own), 1))
            table[:, place.sources < 0] = own
        return found

    @np.errstate(invalid="ignore")
    def ahead(
        self,
        pricing: Pricing,
        values: Sequence[Floats],
        slopes: Sequence[Floats],
        entering: Sequence[Floats],
    ) -> MarketFuture:
        """The market's later costs, from each node's value and slopes at `entering`.

        The risk measure's penalties are counted here, since they belong to no member.
        """
        found, later = MarketFuture([], []), np.zeros((pricing.graph.layers[-1].contexts, 1))
        for at, place in reversed(list(enumerate(self.places))):
            passed, slope = place.sources >= 0, later[:, 1:][:, place.sources < 0]
            found.costs.insert(0, later)
            found.gradients.insert(0, slope)
            best = np.where(
                np.abs(slope) > 1e-10, slope * np.where(slope > 0, place.lower, place.upper), 0
            )
            onward = pricing.discounts[at] * np.column_stack(
                [later[:, 0] + best.sum(axis=1), later[:, 1:][:, passed]]
            )
            total = np.column_stack(
                [values[at] - (slopes[at] * entering[at]).sum(axis=1), slopes[at]]
            )
            total[:, np.r_[0, 1 + place.sources[passed]]] += onward[
                pricing.graph.layers[at].context
            ]
            later = pricing.transition(at) @ total
            later[:, 0] -= pricing.penalties[at]
        found.costs.insert(0, later)
        return found
