"""Price decomposition, as a method for the training loop."""

from collections.abc import Sequence

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.tree import Walk
from flexcvx.errors import InputError
from flexcvx.prices import grids
from flexcvx.prices.ascent import Ascent
from flexcvx.prices.family_search import FamilySearch
from flexcvx.prices.futures import MemberCosts
from flexcvx.prices.learning import Learning
from flexcvx.prices.other_search import OtherSearch
from flexcvx.prices.others import Answer
from flexcvx.prices.passes import Course, Passes, Response
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.team import threads_and_cluster
from flexcvx.risk import is_neutral
from flexcvx.training.bounds import Bound
from flexcvx.training.deadline import Deadline
from flexcvx.training.options import Options
from flexcvx.training.tuning import TUNING

_FAMILY_EFFORT = 30  # members of the fleet that take as long as one of a family
_PATHS = 5  # what an iteration counts for, when the lower bound's rise is judged


class PriceSearch:
    """An iteration takes many steps on a sample of the members, and then proves a bound on all."""

    is_batched, stall_paths, walk_patience = False, 2.0 * _PATHS, 0

    def __init__(
        self, futures: MemberCosts, deadline: Deadline, options: Options, iterations: int
    ) -> None:
        self.futures, self._deadline, self._workers = futures, deadline, options.workers
        self._split, self._fleet, learnt = futures.split, futures.split.fleet, futures.learning
        futures.threads = threads_and_cluster(options.workers)[0]
        self._ascent = Ascent(futures.split, learnt.pricing, learnt.plans)
        self._grids = learnt.grids
        self._is_averse = not all(map(is_neutral, futures.risks))
        # A large fleet's time goes to the passes over all, so a larger sample costs little.
        size = min(self._fleet.count // TUNING.price_steps, TUNING.largest_sample)
        self._sample_size = max(size, TUNING.sampled_members)
        self._sample = _sample(self._fleet.swings(), self._sample_size)
        self._families = FamilySearch(
            self._split.families, learnt.lessons, options.workers, self._tick_solves
        )
        self._blocks = OtherSearch(self._split.price_takers, options.workers, deadline.tick)
        self._family_samples = [
            _sample(
                np.mean([own.swings(place) for place in own.places], axis=0),
                TUNING.sampled_of_family,
            )
            for own in self._split.families
        ]
        self._size = (
            self._fleet.count + 10 + _FAMILY_EFFORT * sum(own.count for own in self._split.families)
        )
        self._is_fresh = not iterations
        paths = TUNING.sampled_paths // (4 if self._split.families else 1)
        self.sample_solves = sum(
            max(futures.paths_at_once, paths * layer.branching)
            for layer in futures.problem.graph.layers
        )
        self._rung, self._gap = learnt.rung, 0.0
        self._missed: Response | None = None  # what the sample misses of the whole response
        self._blocks_answer: Answer | None = None  # the mean so far
        self._stores: list[Floats] = []  # the running mean of those in the responses
        self._power: Sequence[Floats] = []
        self._steps = self._answers = 0
        self._bounds = [-np.inf]  # on this rung
        self._below = np.inf if learnt.is_at_top else -np.inf  # the best bound on the rung below

    def aim_at(self, gap: float) -> None:
        self._gap = gap

    def _tick(self, work: float) -> None:
        """Count work on grid points in units of what clearing one stage takes."""
        self._deadline.tick(work / (TUNING.points_per_clearing * self._size))

    def _tick_solves(self, count: float) -> None:
        self._deadline.tick(count / self._size)

    def _passes(self, on: grids.Grids) -> Passes:
        course = Course.of(self._fleet, on, threads=self.futures.threads)
        return Passes(course, self._workers, self._tick)

    def iterate(self, rng: np.random.Generator) -> int:
        passes = self._passes(self._grids)
        if self.futures.learning.is_inherited:
            self._prove_inherited(passes, rng)
            return _PATHS
        self._prepare(passes, rng)
        for step in range(1, TUNING.price_steps):
            if self._split.price_takers and step % TUNING.others_every == 1:
                self._ask_others(self._ascent.trial, rng)
            self._step(self._estimated(passes, rng))
        if self._is_fresh:
            self._families.warm_up(self._ascent.trial, rng)
        whole, self._is_fresh = self._measure_sample(passes, rng), False
        self._step(whole)
        self._grids = self._grids | {
            place: grids.adapted(grid, visits, self._fleet.initial)
            for (place, grid), visits in zip(self._grids.items(), whole.visits, strict=False)
        }
        self._prove(rng)
        return _PATHS

    def _prepare(self, passes: Passes, rng: np.random.Generator) -> None:
        """Change whatever holds the bound back: the memory, the sample, or the steps' length."""
        has_settled, can_climb = self._has_settled(), self._can_climb()
        if has_settled and can_climb and (self._rung < 2 or self._ascent.has_cooled):
            self._climb()
            if self._rung > 2:  # from here on the old prices nearly fit
                self._ascent.cool()
            return
        if has_settled and not can_climb and self._can_sample_more():
            self._sample_size *= 2
            self._sample = _sample(self._fleet.swings(), self._sample_size)
            self._measure_sample(passes, rng)
        # Prices are close after a first iteration that resumes, or that beats the rung below.
        if has_settled or (len(self._bounds) == 2 and self._bounds[-1] > self._below):
            self._ascent.cool()

    def _prove_inherited(self, passes: Passes, rng: np.random.Generator) -> None:
        """Bound the optimum at prices that are already good, so that no step can lose them."""
        self._ascent.cool()
        self._ascent.cool()
        if self._split.price_takers:
            self._ask_others(self._ascent.trial, rng)
        self._step(self._measure_sample(passes, rng))
        self._prove(rng)

    def _measure_sample(self, passes: Passes, rng: np.random.Generator) -> Response:
        """The response of all members, from which to learn what the sample misses."""
        everyone = np.arange(self._fleet.count), np.ones(self._fleet.count)
        groups = [everyone, *self._families.everyone]
        pairs = zip(groups, [self._sample, *self._family_samples], strict=True)
        is_partial, self._missed = any(len(some[0]) < len(every[0]) for every, some in pairs), None
        sampled = self._estimated(passes, None) if is_partial else None
        whole = self._response(passes, groups, rng)
        self._missed = sampled and _combined(whole, sampled, -1)
        return whole

    def _estimated(self, passes: Passes, rng: np.random.Generator | None) -> Response:
        found = self._response(passes, [self._sample, *self._family_samples], rng)
        return _combined(found, self._missed, 1) if self._missed else found

    def _response(
        self, passes: Passes, groups: Sequence[tuple[Ints, Floats]], rng: np.random.Generator | None
    ) -> Response:
        """That of some weighted members of the fleet, and of each family."""
        found = passes.respond(self._ascent.trial, *groups[0], valued=self._is_averse)
        if self._split.families:
            found = _combined(found, self._families.respond(self._ascent.trial, groups[1:], rng), 1)
        return found

    def _step(self, response: Response) -> None:
        """One step of the prices, and of the probabilities."""
        ascent, pricing = self._ascent, self._ascent.trial
        nothing = [np.zeros(1)] * len(pricing.prices)
        others = self._blocks_answer or Answer(nothing, nothing)
        market = ascent.step(_added(response.power, others.power))
        self._steps += 1
        # One response jumps with the prices. Their mean is what meets the balance.
        share, held = max(2 / (self._steps + 1), TUNING.least_store_share), response.stores
        self._stores = (
            _added(held, _added(self._stores, held, -1), 1 - share) if share < 1 else held
        )
        if not self._is_averse:
            return
        later, values = pricing.later_costs(market), []
        for place, layer in enumerate(pricing.graph.layers):
            rest = market[place] + pricing.discounts[place] * later[place + 1][layer.context]
            rest += others.values[place]
            values.append(response.values[place] + rest[layer.transition.indices])
        share = max(2 / (self._steps + 6), TUNING.least_stress)
        unit = self._split.problem.cost_unit
        ascent.trial = ascent.trial.stressed(self.futures.risks, values, unit, share)

    def _ask_others(self, pricing: Pricing, rng: np.random.Generator) -> None:
        """Their answers jump with the prices, so the prices see a running mean."""
        self._answers += 1
        share = 2 / (self._answers + 1)
        nothing = [np.zeros(1)] * len(pricing.prices)
        power, values = (
            _added(nothing, part, 1 - share) for part in self._blocks_answer or (nothing, nothing)
        )
        for new in self._blocks.answers(pricing, rng):
            power, values = _added(power, new.power, share), _added(values, new.values, share)
        self._blocks_answer = Answer(power, values)

    def _prove(self, rng: np.random.Generator) -> None:
        """Bound the optimum at settled prices, and make them the policy's if none did better."""
        settlement = self._ascent.settle()
        self._power = settlement.power
        pricing, futures = settlement.pricing, self.futures
        parts = futures.fineness(pricing.graph)
        fine = {place: grids.subdivided(grid, parts) for place, grid in self._grids.items()}
        value, marginals = self._passes(fine).value(pricing, keep=True)
        later = settlement.later
        bound, cuts = self._blocks.prove(pricing, rng)
        bound += float(value[0] + later[0][0, 0])
        for ratchet, guide in settlement.guides.items():
            bound += ratchet.value(pricing, guide, 0, guide.problem.initial, 0)
            cuts[ratchet] = guide
        cost, families = self._families.prove(pricing, rng)
        bound += cost
        self._bounds.append(max(bound, self._bounds[-1]))
        if bound >= futures.learning.bound:
            futures.learn(
                Learning(
                    pricing,
                    self._grids,
                    parts,
                    settlement.plans,
                    [cuts[block] for block in self._split.others],
                    [own.lessons for own in families],
                    later,
                    self._stores,
                    bound,
                    self._rung,
                ),
                marginals,
                families,
            )

    def _levels(self, rung: int) -> int:
        """The levels of memory that fit on a rung of the ladder; 0 if it has no such rung."""
        base = self.futures.split.problem.graph
        ladder = TUNING.family_ladder if self._split.families else TUNING.memory_ladder
        if rung > len(ladder):
            return 0
        work, least, most = ladder[rung - 1]
        per_level = max(len(layer.values) + layer.transition.nnz / 6 for layer in base.layers)
        members = self._fleet.count + 10 * sum(own.count for own in self._split.families)
        contexts = members * sum(layer.contexts for layer in base.layers)
        room = TUNING.table_entries / (max(contexts, 1) * grids.POINTS)
        return int(min(np.clip(work / per_level, least, most), room))

    def _can_climb(self) -> bool:
        gained = self._bounds[-1] - self._below
        worthwhile = self._rung < 2 or not gained < self._gap * abs(self._bounds[-1])
        remembers_all = self._ascent.trial.graph.remembers_all
        fewest = 1.3 * self._levels(self._rung) if self._rung else 1
        return worthwhile and not remembers_all and self._levels(self._rung + 1) > fewest

    def _can_sample_more(self) -> bool:
        is_partial = len(self._sample[0]) < self._fleet.count
        return is_partial and self._sample_size < 0.7 * TUNING.largest_sample

    def _has_settled(self) -> bool:
        """More memory pays once the prices have nearly settled with what they have."""
        if len(self._bounds) < 2:
            return False
        rise = self._bounds[-1] - self._bounds[-2]
        enough = TUNING.nearly_settled_prices if self._can_climb() else TUNING.settled_prices
        return self._rung < 2 or not rise > enough * abs(self._bounds[-1])

    def _climb(self) -> None:
        problem, levels = self._split.problem, self._levels(self._rung + 1)
        signals = [
            power @ (1 / factor)
            for power, factor in zip(self._power, problem.coupling_factors, strict=True)
        ]
        pricing, alike = self._ascent.trial.refined(signals, self._fleet.decay(), levels)
        before = self._ascent.trial.graph
        self._ascent.move_to(pricing, alike)
        if self._missed:
            power = [table[own] for table, own in zip(self._missed.power, alike, strict=True)]
            contexts = zip(pricing.graph.plain[1:], pricing.graph.levels[1:], strict=True)
            stores = [
                held[before.like(place + 1, *own)]
                for place, (held, own) in enumerate(zip(self._missed.stores, contexts, strict=True))
            ]
            self._missed = Response(power, [0 * chance for chance in pricing.chances], [], stores)
        if self._blocks_answer:
            self._blocks_answer = Answer(
                *(
                    [table[own] for table, own in zip(part, alike, strict=True)]
                    for part in self._blocks_answer
                )
            )
        self._rung, self._steps, self._answers = self._rung + 1, 0, min(self._answers, 3)
        self._below, self._bounds = self._bounds[-1], [-np.inf]

    def improve(self, walk: Walk) -> None:
        """Prices learn nothing from a walk."""

    def lower_bound(self, *, cold: bool = False) -> float:
        return self.futures.learning.bound

    def committed_cost(self) -> float:
        """Infinite until the last memory has settled, so that a pause is not taken for the end."""
        is_over = len(self._bounds) > 2 and self._ascent.has_cooled and self._has_settled()
        return -np.inf if is_over and not self._can_climb() else np.inf

    def proof(self, kind: str) -> Bound | None:
        if kind == "deterministic":
            raise InputError("upper_bound: 'deterministic' needs method='sddp'; choose 'auto' here")
        return None


def _sample(swings: Floats, size: int) -> tuple[Ints, Floats]:
    """Members spread evenly through the list, the large ones more often, and their weights."""
    chances = np.ones(len(swings))
    if len(swings) > 1.3 * size:
        sizes = swings + swings.mean() / 2 + 1e-300
        chances = np.minimum(1, size * sizes / sizes.sum())
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return chosen, 1 / chances[chosen]


def _added(first: Sequence[Floats], second: Sequence[Floats], weight: float = 1) -> list[Floats]:
    return [one + weight * other for one, other in zip(first, second, strict=True)]


def _combined(first: Response, second: Response, weight: float) -> Response:
    return Response(
        _added(first.power, second.power, weight),
        _added(first.values, second.values, weight),
        first.visits,
        _added(first.stores, second.stores, weight),
    )
