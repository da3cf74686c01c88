"""The dual simplex method on many instances of one small stage at once, in NumPy.

A call into HiGHS costs about 100 microseconds however easy the problem. Here each instance starts
from the known basis that gives it the best bound, and all instances pivot together. Every answer
is recomputed from its basis and checked; the rest are left for HiGHS.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.engines.future import Future
from flexcvx.engines.interface import FEASIBILITY, Solutions, Status, tangents
from flexcvx.engines.reduction import reduced

_BASES = 200  # remembered for each group of instances
_TABLE_LIMIT = 50_000
_TILE = 60_000  # entries of a product that stay in the processor's cache


class Bases(NamedTuple):
    """Dual feasible bases, each a choice of as many rows as there are free variables."""

    key: np.ndarray
    rows: Ints
    inverse: Floats
    bound: Floats  # the lower bound that each proves, as a function of the parameters


def _least(points: Floats, rows: Floats) -> tuple[Ints, Floats]:
    """For each point, the column of `rows` with the least product, and that product."""
    count = len(points)
    which, least = np.empty(count, np.intp), np.empty(count)
    step = max(1, _TILE // rows.shape[1])
    for start in range(0, count, step):
        products = points[start : start + step] @ rows
        which[start : start + step] = found = products.argmin(axis=1)
        least[start : start + step] = products[np.arange(len(found)), found]
    return which, least


def _runs(labels: Ints) -> Iterator[tuple[int, slice]]:
    """Each label of a sorted array, with where it stands."""
    ends = [len(labels)]
    if labels[0] != labels[-1]:
        ends = [*((labels[1:] != labels[:-1]).nonzero()[0] + 1).tolist(), len(labels)]
    for start, end in zip([0, *ends], ends, strict=False):
        yield int(labels[start]), slice(start, end)


def _hashed(rows: Floats) -> np.ndarray:
    """A key for each row, such that sums of keys tell sets of rows apart."""
    bits = (rows @ np.sqrt(np.pi + np.arange(rows.shape[1]))).view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits


class BatchSimplex:
    """One stage, with a future for each context."""

    def __init__(self, program: Program, futures: Sequence[Future], contexts: Ints) -> None:
        self._program, self._futures, self._contexts = program, futures, contexts
        self._form = form = reduced(program)
        self._free = form.free
        self._penalty_columns = [form.columns[part] for part in program.penalties[:2]]
        self._reset()

    def _reset(self) -> None:
        self._table = np.empty((256, self._form.columns.shape[1]))  # every row that a basis may use
        self._keys, self._size = np.empty(256, np.uint64), 0
        self._append(self._form.starts)
        self._own = self._append(self._form.rows)
        self._own_rows = np.ascontiguousarray(self._form.rows.T)
        self._cuts: dict[int, tuple[Ints, Ints, Floats]] = {}
        self._bases: dict[int, Bases] = {}

    def _append(self, rows: Floats) -> Ints:
        start, self._size = self._size, self._size + len(rows)
        if self._size > len(self._table):
            self._table = np.resize(self._table, (2 * self._size, self._table.shape[1]))
            self._keys = np.resize(self._keys, 2 * self._size)
        self._table[start : self._size], self._keys[start : self._size] = rows, _hashed(rows)
        return np.arange(start, self._size)

    def _cuts_of(self, context: int) -> tuple[Ints, Floats]:
        """A context's cuts: their places in the table, and their rows as columns."""
        future, none = self._futures[context], np.zeros(0, np.intp)
        ids, places, rows = self._cuts.get(context, (none, none, np.zeros(0)))
        if ids is not future.ids:
            _, old, kept = np.intersect1d(ids, future.ids, assume_unique=True, return_indices=True)
            known, places = places[old], np.full(len(future.ids), -1)
            places[kept] = known
            new = places < 0
            places[new] = self._append(future.rows[new] @ self._form.onward)
            rows = np.ascontiguousarray(future.rows.T)
            self._cuts[context] = future.ids, places, rows
        return places, rows

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        """Solutions whose status is OPTIMAL, INFEASIBLE (unconfirmed) or FAILED."""
        program, count = self._program, len(states)
        if self._size > _TABLE_LIMIT:
            self._reset()
        contexts = self._contexts[outcomes]
        groups = contexts * len(self._contexts) + (outcomes if program.cost.varies else 0)
        if np.any(groups[1:] < groups[:-1]):
            order = np.argsort(groups, kind="stable")
            solved = self.solve(states[order], features[order], outcomes[order], density)
            return solved.take(np.argsort(order))
        if count > 300 and sum(len(bases.key) for bases in self._bases.values()) < 20:
            self.solve(states[::8], features[::8], outcomes[::8], density)  # to have good starts
        shifts = np.zeros((count, len(program.couplings)))
        points = np.hstack(
            [np.zeros((count, self._free)), states, shifts, features, np.ones((count, 1))]
        )
        priced = program.cost(features if program.cost.varies else features[:1])
        cost = np.hstack([priced, np.full((len(priced), 1), program.discount)])
        nudged = (cost + self._form.nudge * (1 + np.abs(cost))) @ self._form.columns[
            :, : self._free
        ]
        with np.errstate(all="ignore"):
            rows, status = self._pivot(
                points, contexts, *self._start(points, groups, nudged), density
            )
            found = self._finish(points, groups, rows, status, cost, nudged)
        found.value[:] += program.offset(features)[:, 0]
        return found

    def _start(self, points: Floats, groups: Ints, cost: Floats) -> tuple[Ints, Floats, Floats]:
        """A dual feasible basis for each instance: its rows, its inverse and its multipliers."""
        count, free = len(points), self._free
        rows, inverse = np.empty((count, free), np.intp), np.zeros((count, free, free))
        cold = np.ones(count, bool)
        for group, span in _runs(groups):
            if bases := self._bases.get(group):
                best, _ = _least(points[span, free:], -bases.bound.T)
                rows[span], inverse[span] = bases.rows[best], bases.inverse.take(best, axis=0)
                cold[span] = False
        cost = np.broadcast_to(cost, (count, free))
        multipliers = np.einsum("ni,nij->nj", cost, inverse)
        if self._program.cost.varies:
            cold |= multipliers.min(axis=1) < -1e-11
        if cold.any():
            rising = cost[cold] < 0
            rows[cold] = np.arange(free) + free * rising
            inverse[cold] = np.eye(free) * np.where(rising, -1.0, 1.0)[:, None]
            multipliers[cold] = np.abs(cost[cold])
        return rows, inverse, multipliers

    def _most_violated(self, points: Floats, contexts: Ints, density: int) -> tuple[Ints, Floats]:
        if len(self._own):
            entering, slack = _least(points, self._own_rows)
            entering += self._own[0]
        else:
            entering, slack = np.zeros(len(points), np.intp), np.zeros(len(points))
        onward = points @ self._form.onward.T
        for context, span in _runs(contexts):
            places, rows = self._cuts_of(context)
            if len(places):
                which, least = _least(onward[span], rows)
                np.copyto(entering[span], places[which], where=least < slack[span])
                np.minimum(slack[span], least, out=slack[span])
        argument, value = self._penalty_columns
        if len(value):
            at = points @ argument.T
            slope, intercept = tangents(at, self._program.penalties.exponent, density)
            weight = 1 / np.maximum(1, np.abs(slope))
            room = (points @ value.T - slope * at - intercept) * weight
            least = room.min(axis=1)
            short = ((least < slack) & (least < -FEASIBILITY)).nonzero()[0]
            if short.size:
                which = room[short].argmin(axis=1)
                new = value[which] - slope[short, which, None] * argument[which]
                new[:, -1] -= intercept[short, which]
                entering[short] = self._append(new * weight[short, which, None])
                slack[short] = least[short]
        return entering, slack

    def _pivot(
        self,
        final: Floats,
        contexts: Ints,
        rows: Ints,
        inverse: Floats,
        multipliers: Floats,
        density: int,
    ) -> tuple[Ints, Ints]:
        """Pivot until no row is violated. The free variables end up in `final`."""
        free, points, bases = self._free, final, rows.copy()
        status, live = np.full(len(final), Status.FAILED, np.intp), np.arange(len(final))
        levels = -np.einsum("nip,np->ni", self._table[:, free:][rows], points[:, free:])
        blocked = np.zeros(len(final), bool)
        for _ in range(60 + 6 * free + 20 * len(self._penalty_columns[0])):
            points[:, :free] = np.einsum("nij,nj->ni", inverse, levels)
            entering, slack = self._most_violated(points, contexts, density)
            going = (slack < -FEASIBILITY) & ~blocked
            if not going.all():
                done = (~going).nonzero()[0]
                final[live[done]], bases[live[done]] = points[done], rows[done]
                status[live[done]] = np.where(blocked[done], Status.INFEASIBLE, Status.OPTIMAL)
                kept = going.nonzero()[0]
                if not kept.size:
                    break
                live, points, contexts, rows, inverse, multipliers, levels, entering = (
                    array.take(kept, axis=0)
                    for array in (
                        live,
                        points,
                        contexts,
                        rows,
                        inverse,
                        multipliers,
                        levels,
                        entering,
                    )
                )
            each, row = np.arange(len(live)), self._table.take(entering, axis=0)
            rates = np.einsum("ni,nij->nj", row[:, :free], inverse)
            ratios = np.where(rates > 1e-9, (np.maximum(multipliers, 0) + 1e-15) / rates, np.inf)
            leaving = ratios.argmin(axis=1)
            step = ratios[each, leaving]
            blocked = step == np.inf
            edge = inverse[each, :, leaving] / rates[each, leaving, None]
            inverse -= np.einsum("ni,nj->nij", edge, rates)
            inverse[each, :, leaving] = edge
            multipliers -= step[:, None] * rates
            multipliers[each, leaving], rows[each, leaving] = step, entering
            levels[each, leaving] = -np.einsum("np,np->n", row[:, free:], points[:, free:])
        return bases, status

    def _finish(
        self, points: Floats, groups: Ints, rows: Ints, status: Ints, cost: Floats, nudged: Floats
    ) -> Solutions:
        """Recompute each answer from its basis alone, check it, and remember the basis."""
        program, form, free = self._program, self._form, self._free
        found = Solutions.empty(len(points), program)
        found.status[:] = status
        solved = (status == Status.OPTIMAL).nonzero()[0]
        if not solved.size:
            return found
        keys = self._keys[rows[solved]].sum(axis=1) + groups[solved].astype(np.uint64)
        if len(cost) > 1:
            keys += _hashed(cost[solved])
        keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
        first = solved[first]
        chosen = self._table[rows[first]]
        try:
            inverse = np.linalg.inv(chosen[:, :, :free])
        except np.linalg.LinAlgError:
            found.status[solved] = Status.FAILED
            return found
        own = first if len(cost) > 1 else np.zeros(len(first), np.intp)
        response = -inverse @ chosen[:, :, free:]
        true_cost = cost[own] @ form.columns
        bound = np.einsum("ni,nip->np", true_cost[:, :free], response) + true_cost[:, free:]
        sound = np.einsum("ni,nij->nj", nudged[own], inverse).min(axis=1) > -1e-10
        real = np.append(form.start_is_real, True)
        sound &= real[np.minimum(rows[first], 2 * free)].all(axis=1)

        points = points[solved]
        values = np.einsum("nip,np->ni", response.take(which, axis=0), points[:, free:])
        agrees = np.abs(values - points[:, :free]) <= 1e-8 + 1e-11 * np.abs(values)
        points[:, :free] = values
        columns, gradient = points @ form.columns.T, bound.take(which, axis=0)
        shifts = slice(program.incoming, program.incoming + len(program.couplings))
        checked = Solutions(
            np.where(sound[which] & agrees.all(axis=1), Status.OPTIMAL, Status.FAILED),
            np.einsum("np,np->n", gradient, points[:, free:]),
            columns[:, :-1],
            columns[:, -1],
            -gradient[:, shifts],
            gradient[:, : program.incoming],
            gradient[:, shifts.stop : -1] + program.offset.full_slope(),
        )
        popular = np.argsort(-np.bincount(which), kind="stable")
        new = Bases(keys, rows[first], inverse, bound)
        self._remember(new, popular[sound[popular]], groups[first])
        if len(solved) == len(status):
            return checked
        found.put(solved, checked)
        return found

    def _remember(self, new: Bases, order: Ints, groups: Ints) -> None:
        order = order[np.argsort(groups[order], kind="stable")]
        for group, span in _runs(groups[order]) if order.size else ():
            chosen = order[span][:_BASES]
            parts = [array[chosen] for array in new]
            if (old := self._bases.get(group)) and len(chosen) < _BASES:
                kept = (old.key[:, None] != parts[0]).all(axis=1).nonzero()[0]
                kept = kept[: _BASES - len(chosen)]
                parts = [np.concatenate([p, o[kept]]) for p, o in zip(parts, old, strict=True)]
            self._bases[group] = Bases(*parts)
