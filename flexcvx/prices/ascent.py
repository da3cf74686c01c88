"""Steps towards the prices that give the highest bound."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.prices.market import Cleared, Demand
from flexcvx.prices.others import OtherBlock
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.ratchet import PeakCourse, Ratchet
from flexcvx.prices.split import Split
from flexcvx.sddp.futures import JointCuts
from flexcvx.training.tuning import TUNING


class Settlement(NamedTuple):
    """The market's side of the bound, at prices that it can bear."""

    pricing: Pricing
    power: Sequence[Floats]  # of all but the market
    later: list[Floats]  # as in `MarketFuture.costs`
    plans: list[Floats]  # for the policy
    guides: dict[OtherBlock, JointCuts]  # likewise, of each ratchet


class Ascent:
    """Each step clears the market against the members' response, as if that were linear.

    Every price has a rate of its own. It grows while the price moves one way, and shrinks when
    it turns, so nothing depends on the model's sizes.
    """

    def __init__(self, split: Split, pricing: Pricing, plans: Sequence[Floats]) -> None:
        self._split, self._markets = split, split.markets()
        self._swings = [np.zeros(0) for _ in pricing.prices]
        for place in split.fleet.places:
            bus, buses = split.fleet.members[place].bus, pricing.prices[place].shape[1]
            swing = np.bincount(bus, split.fleet.swing(place), buses)[:buses].astype(float)
            for family in split.families:
                swing[family.bus] += family.swings(place).sum()
            self._swings[place] = np.maximum(swing, 1)
        self._usual_rates = [split.usual_price / swing for swing in self._swings]
        pairs = zip(self._usual_rates, pricing.prices, strict=True)
        self._rates = [TUNING.first_rate * usual + 0 * price for usual, price in pairs]
        self._courses: dict[Ratchet, PeakCourse] = {}  # in the last clearing
        self._restart(pricing, plans)

    def _restart(self, pricing: Pricing, plans: Sequence[Floats]) -> None:
        self.trial, self.plans = pricing, list(plans)  # the prices for the members to answer next
        self._last, self._steps, self._warmth = list(pricing.prices), 0, 1.0
        # Members that are alike all jump at once, so only a long mean shows the peak they need.
        self._usual_power = [0 * price for price in pricing.prices]
        self._pulls = [0 * price for price in pricing.prices]
        self._strides, self._leanings = [0.1 + 0 * own for own in plans], [0 * own for own in plans]
        self._recent: deque[tuple[Sequence[Floats], Sequence[Floats]]] = deque(
            maxlen=TUNING.averaged_steps
        )

    def move_to(self, pricing: Pricing, alike: Sequence[Ints]) -> None:
        """Go on from `pricing`, whose outcomes are like those `alike` of the present graph."""
        rates = zip(self._rates, self._usual_rates, alike, strict=True)
        self._rates = [
            np.maximum(rate[own], TUNING.first_rate * usual) for rate, usual, own in rates
        ]
        self._restart(pricing, self._split.plans.first(pricing, self.plans))

    @property
    def has_cooled(self) -> bool:
        """Since the memory last changed."""
        return self._warmth < 1

    def cool(self) -> None:
        """Take shorter steps, since the prices only swing about."""
        self._warmth *= TUNING.cooling
        self._rates = [TUNING.cooling * rate for rate in self._rates]

    def step(self, power: Sequence[Floats]) -> list[Floats]:
        """Answer the mean injections at the trial prices with the next trial.

        Returns the market's value at each node, at the prices that were answered.
        """
        trial = self.trial
        cleared, _ = self._clear(trial.prices, power, 1)
        self._recent.append((trial.prices, power))
        self._steps += 1
        share = 2 / (self._steps + 1)
        self._usual_power = [
            old + share * (new - old) for old, new in zip(self._usual_power, power, strict=True)
        ]
        self.trial = replace(
            trial, prices=[self._overshot(p, c.prices) for p, c in enumerate(cleared)]
        )
        self._last = [own.prices for own in cleared]
        values = [
            own.value - ((own.prices - old) * injected).sum(axis=1)
            for own, old, injected in zip(cleared, trial.prices, power, strict=True)
        ]
        for ratchet, course in self._courses.items():
            costs = ratchet.net_costs(replace(trial, prices=self._last), course)
            values = [value + cost for value, cost in zip(values, costs, strict=True)]
        return values

    def settle(self) -> Settlement:
        """Prices go on swinging about the best ones, so their recent mean does better than any."""
        prices, power = (
            [np.mean(tables, axis=0) for tables in zip(*part, strict=True)]
            for part in zip(*self._recent, strict=True)
        )
        cleared, later = self._clear(prices, power, TUNING.thorough_rounds)
        plans = list(self.plans)
        if self._split.plans.exist:
            # The policy must meet the true balance, so it counts on less give in the members.
            searched = list(self.plans), self._strides, self._leanings
            self._strides = [np.maximum(stride, 1e-3) for stride in self._strides]
            self._leanings = [0 * own for own in plans]
            self._clear(prices, power, TUNING.thorough_rounds // 2, TUNING.planning_stiffness)
            plans, (self.plans, self._strides, self._leanings) = self.plans, searched
        pricing = replace(self.trial, prices=[own.prices for own in cleared])
        usual = self._demands(pricing.prices, self._usual_power, 1)
        entering = self._split.plans.entering(pricing, plans)
        guides: dict[OtherBlock, JointCuts] = {
            ratchet: ratchet.guide(
                pricing, self._course(ratchet, usual, entering, fine=True, firm=True)
            )
            for ratchet in self._split.ratchets
        }
        return Settlement(pricing, power, later, plans, guides)

    def _demands(
        self, prices: Sequence[Floats], power: Sequence[Floats], stiffness: float
    ) -> list[Demand]:
        rates = [stiffness * rate for rate in self._rates]
        return list(map(Demand, power, prices, rates, self._swings))

    def _course(
        self,
        ratchet: Ratchet,
        demands: Sequence[Demand],
        entering: Sequence[Floats],
        *,
        fine: bool,
        firm: bool = False,
    ) -> PeakCourse:
        orders = self._split.merit_orders or {}
        outcomes = self.trial.graph.outcomes
        bus = ratchet.bus
        surplus = {
            p: own.surplus_at(outcomes[p], entering[p])[:, [bus]] for p, own in orders.items()
        }

        def quote(place: int, injections: Floats) -> Floats:
            if place not in orders:  # the prelude
                return 0 * injections
            return orders[place].quote(
                outcomes[place], demands[place], bus, surplus[place] + injections
            )

        lacks = [
            -(demand.power[:, [bus]] + surplus[place]).min() if place in orders else 0.0
            for place, demand in enumerate(demands)
        ]
        if firm:  # a policy must hold its peak against members that will not all give way
            rate = TUNING.peak_stiffness * ratchet.charge_per_injection / max(*lacks, 1e-3)
            demands = [demand._replace(rate=0 * demand.rate + rate) for demand in demands]
        return ratchet.course(self.trial, quote, lacks, TUNING.peak_points * (4 if fine else 1))

    def _with_ratchets(
        self, demands: Sequence[Demand], entering: Sequence[Floats], *, bearable: bool
    ) -> Sequence[Demand]:
        """The demands, with the price fixed at each bus where a ratchet helps to set it."""
        for ratchet in self._split.ratchets:
            course = self._courses[ratchet] = self._course(
                ratchet, demands, entering, fine=bearable
            )
            prices = ratchet.bearable(self.trial, course) if bearable else course.prices
            demands = [
                demand.fixed(ratchet.bus, price) if place in self._markets else demand
                for place, (demand, price) in enumerate(zip(demands, prices, strict=True))
            ]
        return demands

    def _clear(
        self, prices: Sequence[Floats], power: Sequence[Floats], effort: int, stiffness: float = 1
    ) -> tuple[list[Cleared], list[Floats]]:
        """Clear every node, with the decisions in advance adjusted in between."""
        trial, plans = self.trial, self._split.plans
        answering = self._demands(prices, power, stiffness)
        rounds = (
            effort * TUNING.plan_rounds.of(bool(self._split.merit_orders)) if plans.exist else 1
        )
        for turn in range(int(rounds)):
            entering = plans.entering(trial, self.plans)
            demands = self._with_ratchets(answering, entering, bearable=effort > 1)
            cleared = [
                self._markets[place].clear(trial.graph.outcomes[place], demand, planned)
                if place in self._markets
                else Cleared(demand.centre, np.zeros(1), planned)  # the prelude
                for place, (demand, planned) in enumerate(zip(demands, entering, strict=True))
            ]
            if effort == 1 and turn + 1 == rounds:
                return cleared, []
            ahead = plans.ahead(
                trial, [c.value for c in cleared], [c.slopes for c in cleared], entering
            )
            if turn + 1 < rounds:
                self._replan(ahead.gradients)
        return cleared, ahead.costs

    def _overshot(self, place: int, prices: Floats) -> Floats:
        """The next trial, beyond `prices` in the way that they are moving."""
        pull, rate = prices - self.trial.prices[place], self._rates[place]
        agreement = pull * self._pulls[place] * (np.abs(pull) > 1e-6 * np.abs(prices) + 1e-12)
        rate *= (
            np.where(agreement > 0, TUNING.rate_growth, np.where(agreement < 0, TUNING.rate_cut, 1))
            ** self._warmth
        )
        np.maximum(rate, TUNING.least_rate * self._warmth * self._usual_rates[place], out=rate)
        self._pulls[place] = pull
        momentum = min((self._steps - 1) / (self._steps + 2), TUNING.momentum)
        return prices + momentum * (prices - self._last[place])

    def _replan(self, gradients: Sequence[Floats]) -> None:
        """Move each decision in advance downhill, by a stride that shrinks when it overshoots."""
        for at, (place, slope) in enumerate(zip(self._split.plans.places, gradients, strict=True)):
            stride = self._strides[at]
            before = self.plans[at]
            turned = slope * self._leanings[at] < 0
            stride *= np.where(turned, 0.4, np.where(self._leanings[at], 1.6, 1))
            np.maximum(stride, 1e-10, out=stride)
            self.plans[at] = np.clip(before - np.sign(slope) * stride, place.lower, place.upper)
            self._leanings[at] = np.sign(slope) * (self.plans[at] != before) * ~turned
