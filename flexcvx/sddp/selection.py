"""Kernels that choose among cuts. A cut is a row as in `Future`, with a weight of 1 on the cost."""

from flexcvx.kernels import Indices, Reals

_FAR = 1e3  # from this many times its scale, a state magnifies the error of a cut's slope
_TWINS = 1e-11  # rounding makes near twins of one cut, and they should all give way to the first


def raising(
    size: int,
    known: int,
    rows: Reals,
    count: int,
    points: Reals,
    values: Reals,
    slopes: Reals,
    cuts: Reals,
    added: Indices,
) -> None:
    """Write the cuts that top `rows` at their own points, and move those points to the front."""
    width = size + 2
    for p in range(count):
        value, through = values[p], 0.0
        for s in range(size):
            slope, at = slopes[p * size + s], points[p * size + s]
            value -= 1e-8 * abs(slope) * max(abs(at) - _FAR, 0.0)
            through += slope * at
        limit, is_higher = value - 1e-9 - 1e-11 * abs(value), abs(value) < 1e300
        for c in range(known - 1, -1, -1):
            height = -rows[c * width + size + 1]
            for s in range(size):
                height -= rows[c * width + s] * points[p * size + s]
            if height >= limit and rows[c * width + size] != 0:
                is_higher = False
                break
        if is_higher:
            to = added[0]
            for s in range(size):
                cuts[to * width + s] = -slopes[p * size + s]
                points[to * size + s] = points[p * size + s]
            cuts[to * width + size], cuts[to * width + size + 1] = 1.0, through - value
            added[0] = to + 1


def ranking(
    size: int,
    total: int,
    rows: Reals,
    fresh: int,
    count: int,
    points: Reals,
    heights: Reals,
    highest: Indices,
    place: Indices,
) -> None:
    """Offer the last `fresh` rows to every point, and give each needed row its `place` among those.

    `points` go state by state, with a last row as scratch. `place` starts at -1 for a row that may
    be dropped, and at 0 for one that may not. `highest` ends up in terms of the new places.
    """
    width, scratch = size + 2, size * count
    for c in range(total - fresh, total):
        if rows[c * width + size] != 0:
            constant = rows[c * width + size + 1]
            for p in range(count):
                points[scratch + p] = -constant
            for s in range(size):
                weight = rows[c * width + s]
                for p in range(count):
                    points[scratch + p] -= weight * points[s * count + p]
            for p in range(count):
                height = points[scratch + p]
                highest[p] = c if height > heights[p] + _TWINS else highest[p]
                heights[p] = max(height, heights[p])
    for p in range(count):
        place[highest[p]] = 0
    floor = -1  # the highest flat cut, which keeps the future bounded far from every point
    for c in range(total):
        steepness = 0.0
        for s in range(size):
            steepness += abs(rows[c * width + s])
        if rows[c * width + size] == 0:
            place[c] = 0
        elif steepness == 0 and (
            floor < 0 or rows[c * width + size + 1] < rows[floor * width + size + 1]
        ):
            floor = c
    kept = 0
    for c in range(total):
        if place[c] == 0 or c == floor:
            place[c] = kept
            kept += 1
    for p in range(count):
        highest[p] = place[highest[p]]
