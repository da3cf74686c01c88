"""The families' part in the search for prices, a few members at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import stratified
from flexcvx.parallel import Workers
from flexcvx.prices.family import Family
from flexcvx.prices.family_costs import CHUNK, FamilyCosts, Lessons
from flexcvx.prices.passes import Response
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.team import Count, Job, Team, slices, threads_and_cluster
from flexcvx.training.tuning import TUNING

Result = TypeVar("Result")
_ATTEMPTS = 3  # at a proof, since each may find only dead ends


class _Round(NamedTuple):
    pricing: Pricing
    paths: list[Ints]  # a few for each time that the members look for new trial states
    threads: int


class _Group(NamedTuple):
    family: int
    members: Ints
    weights: Floats
    lessons: Lessons  # their own


class _Proof(NamedTuple):
    bound: float
    cuts: dict[int, Floats]
    is_proven: bool
    lessons: Lessons  # that the cuts were made from


class FamilySearch:
    def __init__(
        self, families: Sequence[Family], lessons: Sequence[Lessons], workers: Workers, tick: Count
    ) -> None:
        self._families, self._lessons = families, [own.copied() for own in lessons]
        self.everyone = [(np.arange(own.count), np.ones(own.count)) for own in families]
        self._threads, cluster = threads_and_cluster(workers)
        self._team = Team(cluster, families, tick)

    def _map(
        self,
        job: Job[_Group, tuple[Result, Lessons]],
        pricing: Pricing,
        paths: list[Ints],
        chosen: Sequence[tuple[Ints, Floats]],
    ) -> Iterator[tuple[_Group, Result]]:
        """Each group of the `chosen` members, and its result. What they learn is kept."""
        groups = [
            _Group(family, members[own], weights[own], self._lessons[family].of(members[own]))
            for family, (members, weights) in enumerate(chosen)
            for own in slices(len(members), CHUNK)
        ]
        done = self._team.map(job, _Round(pricing, paths, self._threads), groups)
        for group, (result, lessons) in zip(groups, done, strict=True):
            self._lessons[group.family].update(group.members, lessons)
            yield group, result

    def _paths(self, pricing: Pricing, rng: np.random.Generator, times: int) -> list[Ints]:
        graph, count = pricing.graph, TUNING.trial_paths
        times = times if self._families else 0
        return [graph.sample(stratified(rng, count, len(graph.layers))) for _ in range(times)]

    def respond(
        self,
        pricing: Pricing,
        chosen: Sequence[tuple[Ints, Floats]],
        rng: np.random.Generator | None,
    ) -> Response:
        """That of some weighted members of each family. With `rng`, they find new trial states."""
        layers, paths = pricing.graph.layers, self._paths(pricing, rng, 1) if rng else []
        power = [np.zeros(prices.shape) for prices in pricing.prices]
        values = [np.zeros(len(prices)) for prices in pricing.prices]
        for _, (own_power, own_values) in self._map(_respond, pricing, paths, chosen):
            for total, own in zip(power + values, own_power + own_values, strict=True):
                total += own
        by_edge = [own[layer.transition.indices] for own, layer in zip(values, layers, strict=True)]
        return Response(power, by_edge, [], [np.zeros(layer.contexts) for layer in layers])

    def warm_up(self, pricing: Pricing, rng: np.random.Generator) -> None:
        paths = self._paths(pricing, rng, TUNING.proof_trials // TUNING.trial_paths)
        list(self._map(_warm_up, pricing, paths, self.everyone))

    def prove(self, pricing: Pricing, rng: np.random.Generator) -> tuple[float, list[FamilyCosts]]:
        """A lower bound on the cost of all members, and each family's future costs."""
        found = [
            FamilyCosts(family, pricing, lessons.copied(), np.arange(family.count), self._threads)
            for family, lessons in zip(self._families, self._lessons, strict=True)
        ]
        bound, paths = 0.0, self._paths(pricing, rng, _ATTEMPTS)
        cuts: list[list[dict[int, Floats]]] = [[] for _ in found]
        for group, proof in self._map(_prove, pricing, paths, self.everyone):
            bound += proof.bound
            cuts[group.family].append(proof.cuts)
            found[group.family].is_proven &= proof.is_proven
            found[group.family].lessons.update(group.members, proof.lessons)
        for costs, parts in zip(found, cuts, strict=True):
            for place in costs.family.places:
                costs.cuts[place] = np.concatenate([part.pop(place) for part in parts])
        return bound, found


def _costs(
    families: Sequence[Family], now: _Round, group: _Group, tick: Count, *, proof: bool
) -> FamilyCosts:
    costs = FamilyCosts(
        families[group.family], now.pricing, group.lessons, group.members, now.threads
    )
    costs.tick = tick
    costs.cut(TUNING.proof_trials if proof else TUNING.search_trials, limited=not proof)
    return costs


def _respond(
    families: Sequence[Family], now: _Round, group: _Group, tick: Count
) -> tuple[Any, Lessons]:
    costs = _costs(families, now, group, tick, proof=False)
    answer = costs.answer(group.weights)
    for paths in now.paths:
        costs.explore(paths)
    return answer, group.lessons


def _warm_up(
    families: Sequence[Family], now: _Round, group: _Group, tick: Count
) -> tuple[None, Lessons]:
    for paths in now.paths:
        _costs(families, now, group, tick, proof=False).explore(paths)
    return None, group.lessons


def _prove(
    families: Sequence[Family], now: _Round, group: _Group, tick: Count
) -> tuple[_Proof, Lessons]:
    for paths in now.paths:
        costs = _costs(families, now, group, tick, proof=True)
        before = group.lessons.copied()
        costs.explore(paths)
        if costs.is_proven:
            break
    bound = costs.value(0, costs.family.problem.initial[costs.family.entries], 0)
    return _Proof(bound, costs.cuts, costs.is_proven, before), group.lessons
