"""The kernel that offers cuts to pools, and keeps those that are highest at some trial point.

A cut is a row as in `Future`. A trial point is a state, the highest cut's value there, and that
cut's place among the pool's rows.
"""

from typing import NamedTuple

from flexcvx.kernels import Indices, Reals

# The columns of `Offers.pools`. The kernel updates the first three.
ROWS, POINTS, NEXT_ID, NEW_ROWS, NEW_POINTS, IS_SELECTIVE, FIELDS = range(7)
_TWINS = 1e-11  # rounding makes near twins of one cut, and they should all give way to the first


class Offers(NamedTuple):
    """Each array goes pool by pool. In the `kept` ones, each has room for its old and its new."""

    size: int  # of a state
    is_paired: int  # if so, a new cut and its point are taken only if it raises the bound there
    drops: int
    pools: Indices
    rows: Reals
    ids: Indices
    points: Reals
    new_rows: Reals
    new_states: Reals
    kept_rows: Reals
    kept_ids: Indices
    kept_points: Reals
    scratch: Reals
    place: Indices


def select(offers: Offers, count: int) -> None:
    size, width, pools = offers.size, offers.size + 2, offers.pools
    old_row = old_point = new_row = new_point = 0
    for pool in range(count):
        at, row, point = pool * FIELDS, old_row + new_row, old_point + new_point
        rows, points = known, seen = pools[at + ROWS], pools[at + POINTS]
        _copy(offers.rows, old_row * width, offers.kept_rows, row * width, rows * width)
        _copy(offers.points, old_point * width, offers.kept_points, point * width, points * width)
        for c in range(rows):
            offers.kept_ids[row + c] = offers.ids[old_row + c]
        for c in range(max(pools[at + NEW_ROWS], pools[at + NEW_POINTS])):
            if offers.is_paired and not _raises(offers, row, known, new_row + c):
                continue
            if c < pools[at + NEW_ROWS]:
                to = row + rows
                _copy(offers.new_rows, (new_row + c) * width, offers.kept_rows, to * width, width)
                offers.kept_ids[to], rows = pools[at + NEXT_ID] + rows - known, rows + 1
            if c < pools[at + NEW_POINTS] and pools[at + IS_SELECTIVE]:
                to, points = (point + points) * width, points + 1
                _copy(offers.new_states, (new_point + c) * size, offers.kept_points, to, size)
                offers.kept_points[to + size], offers.kept_points[to + size + 1] = -1e300, 0.0
        pools[at + NEXT_ID] += rows - known
        if rows > known and pools[at + IS_SELECTIVE]:
            _rank(offers, row, known, rows, point, points)
            if offers.drops:
                rows = _drop(offers, row, rows, point, points)
        pools[at + ROWS], pools[at + POINTS] = rows, points
        old_row, new_row = old_row + known, new_row + pools[at + NEW_ROWS]
        old_point, new_point = old_point + seen, new_point + pools[at + NEW_POINTS]


def _copy(source: Reals, start: int, target: Reals, to: int, count: int) -> None:
    for i in range(count):
        target[to + i] = source[start + i]


def _height(rows: Reals, row: int, offers: Offers, state: int) -> float:
    size = offers.size
    height = -rows[row * (size + 2) + size + 1]
    for s in range(size):
        height -= rows[row * (size + 2) + s] * offers.new_states[state * size + s]
    return height


def _raises(offers: Offers, first: int, count: int, new: int) -> bool:
    """Whether a new cut tops a pool's at its own point."""
    value = _height(offers.new_rows, new, offers, new)
    limit = value - 1e-9 - 1e-11 * abs(value)
    for back in range(count):
        row = first + count - 1 - back  # the latest cuts are the likeliest to be as high
        is_bound = offers.kept_rows[row * (offers.size + 2) + offers.size] != 0
        if is_bound and _height(offers.kept_rows, row, offers, new) >= limit:
            return False
    return abs(value) < 1e300


def _rank(offers: Offers, first: int, known: int, total: int, point: int, count: int) -> None:
    """Offer a pool's rows from `known` on to all its points, which go into columns meanwhile."""
    size, width, rows, table = offers.size, offers.size + 2, offers.kept_rows, offers.scratch
    heights, highest, trial = size * count, (size + 1) * count, width * count
    for s in range(width):
        for p in range(count):
            table[s * count + p] = offers.kept_points[(point + p) * width + s]
    for c in range(known, total):
        row = (first + c) * width
        if rows[row + size] != 0:
            constant = rows[row + size + 1]
            for p in range(count):
                table[trial + p] = -constant
            for s in range(size):
                weight = rows[row + s]
                for p in range(count):
                    table[trial + p] -= weight * table[s * count + p]
            for p in range(count):
                new, old = table[trial + p], table[heights + p]
                table[highest + p] = float(c) if new > old + _TWINS else table[highest + p]
                table[heights + p] = max(new, old)
    for s in range(size, width):
        for p in range(count):
            offers.kept_points[(point + p) * width + s] = table[s * count + p]


def _drop(offers: Offers, first: int, total: int, point: int, count: int) -> int:
    """Keep the highest cuts, the feasibility cuts and the floor, and say how many that is."""
    size, width, rows, place = offers.size, offers.size + 2, offers.kept_rows, offers.place
    floor, level = -1, 1e300  # the highest flat cut keeps the future bounded far from every point
    for c in range(total):
        row, steepness = (first + c) * width, 0.0
        for s in range(size):
            steepness += abs(rows[row + s])
        place[c] = rows[row + size] == 0
        if steepness == 0 and not place[c] and rows[row + size + 1] < level:
            floor, level = c, rows[row + size + 1]
    for p in range(point, point + count):
        place[int(offers.kept_points[p * width + size + 1])] = 1
    kept = 0
    for c in range(total):
        if place[c] or c == floor:
            _copy(rows, (first + c) * width, rows, (first + kept) * width, width)
            offers.kept_ids[first + kept] = offers.kept_ids[first + c]
            place[c], kept = kept, kept + 1
    for p in range(point, point + count):
        highest = p * width + size + 1
        offers.kept_points[highest] = place[int(offers.kept_points[highest])]
    return kept
