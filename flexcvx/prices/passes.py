"""Running the members' dynamic programs over the horizon, a few members to each task."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.parallel import Workers
from flexcvx.prices.fleet import Fleet, Outlook
from flexcvx.prices.grids import Grids
from flexcvx.prices.members import Interval, Offer
from flexcvx.prices.pricing import Pricing, edges_of
from flexcvx.prices.recursion import Ahead, Nodes, step_back, step_forward
from flexcvx.prices.team import Count, Team, slices, threads_and_cluster

_CHUNK = 16  # members whose tables stay in the processor's cache.


class Course(NamedTuple):
    """All that the members' programs need besides the prices, in the order of the places."""

    start: Floats  # (members, 1)
    offers: list[Offer]
    grids: list[Floats]
    end_costs: list[Interval]
    viable: list[Interval]
    energies: list[Floats]  # in a unit of each level at the end

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        grids: Grids,
        outlooks: dict[int, Outlook] | None = None,
        start: Floats | None = None,
        *,
        threads: int = 1,
    ) -> "Course":
        outlooks = outlooks or fleet.outlooks
        viable = [
            tuple(
                np.clip(ends, *(side[:, None] for side in outlook.end))
                for ends in fleet.viable[place]
            )
            for place, outlook in outlooks.items()
        ]
        with ThreadPoolExecutor(threads) as pool:
            end_costs = list(pool.map(lambda place: fleet.end_costs(place, grids[place]), outlooks))
        return cls(
            (fleet.initial if start is None else start)[:, None],
            [outlook.posed.offer for outlook in outlooks.values()],
            [grids[place] for place in outlooks],
            end_costs,
            [(low, high) for low, high in viable],
            [fleet.energies.get(place + 1, np.zeros(fleet.count)) for place in outlooks],
        )

    def group(self, members: Ints | slice) -> "Group":
        return Group(
            np.arange(len(self.start))[members],
            self.start[members],
            [grid[members] for grid in self.grids],
            [(cost[:, members], slope[:, members]) for cost, slope in self.end_costs],
        )


class Group(NamedTuple):
    """Some members' large tables, which only their own worker needs."""

    members: Ints
    start: Floats
    grids: list[Floats]
    end_costs: list[Interval]


class Response(NamedTuple):
    """What members do under some prices, by place."""

    power: list[Floats]  # the mean injection, (outcomes, buses)
    values: list[Floats]  # of each edge, from its stage on; empty unless asked for
    visits: list[Floats]  # (members, points)
    stores: list[Floats]  # the energy that they hold, on average, in each context after the place


class Marginals(NamedTuple):
    """The members' future costs after each place, as a policy needs them."""

    slopes: list[Floats]  # (members, contexts, points)
    middles: list[Floats]  # (members, contexts)


def _backward(course: Course, nodes: Sequence[Nodes], group: Group) -> Iterator[Ahead | Floats]:
    """Each place's future from the last to the first, and then the cost from each first context."""
    members, grids = group.members, group.grids
    later = np.zeros((len(members), int(nodes[-1].context.max()) + 1, 2, grids[-1].shape[1]))
    for at in reversed(range(len(nodes))):
        cost, slope = map(np.ascontiguousarray, group.end_costs[at])
        ahead = Ahead(grids[at], cost, slope, later, *course.viable[at])
        yield ahead
        grid = grids[at - 1] if at else group.start
        later = np.zeros((len(members), int(nodes[at].parent.max()) + 1, 2, grid.shape[1]))
        step_back(members, course.offers[at], nodes[at], ahead, grid, later)
    yield later[:, :, 0, 0].sum(axis=0)


def _work(nodes: Sequence[Nodes], group: Group) -> float:
    """In grid points."""
    return group.grids[0].size * sum(len(own.order) + len(own.parent) / 6 for own in nodes)


def _value(
    course: Course, nodes: Sequence[Nodes], part: tuple[Group, Marginals], tick: Count
) -> Floats:
    """Each thread fills in its own rows of the marginals, as the first write to memory is slow."""
    group, kept = part
    tick(_work(nodes, group))
    for back, found in enumerate(_backward(course, nodes, group), 1):
        if kept.slopes and isinstance(found, Ahead):
            kept.slopes[-back][:] = found.later[:, :, 1]
            kept.middles[-back][:] = found.later[:, :, 0, (found.grid.shape[1] - 1) // 2]
    return np.asarray(found)


def _respond(
    course: Course, job: tuple[Sequence[Nodes], bool], part: tuple[Group, Floats], tick: Count
) -> Response:
    (nodes, valued), (group, weights) = job, part
    tick(_work(nodes, group))
    members, grid = group.members, group.start
    mass = np.ones((len(members), 1, 1))
    found = Response([], [], [], [])
    aheads: Any = list(_backward(course, nodes, group))[-2::-1]
    for offer, own, ahead, energy in zip(
        course.offers, nodes, aheads, course.energies, strict=True
    ):
        onward = np.zeros(ahead.later[:, :, 0].shape)
        found.power.append(np.zeros(own.price.shape))
        found.values.append(np.zeros(len(own.parent) * valued))
        step_forward(
            members,
            weights,
            offer,
            own,
            ahead,
            grid,
            mass,
            onward,
            found.power[-1],
            found.values[-1],
        )
        grid, mass = ahead.grid, onward
        found.visits.append(onward.mean(axis=1))
        found.stores.append((weights * energy[members]) @ (onward @ grid[..., None])[..., 0])
    return found


class Passes:
    def __init__(
        self, course: Course, workers: Workers = None, tick: Count = lambda work: None
    ) -> None:
        threads, cluster = threads_and_cluster(workers)
        self._course = course
        self._team = Team(cluster, course._replace(grids=[], end_costs=[]), tick, threads)

    def value(self, pricing: Pricing, *, keep: bool) -> tuple[Floats, Marginals | None]:
        """A lower bound on the members' cost under the prices, from each first context."""
        nodes, count = pricing.nodes[-len(self._course.offers) :], len(self._course.start)
        keep, total = keep and not self._team.is_remote, np.zeros(int(nodes[0].parent.max()) + 1)
        shapes = [
            (count, int(own.context.max()) + 1, grid.shape[1])
            for own, grid in zip(nodes, self._course.grids, strict=True)
            if keep
        ]
        kept = Marginals(
            [np.empty(s, np.float32) for s in shapes], [np.empty(s[:2]) for s in shapes]
        )
        parts = [
            (self._course.group(rows), Marginals(*([t[rows] for t in own] for own in kept)))
            for rows in slices(count, _CHUNK)
        ]
        return sum(self._team.map(_value, nodes, parts), total), kept if keep else None

    def respond(
        self, pricing: Pricing, members: Ints, weights: Floats, *, valued: bool
    ) -> Response:
        """The weighted response of some members. Every list has an entry for the prelude too."""
        nodes, layers = pricing.nodes[-len(self._course.offers) :], pricing.graph.layers
        groups = [
            (self._course.group(members[own]), weights[own]) for own in slices(len(members), _CHUNK)
        ]
        power: list[Floats] = [np.zeros(price.shape) for price in pricing.prices]
        values, parts = [np.zeros(len(chance)) for chance in pricing.chances], []
        stores = [np.zeros(layer.contexts) for layer in layers]
        for part in self._team.map(_respond, (nodes, valued), groups):
            parts.append(part.visits)
            for place, own, value, held in zip(
                range(-len(nodes), 0), part.power, part.values, part.stores, strict=True
            ):
                stores[place] += held
                power[place] += own[:, : power[place].shape[1]]
                if valued:
                    values[place][edges_of(layers[place])[1]] += value
        visits = [np.vstack(own) for own in zip(*parts, strict=True)]
        return Response(power, values, visits, stores)
