"""A family's part in the search for prices, a few members at a time."""

from collections.abc import Iterator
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
    members: Ints
    weights: Floats
    lessons: Lessons  # their own


class _Proof(NamedTuple):
    bound: float
    cuts: dict[int, Floats]
    is_proven: bool
    lessons: Lessons  # that the cuts were made from


class FamilySearch:
    def __init__(self, family: Family, lessons: Lessons, workers: Workers, tick: Count) -> None:
        self.family, self.everyone = family, (np.arange(family.count), np.ones(family.count))
        self._lessons = lessons.of(self.everyone[0])
        self._threads, cluster = threads_and_cluster(workers)
        self._team = Team(cluster, family, tick)

    def _map(
        self,
        job: Job[_Group, tuple[Result, Lessons]],
        pricing: Pricing,
        paths: list[Ints],
        members: Ints,
        weights: Floats,
    ) -> Iterator[tuple[Ints, Result]]:
        """Each group's members and result. What they learn is kept."""
        groups = [
            _Group(members[own], weights[own], self._lessons.of(members[own]))
            for own in slices(len(members), CHUNK)
        ]
        done = self._team.map(job, _Round(pricing, paths, self._threads), groups)
        for group, (result, lessons) in zip(groups, done, strict=True):
            self._lessons.update(group.members, lessons)
            yield group.members, result

    def respond(
        self, pricing: Pricing, members: Ints, weights: Floats, rng: np.random.Generator | None
    ) -> Response:
        """The weighted response of some members. With `rng`, they then find new trial states."""
        layers, paths = pricing.graph.layers, _paths(pricing, rng, 1) if rng else []
        power = [np.zeros(prices.shape) for prices in pricing.prices]
        values = [np.zeros(len(prices)) for prices in pricing.prices]
        for _, (own_power, own_values) in self._map(_respond, pricing, paths, members, weights):
            for total, own in zip(power + values, own_power + own_values, strict=True):
                total += own
        by_edge = [own[layer.transition.indices] for own, layer in zip(values, layers, strict=True)]
        return Response(power, by_edge, [], [np.zeros(layer.contexts) for layer in layers])

    def warm_up(self, pricing: Pricing, rng: np.random.Generator) -> None:
        paths = _paths(pricing, rng, TUNING.proof_trials // TUNING.trial_paths)
        list(self._map(_warm_up, pricing, paths, *self.everyone))

    def prove(self, pricing: Pricing, rng: np.random.Generator) -> tuple[float, FamilyCosts]:
        """A lower bound on the cost of all members, and their future costs."""
        everyone, bound, cuts = self.everyone[0], 0.0, []
        costs = FamilyCosts(
            self.family, pricing, self._lessons.of(everyone), everyone, self._threads
        )
        paths = _paths(pricing, rng, _ATTEMPTS)
        for members, proof in self._map(_prove, pricing, paths, *self.everyone):
            bound += proof.bound
            cuts.append(proof.cuts)
            costs.is_proven &= proof.is_proven
            costs.lessons.update(members, proof.lessons)
        costs.cuts = {p: np.concatenate([own.pop(p) for own in cuts]) for p in self.family.places}
        return bound, costs


def _paths(pricing: Pricing, rng: np.random.Generator, times: int) -> list[Ints]:
    graph, count = pricing.graph, TUNING.trial_paths
    return [graph.sample(stratified(rng, count, len(graph.layers))) for _ in range(times)]


def _costs(family: Family, now: _Round, group: _Group, tick: Count, *, proof: bool) -> FamilyCosts:
    costs = FamilyCosts(family, now.pricing, group.lessons, group.members, now.threads)
    costs.tick = tick
    costs.cut(TUNING.proof_trials if proof else TUNING.search_trials, limited=not proof)
    return costs


def _respond(family: Family, now: _Round, group: _Group, tick: Count) -> tuple[Any, Lessons]:
    costs = _costs(family, now, group, tick, proof=False)
    answer = costs.answer(group.weights)
    for paths in now.paths:
        costs.explore(paths)
    return answer, group.lessons


def _warm_up(family: Family, now: _Round, group: _Group, tick: Count) -> tuple[None, Lessons]:
    for paths in now.paths:
        _costs(family, now, group, tick, proof=False).explore(paths)
    return None, group.lessons


def _prove(family: Family, now: _Round, group: _Group, tick: Count) -> tuple[_Proof, Lessons]:
    for paths in now.paths:
        costs = _costs(family, now, group, tick, proof=True)
        before = group.lessons.copied()
        costs.explore(paths)
        if costs.is_proven:
            break
    bound = costs.value(0, family.problem.initial[family.entries], 0)
    return _Proof(bound, costs.cuts, costs.is_proven, before), group.lessons
