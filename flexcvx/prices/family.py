"""Blocks that have the same rows and differ only in their numbers, as one program for them all.

This serves members that `reading` does not recognise, such as those with two states that are tied
together. The simplex kernel solves the whole *family* in one call.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Names, Program, Rows
from flexcvx.compiler.transform import clipped, pinned
from flexcvx.prices.blocks import Blocks, at, restricted
from flexcvx.scaling import Scaled

REACH = 100.0  # except in a proof, an unlimited column stays within this many scales
_FEWEST = 4  # members. Fewer are better left in the program that clears a stage
_USUAL_SWING = 4.0  # scales, of a column without limits


class Mould(NamedTuple):
    """One stage of a family. Its program has a feature for each number that is not common."""

    program: Program
    limited: Program
    settled: Program  # with the coupled columns fixed by further features
    columns: Ints  # (members, columns): their places in the whole stage
    numbers: Affine  # those features, member by member, from the stage's own
    gains: Affine  # the injection for each unit of a coupled column, likewise
    coupled: Ints  # those columns
    coupled_costs: Ints  # and the features that are their costs

    def features(
        self, given: Floats, rows: Ints, members: Ints, prices: Floats
    ) -> tuple[Floats, Floats]:
        """Each instance's features and gains, from its row of the `given` ones and its price."""
        first, last = members.min(), members.max() + 1

        def picked(vector: Affine) -> Floats:
            width = len(vector.base) // len(self.columns)
            table = at(vector.take(np.arange(first * width, last * width)), given)
            table = table.reshape(len(table), last - first, width)
            return table[rows * (len(table) > 1), members - first]

        numbers, gains = picked(self.numbers), picked(self.gains)
        numbers[:, self.coupled_costs] -= prices[:, None] * gains
        return numbers, gains


class Family:
    def __init__(self, problem: Scaled, blocks: Blocks, chosen: Ints) -> None:
        self.problem, self.blocks, self.count = problem, chosen, len(chosen)
        self.places = problem.prelude.dropped(range(len(problem.programs)))
        member = np.full(blocks.count, -1)
        member[chosen] = np.arange(self.count)
        self.moulds = {
            place: _mould(problem.programs[place], member[blocks.of_columns[place]], self.count)
            for place in self.places
        }
        first, program = self.moulds[self.places[0]], problem.programs[self.places[0]]
        self.entries = first.columns[:, : first.program.incoming]  # (members, states)
        self.bus = int(
            _buses(program, blocks.of_columns[self.places[0]], blocks.count)[0][chosen[0]]
        )

    def swings(self, place: int) -> Floats:
        """Roughly how much each member can change its injection."""
        mould, program = self.moulds[place], self.problem.programs[place]
        columns, features = mould.columns[:, mould.coupled], self.problem.features[place][:1]
        room = (program.upper(features) - program.lower(features))[0][columns]
        gains = np.abs(mould.gains(features)).reshape(columns.shape)
        return np.asarray((np.clip(room, 0, _USUAL_SWING) * gains).sum(axis=1))


def kindred(problem: Scaled, blocks: Blocks, among: np.ndarray) -> list[Ints]:
    """The sets of blocks with states that are alike in every stage, and inject at a single bus."""
    among, marks = among & ~blocks.is_planned & (blocks.states > 0), []
    if among.sum() < _FEWEST:
        return []
    places = problem.prelude.dropped(range(len(problem.programs)))
    bus = _buses(problem.programs[places[0]], blocks.of_columns[places[0]], blocks.count)[0]
    for place in places:
        program, block = problem.programs[place], blocks.of_columns[place]
        least, most = _buses(program, block, blocks.count)
        among &= (least == bus) & (most == bus)
        marks.append(_marks(program, block, blocks.count))
    numbers = np.flatnonzero(among)
    kinds = np.unique(np.array(marks).T[numbers], axis=0, return_inverse=True)[1].ravel()
    sets = (numbers[kinds == kind] for kind in np.flatnonzero(np.bincount(kinds) >= _FEWEST))
    return sorted(sets, key=min)


def _buses(program: Program, block: Ints, count: int) -> tuple[Ints, Ints]:
    """The first and the last coupling that each block is in. They cross if it is in none."""
    rows, least, most = program.rows, np.full(count, len(program.couplings)), np.full(count, -1)
    coupled = rows.row < len(program.couplings)
    np.minimum.at(least, block[rows.column[coupled]], rows.row[coupled])
    np.maximum.at(most, block[rows.column[coupled]], rows.row[coupled])
    return least, most


def _row_owners(program: Program, owner: Ints) -> Ints:
    """The owner of each row's columns; -1 for a coupling."""
    found = np.full(len(program.rows), -1)
    found[program.cone_leaders[program.rows.row]] = owner[program.rows.column]
    found[program.couplings] = -1
    return found[program.cone_leaders]


def _ranks(owner: Ints) -> Ints:
    """Each item's position among those of its owner."""
    order, ranks = np.argsort(owner, kind="stable"), np.empty(len(owner), np.intp)
    ranks[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return ranks


def _marks(program: Program, block: Ints, count: int) -> np.ndarray:
    """A hash of all about each block but its numbers."""
    rows, (argument, value, exponent) = program.rows, program.penalties
    of_row, columns = _row_owners(program, block), np.arange(program.columns)
    rank, row_rank = _ranks(block), np.where(of_row < 0, -1 - np.arange(len(rows)), _ranks(of_row))
    cones = [(len(cone.kind) + ord(cone.kind[0]), cone.size, cone.alpha) for cone in program.cones]
    sizes = [program.equalities, program.inequalities, *(cone.size for cone in program.cones)]
    kinds = np.repeat([(0, 0, 0), (1, 0, 0), *cones], sizes, axis=0).T
    finite = [np.isfinite(bound.base) for bound in (program.lower, program.upper)]
    leaving, owners = block[program.outgoing], block[rows.column]
    parts: list[tuple[Ints, Sequence[np.ndarray]]] = [
        (block, [rank, columns < program.incoming, *finite, program.column_names.tag]),
        (leaving, [_ranks(leaving), rank[program.outgoing]]),
        (of_row, [row_rank, *kinds]),
        (owners, [_ranks(owners), row_rank[rows.row], rank[rows.column]]),
        (block[value], [_ranks(block[value]), rank[argument], rank[value], exponent]),
    ]
    marks = np.zeros(count + 1, np.uint64)
    for salt, (owner, facts) in enumerate(parts):
        mixed = np.full(len(owner), salt + 1, np.uint64)
        for fact in facts:
            mixed = (mixed ^ fact.astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(31)
        np.add.at(marks, owner, mixed)
    return marks[:-1]


def _by_member(owner: Ints, count: int) -> Ints:
    own = np.flatnonzero(owner >= 0)
    return own[np.argsort(owner[own], kind="stable")].reshape(count, -1)


def _mould(program: Program, member: Ints, count: int) -> Mould:
    rows, first = program.rows, restricted(program, member == 0)
    is_coupling = rows.row < len(program.couplings)
    columns, own_rows = _by_member(member, count), _by_member(_row_owners(program, member), count)
    entries, coupling = (
        _by_member(np.where(kept, member[rows.column], -1), count)
        for kept in (~is_coupling, is_coupling)
    )
    coupled = np.searchsorted(columns[0], rows.column[coupling[0]])
    parts = [
        (program.cost, columns),
        (program.lower, columns),
        (program.upper, columns),
        (rows.coefficient, entries),
        (rows.constant, own_rows),
    ]
    starts = np.cumsum([0, *(len(vector.base) for vector, _ in parts)])
    whole = Affine.join([vector for vector, _ in parts])
    table = np.hstack([index + start for (_, index), start in zip(parts, starts, strict=False)])
    is_own = (whole.base[table] != whole.base[table[0]]).any(axis=0)
    is_own |= np.isin(table, whole.index).any(axis=0)
    is_own[coupled] = True
    own = np.flatnonzero(is_own)
    common = Affine(np.where(is_own, 0, whole.base[table[0]]), own, np.eye(len(own)))
    ends = np.cumsum([index.shape[1] for _, index in parts])
    cost, lower, upper, coefficient, constant = map(
        common.take, np.split(np.arange(ends[-1]), ends[:-1])
    )
    kept = np.arange(len(program.couplings), len(first.rows))
    pattern = first.rows.take(kept)
    shared = dataclasses.replace(
        first,
        cost=cost,
        offset=Affine.constant([0.0], len(own)),
        lower=lower,
        upper=upper,
        rows=Rows(pattern.row, pattern.column, coefficient, constant),
        equalities=first.equalities - len(program.couplings),
        couplings=program.couplings[:0],
        row_names=_unlabelled(first.row_names.take(kept)),
        lower_names=_unlabelled(first.lower_names),
        upper_names=_unlabelled(first.upper_names),
    )
    limited = clipped(shared, np.arange(shared.incoming, shared.columns), REACH)
    return Mould(
        shared,
        limited,
        pinned(limited, coupled[coupled >= shared.incoming]),
        columns,
        whole.take(table[:, own].ravel()),
        rows.coefficient.take(coupling.ravel()),
        coupled,
        np.searchsorted(own, coupled),
    )


def _unlabelled(names: Names) -> Names:
    """The labels are the first member's, and would mislead for the others."""
    return names._replace(tags=tuple(tag._replace(labels=None) for tag in names.tags))
