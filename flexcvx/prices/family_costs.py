"""A family's future costs under given prices: a few cuts for each member, at its trial states."""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause, infeasible
from flexcvx.deciding.rule import Tick
from flexcvx.engines import Future, Solutions, StageSolver, Status
from flexcvx.prices.family import Family
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.team import slices
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.feasibility import Obstacle, obstacles

_COARSE, _FINE = 4, 24  # tangents per doubling, in the search and in a proof or a policy
CHUNK = 64  # members that are solved at once, and that a worker takes
_FLOOR = -1e6  # stands in where no trial state gave a cut, which leaves the costs unproven


class Lessons(NamedTuple):
    """What is kept of some members of a family as the prices change."""

    trials: Floats  # (places, members, states to cut at, entries), the latest first
    dead_ends: dict[tuple[int, int, int], Pool]  # after a place, by member and plain context

    def with_own_dead_ends(self) -> "Lessons":
        return Lessons(self.trials, {key: copy.copy(pool) for key, pool in self.dead_ends.items()})

    def copied(self) -> "Lessons":
        return self.with_own_dead_ends()._replace(trials=self.trials.copy())

    def of(self, members: Ints) -> "Lessons":
        """From those of the whole family, a copy for `members`."""
        own = set(members.tolist())
        dead_ends = {key: pool for key, pool in self.dead_ends.items() if key[1] in own}
        return Lessons(self.trials[:, members], dead_ends).with_own_dead_ends()

    def update(self, members: Ints, own: "Lessons") -> None:
        """Take theirs back into those of the whole family."""
        self.trials[:, members] = own.trials
        self.dead_ends.update(own.dead_ends)


class Instances(NamedTuple):
    """Each is one member at one node."""

    members: Ints
    nodes: Ints
    states: Floats
    prices: Floats
    features: Floats  # of the whole stage
    rows: Ints  # each instance's among those
    fixed: Floats | None = None  # the coupled columns, if they are decided already


class FamilyCosts:
    """Those of the `members`, in rising order. What they learn goes into their `lessons`."""

    def __init__(
        self, family: Family, pricing: Pricing, lessons: Lessons, members: Ints, threads: int
    ) -> None:
        self.family, self.pricing, self.lessons, self.members = family, pricing, lessons, members
        self.tick: Tick = lambda count: None
        self.is_proven, self._threads, self._density = True, threads, _FINE
        shape = len(members), pricing.graph.layers[-1].contexts, 1, family.entries.shape[1] + 2
        nothing = Future.at_least(0.0, family.entries.shape[1]).rows
        # After each place: (members, contexts, cuts, the row of a `Future`).
        self.cuts = {family.places[-1]: np.broadcast_to(nothing, shape)}

    def cut(self, trials: int, *, limited: bool) -> None:
        """Go back through the stages, cutting at so many of the latest trial states."""
        self.is_proven, self._density = not limited, _COARSE if limited else _FINE
        for place in reversed(self.family.places[1:]):
            transition, parts = self.pricing.transition(place), []
            nominal = self.pricing.graph.layers[place].transition
            for own in slices(len(self.members), CHUNK):
                chunk, states = self.members[own], self.lessons.trials[place, own, :trials]
                asked = self._at_every_node(place, chunk, states[:, None])
                found = self.solve(place, asked, decisions=False, limited=limited)[0]
                self.learn_dead_ends(place, asked, found)
                slopes, failed = found.slopes, found.status != Status.OPTIMAL
                rows = Future.of(
                    -slopes, 1.0, (slopes * asked.states).sum(axis=1) - found.value
                ).rows
                shape = len(chunk), -1, trials
                rows = np.where(failed[:, None], 0, rows).reshape(*shape, rows.shape[1])
                cuts = _over_nodes(transition, rows)
                missing = _over_nodes(nominal, failed.reshape(shape))
                parts.append(self._filled(cuts, missing > 0))
            self.cuts[place - 1] = np.concatenate(parts)

    def _filled(self, cuts: Floats, is_missing: np.ndarray) -> Floats:
        """The cuts, with one that holds in place of each that is missing."""
        spare = np.take_along_axis(cuts, is_missing.argmin(axis=2)[..., None, None], axis=2)
        spare[is_missing.all(axis=2)] = Future.at_least(_FLOOR, cuts.shape[3] - 2).rows
        self.is_proven &= not is_missing.all(axis=2).any()
        return np.where(is_missing[..., None], spare, cuts)

    def _at_every_node(self, place: int, members: Ints, states: Floats) -> Instances:
        """For `states` of the shape (members, nodes or 1, trials, entries)."""
        shape = len(members), len(self.pricing.prices[place]), states.shape[2]
        member, node, _ = np.indices(shape).reshape(3, -1)
        states = np.broadcast_to(states, (*shape, states.shape[3])).reshape(len(node), -1)
        return self.instances(place, members[member], node, states)

    def instances(self, place: int, members: Ints, nodes: Ints, states: Floats) -> Instances:
        """At the nodes' own outcomes and prices."""
        prices, outcomes = self.pricing.prices[place], self.pricing.graph.outcomes[place]
        features = self.family.problem.features[place]
        return Instances(
            members, nodes, states, prices[nodes, self.family.bus], features, outcomes[nodes]
        )

    def solve(
        self, place: int, asked: Instances, *, decisions: bool = True, limited: bool = True
    ) -> tuple[Solutions, Floats]:
        """The solutions and, with `decisions`, what each injects."""
        mould, cuts, graph = self.family.moulds[place], self.cuts[place], self.pricing.graph
        features, gains = mould.features(asked.features, asked.rows, asked.members, asked.prices)
        keys = asked.members * cuts.shape[1] + graph.layers[place].context[asked.nodes]
        keys, which = np.unique(keys, return_inverse=True)
        members, contexts = np.divmod(keys, cuts.shape[1])
        futures = list(map(Future, cuts[np.searchsorted(self.members, members), contexts]))
        if self.lessons.dead_ends:
            plain = graph.plain[place + 1][contexts]
            for at, key in enumerate(zip(members.tolist(), plain.tolist(), strict=True)):
                if pool := self.lessons.dead_ends.get((place, *key)):
                    futures[at] = Future.joined(futures[at], pool)
        program = mould.limited if limited else mould.program
        if asked.fixed is not None:
            program, features = mould.settled, np.hstack([features, asked.fixed])
        solver = StageSolver(program, futures, which, tick=self.tick, threads=self._threads)
        found = solver.solve(
            asked.states, features, np.arange(len(which)), self._density, decisions=decisions
        )
        return found, (found.columns[:, mould.coupled] * gains).sum(axis=1) if decisions else gains

    def _obstacles(self, place: int, asked: Instances, row: int) -> list[Obstacle]:
        family, graph, rows = self.family, self.pricing.graph, np.array([row])
        mould, member, node = family.moulds[place], int(asked.members[row]), asked.nodes[row]
        features, _ = mould.features(
            asked.features, asked.rows[rows], asked.members[rows], 0.0 * rows
        )
        plain = int(graph.plain[place + 1][graph.layers[place].context[node]])
        pool = self.lessons.dead_ends.get((place, member, plain), self._empty_pool())
        named = graph.describe(place, node)
        return obstacles(mould.program, pool, asked.states[row], features[0], place, named)

    def _empty_pool(self) -> Pool:
        return Pool(-np.inf, self.family.entries.shape[1], selective=False)

    def causes(self, place: int, asked: Instances, found: Solutions) -> list[Cause]:
        rows = np.flatnonzero(found.status == Status.INFEASIBLE)[:1].tolist()
        return [c for row in rows for own in self._obstacles(place, asked, row) for c in own.causes]

    def learn_dead_ends(self, place: int, asked: Instances, found: Solutions) -> None:
        """Forbid the states that left no decision, in each context that their outcome follows."""
        graph, known = self.pricing.graph, self.lessons.dead_ends
        rows = np.flatnonzero(found.status == Status.INFEASIBLE)
        outcomes = graph.outcomes[place][asked.nodes[rows]]
        cases = np.column_stack([asked.members[rows], outcomes, asked.states[rows]])
        for at in np.unique(cases, axis=0, return_index=True)[1].tolist():
            row, leading = int(rows[at]), graph.base.layers[place].transition[:, [outcomes[at]]]
            keys = [(place - 1, int(asked.members[row]), int(c)) for c in leading.nonzero()[0]]
            if all(key in known and known[key].excludes(asked.states[[row]])[0] for key in keys):
                continue
            for slope, level, causes in self._obstacles(place, asked, row):
                if slope is None or place == self.family.places[0]:
                    raise infeasible(self.family.problem, causes)
                for key in keys:
                    known.setdefault(key, self._empty_pool()).forbid(slope, level, causes)

    def value(self, place: int, states: Floats, context: int) -> float:
        """A lower bound on the members' cost from `place` on, if the cuts are proven."""
        place = max(place, self.family.places[0])
        asked = self._at_every_node(place, self.members, states[self.members, None, None])
        found = self.solve(place, asked, decisions=False, limited=False)[0]
        edges = self.pricing.transition(place)[[context]]
        status, values = (t.reshape(len(self.members), -1)[:, edges.indices] for t in found[:2])
        return (
            float(values.sum(axis=0) @ edges.data)
            if self.is_proven and not status.any()
            else -np.inf
        )

    def answer(self, weights: Floats) -> tuple[list[Floats], list[Floats]]:
        """By place, the members' weighted injection and cost at each node, from mean states."""
        family, pricing, count = self.family, self.pricing, len(self.members)
        power = [np.zeros(prices.shape) for prices in pricing.prices]
        values = [np.zeros(len(prices)) for prices in pricing.prices]
        states = family.problem.initial[family.entries[self.members]].reshape(1, -1)
        for place in family.places:
            nodes, outgoing = pricing.nodes[place], family.moulds[place].program.outgoing
            entering = (
                pricing.at_nodes(place, states).reshape(-1, count, len(outgoing)).swapaxes(0, 1)
            )
            asked = self._at_every_node(place, self.members, entering[:, :, None])
            found, injected = self.solve(place, asked)
            if place == family.places[0]:
                self.learn_dead_ends(place, asked, found)
            fine = (found.status == Status.OPTIMAL).reshape(count, -1)
            # Another node stands in for a dead end that is not yet learnt.
            rows = np.where(fine, np.arange(fine.shape[1]), fine.argmax(axis=1)[:, None])
            rows += fine.shape[1] * np.arange(count)[:, None]
            power[place][:, family.bus] = weights @ injected[rows]
            values[place][:] = weights @ found.value[rows]
            leaving = found.columns[:, outgoing][rows.T].reshape(len(nodes.context), -1)
            states = pricing.at_contexts(place, leaving)
        return power, values

    def explore(self, paths: Ints) -> None:
        """Follow paths of nodes (paths, places), and make their states the latest trial states."""
        family, trials = self.family, self.lessons.trials
        members = np.repeat(self.members, len(paths))
        states = family.problem.initial[family.entries[members]]
        for place in family.places[:-1]:
            asked = self.instances(
                place, members, np.tile(paths[:, place], len(self.members)), states
            )
            found = self.solve(place, asked)[0]
            onward = found.columns[:, family.moulds[place].program.outgoing]
            states = np.where(found.status[:, None] == Status.OPTIMAL, onward, states)
            new = states.reshape(len(self.members), len(paths), -1)
            trials[place + 1] = np.concatenate([new, trials[place + 1, :, : -len(paths)]], axis=1)


def _over_nodes(transition: sp.csr_array, table: Floats) -> Floats:
    """From (members, nodes, ...) to each context's weighted sum, (members, contexts, ...)."""
    sums = transition @ np.moveaxis(table, 1, 0).reshape(transition.shape[1], -1)
    return np.asarray(sums.reshape(-1, len(table), *table.shape[2:]).swapaxes(0, 1))


def first_lessons(family: Family, trials: int) -> Lessons:
    start = family.problem.initial[family.entries][:, None]
    return Lessons(np.tile(start, (len(family.problem.programs), 1, trials, 1)), {})
