"""A block that pays for the highest power that it injects, as under a peak charge.

Its state is that *peak*. Under given prices it would take none or all that it may, so it cannot be
a member. It sets prices with the market: above its tariff by a *premium* wherever the peak binds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.prices.others import OtherBlock
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.tariffs import Tariff
from flexcvx.risk import Expectation
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool, add_cuts
from flexcvx.sddp.futures import JointCuts

_HEADROOM = 1.3  # of the grid of peaks, over the most that any node lacks
_RELUCTANCE = 1e-4  # of the charge, so that a policy never raises the peak before it must
# At a place, each node's price if the block injects each of (nodes, amounts).
Quote = Callable[[int, Floats], Floats]


class PeakCourse(NamedTuple):
    """What the block does against some demand, by place."""

    grid: Floats  # of peaks
    slopes: list[Floats]  # (contexts after, grid): of its later cost in the peak
    peaks: list[Floats]  # the mean in each context after
    prices: list[Floats]  # this and the next two are means by node
    injections: list[Floats]
    rises: list[Floats]


class Ratchet(OtherBlock):
    def __init__(self, problem: Scaled, kept: Sequence[np.ndarray], tariffs: list[Tariff]) -> None:
        super().__init__(problem, kept)
        self._tariffs, self.bus = tariffs, tariffs[0].bus
        self._charge = min(tariff.charge for tariff in tariffs)
        self.charge_per_injection = self._charge * tariffs[-1].per_injection
        self._start = float(problem.initial[self.entries[0]][0])

    def _at_nodes(self, pricing: Pricing, place: int) -> tuple[float, Floats, Floats]:
        tariff, outcomes = self._tariffs[place], pricing.graph.outcomes[place]
        return tariff.per_injection, tariff.price[outcomes], tariff.limit[outcomes]

    def course(
        self, pricing: Pricing, quote: Quote, lacks: Sequence[float], points: int
    ) -> PeakCourse:
        """Its dynamic program, where prices fall as it injects. A place `lacks` so much at most."""
        pairs = zip(self._tariffs, lacks, strict=True)
        top = max(t.per_injection * min(_HEADROOM * lack, t.limit.max()) for t, lack in pairs)
        grid = np.linspace(self._start, max(top, self._start + 1e-3), points)
        found = PeakCourse(grid, [], [], [], [], [])
        stages: list[tuple[Floats, Floats, Floats]] = []
        slope = np.zeros((pricing.graph.layers[-1].contexts, points))
        for place in reversed(range(len(self._tariffs))):
            per, tariff, limit = self._at_nodes(pricing, place)
            allowed = np.minimum(np.append(0, grid) / per, limit[:, None])
            quoted = quote(place, allowed)
            price = np.maximum(quoted[:, 1:], np.minimum(tariff[:, None], quoted[:, :1]))
            premium = np.maximum(price - tariff[:, None], 0) * (grid < per * limit[:, None])
            later = pricing.discounts[place] * slope[pricing.nodes[place].context]
            pull = self._charge - premium / per + later  # what a higher peak would cost, net
            stages.insert(0, (price, allowed[:, 1:] * (price > tariff[:, None]), pull))
            found.slopes.insert(0, slope)
            slope = pricing.transition(place) @ (np.maximum(pull, 0) - self._charge)

        below: Floats = np.ones((1, points))  # the chance that the peak is at or below each point
        for place, (price, injection, pull) in enumerate(stages):
            before = pricing.at_nodes(place, below)
            # The peak rises to where the pull is 0, which is shared between two points.
            share = np.clip(pull[:, 1:] / np.maximum(np.diff(pull), 1e-300), 0, 1)
            share = np.pad(
                np.where(pull[:, :-1] >= 0, 1, share), ((0, 0), (0, 1)), constant_values=1
            )
            mass = np.diff(after := before * share, prepend=0)
            found.prices.append((mass * price).sum(axis=1))
            found.injections.append((mass * injection).sum(axis=1))
            found.rises.append((mass - np.diff(before, prepend=0)) @ grid)
            below = pricing.at_contexts(place, after)
            found.peaks.append(np.diff(below, prepend=0) @ grid)
        return found

    def net_costs(self, pricing: Pricing, course: PeakCourse) -> list[Floats]:
        """By node, the charge less the premium that it earns at the prices."""
        return [
            self._charge * rise
            - injection * np.maximum(prices[:, self.bus] - self._at_nodes(pricing, place)[1], 0)
            for place, (prices, injection, rise) in enumerate(
                zip(pricing.prices, course.injections, course.rises, strict=True)
            )
        ]

    def _lines(
        self, pricing: Pricing, prices: Sequence[Floats], injections: Sequence[Floats] | None = None
    ) -> tuple[list[Floats], list[Floats]]:
        """By duality, a constant and a slope in the peak that bound its cost from each context.

        The premiums to come can pay for the charge at most. Any more is earned on the whole limit.
        Given `injections`, the prices are lowered to avoid that where the limit is not reached.
        """
        lines: list[Floats] = [np.zeros((pricing.graph.layers[-1].contexts, 2))]
        kept: list[Floats] = []
        for place in reversed(range(len(prices))):
            per, tariff, limit = self._at_nodes(pricing, place)
            constant, slope = pricing.discounts[place] * lines[0][pricing.nodes[place].context].T
            highest, price = tariff + per * np.maximum(self._charge + slope, 0), prices[place]
            if injections:
                price = np.where(injections[place] < 0.9 * limit, np.minimum(price, highest), price)
            beyond = price - highest > 1e-11 * (np.abs(highest) + per * self._charge)
            constant[beyond] -= (price - highest)[beyond] * limit[beyond]
            slope -= np.clip(price - tariff, 0, highest - tariff) / per
            lines.insert(0, pricing.transition(place) @ np.column_stack([constant, slope]))
            kept.insert(0, price)
        return lines, kept

    def bearable(self, pricing: Pricing, course: PeakCourse) -> list[Floats]:
        """The course's prices, less any premium that would make an ever higher peak pay."""
        return self._lines(pricing, course.prices, course.injections)[1]

    def value(
        self, pricing: Pricing, cuts: JointCuts, place: int, state: Floats, context: int
    ) -> float:
        lines, _ = self._lines(pricing, [prices[:, self.bus] for prices in pricing.prices])
        return float(lines[place][context] @ [1, state[0]])

    def guide(self, pricing: Pricing, course: PeakCourse) -> JointCuts:
        """Cuts that hold a policy's peak near the course's. They are no bound: `value` is."""
        lines, _ = self._lines(pricing, [prices[:, self.bus] for prices in pricing.prices])
        grid, pools = course.grid, []
        for slopes, peaks, line in zip(course.slopes, course.peaks, lines[1:], strict=True):
            slopes = np.maximum.accumulate(slopes * (1 - _RELUCTANCE), axis=1)
            steps = (slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(grid)
            heights = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
            usual = heights[np.arange(len(peaks)), np.abs(grid - peaks[:, None]).argmin(axis=1)]
            heights += (np.nan_to_num(line[:, 0], neginf=0) + line[:, 1] * peaks - usual)[:, None]
            is_new = np.diff(np.floor(slopes * 64 / self._charge), prepend=-np.inf) > 0
            pools.append([Pool(-np.inf, 1, selective=False) for _ in peaks])
            points = grid[is_new.nonzero()[1], None]
            counts = is_new.sum(axis=1).tolist()
            add_cuts(pools[-1], counts, points, heights[is_new], slopes[is_new][:, None])
        return JointCuts(self.priced(pricing), [Expectation()] * len(pools), pools, 1)
