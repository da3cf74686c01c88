"""The active rows and the dense inverse of their basic columns."""

import numpy as np

from flexcvx.engines.simplex.records import ACTIVE, COLUMNS, FAR, SPARE, Form, Work

INFINITY = float("inf")


def sortable(value: float, place: int, mask: int) -> int:
    """A key with `place` in its last bits. Positive floats sort as their bits do, and the least of
    many integers is found by vector instructions, without a branch."""
    return np.float64(value).view(np.int64) & ~mask | place  # type: ignore[return-value]


def activity(work: Work, row: int) -> float:
    total = work.constant[row]
    for e in range(work.start[row], work.stop[row]):
        total += work.entry[e] * work.x[work.column[e]]
    return total


def rest(work: Work, j: int) -> None:
    """Put a nonbasic column on the bound that its reduced cost calls for."""
    low, high, reduced = work.lower[j], work.upper[j], work.reduced[j]
    if low >= high:
        side, x = 0.0, high
    elif reduced > 0 or (reduced == 0 and low > -INFINITY):
        side, x = 1.0, low if low > -INFINITY else min(high, 0.0) - FAR
    elif reduced < 0 or high < INFINITY:
        side, x = -1.0, high if high < INFINITY else max(low, 0.0) + FAR
    else:
        side, x = 1.0, 0.0
    work.side[j], work.x[j] = side, x


def is_far(work: Work, j: int) -> bool:
    """Whether a column waits at a bound that it does not have."""
    x = work.x[j]
    return (work.side[j] != 0) & (x != work.lower[j]) & (x != work.upper[j]) & (x != 0)


def admit(work: Work, row: int, is_equality: bool) -> None:
    """Make a row active, with its slack as the last basic column."""
    k, pitch, inverse, table = work.size[ACTIVE], work.pitch, work.inverse, work.table
    for e in range(work.start[row], work.stop[row]):
        table[work.column[e] * pitch + k] += work.entry[e]
    for i in range(k):
        inverse[k * pitch + i] = inverse[i * pitch + k] = 0.0
    for p in range(k):
        weight = table[work.basic[p] * pitch + k]
        if weight != 0:
            for i in range(k):
                inverse[k * pitch + i] += weight * inverse[p * pitch + i]
    inverse[k * pitch + k] = -1.0
    slack = work.size[COLUMNS] + k
    work.lower[slack], work.upper[slack] = 0.0, 0.0 if is_equality else INFINITY
    work.x[slack], work.reduced[slack], work.side[slack] = activity(work, row), 0.0, 0.0
    work.basic[k], work.active[k], work.is_active[row] = slack, row, 1
    work.size[ACTIVE] = k + 1


def dismiss(form: Form, work: Work, p: int, i: int) -> None:
    """Drop the active row `i`, whose slack is the basic column `p`. The last take their places."""
    last, pitch, inverse, table = work.size[ACTIVE] - 1, work.pitch, work.inverse, work.table
    row, moved = work.active[i], work.active[last]
    for e in range(work.start[row], work.stop[row]):
        table[work.column[e] * pitch + i] = 0.0
    if i != last:
        for e in range(work.start[moved], work.stop[moved]):
            table[work.column[e] * pitch + i] += work.entry[e]
            table[work.column[e] * pitch + last] = 0.0
    for q in range(last + 1):
        inverse[q * pitch + i] = inverse[q * pitch + last]
    for q in range(last):
        inverse[p * pitch + q] = inverse[last * pitch + q]
    to, source = work.size[COLUMNS] + i, work.size[COLUMNS] + last
    work.upper[to], work.x[to] = work.upper[source], work.x[source]
    work.reduced[to], work.side[to] = work.reduced[source], work.side[source]
    work.basic[p], work.active[i], work.is_active[row] = work.basic[last], moved, 0
    work.size[ACTIVE] = last
    if row > form.rows + form.onwards:
        work.spare[work.size[SPARE]] = row
        work.size[SPARE] += 1


def clear(work: Work) -> None:
    """Leave no row active."""
    for i in range(work.size[ACTIVE]):
        row = work.active[i]
        work.is_active[row] = 0
        for e in range(work.start[row], work.stop[row]):
            work.table[work.column[e] * work.pitch + i] = 0.0
    work.size[ACTIVE] = 0


def measure_residuals(work: Work) -> float:
    """By how much the active rows miss their slacks; the worst, allowing for large terms."""
    n, worst = work.size[COLUMNS], 0.0
    for i in range(work.size[ACTIVE]):
        row = work.active[i]
        total, size = work.constant[row] - work.x[n + i], 100.0
        for e in range(work.start[row], work.stop[row]):
            term = work.entry[e] * work.x[work.column[e]]
            total += term
            size += abs(term)
        work.residual[i] = total
        if not abs(total) * 100 <= worst * size:
            worst = abs(total) * 100 / size if size < INFINITY else INFINITY
    return worst


def absorb_residuals(work: Work) -> None:
    """Move the basic columns so that the residuals vanish."""
    k, pitch = work.size[ACTIVE], work.pitch
    for p in range(k):
        total = 0.0
        for i in range(k):
            total += work.inverse[p * pitch + i] * work.residual[i]
        work.x[work.basic[p]] -= total


def exchange(form: Form, work: Work, p: int, entering: int, sign: float) -> float:
    """The basic column `p` leaves for its lower bound if `sign` is 1, else for its upper.

    Returns how far the entering column moves.
    """
    n, k, pitch = work.size[COLUMNS], work.size[ACTIVE], work.pitch
    inverse, direction, leaving = work.inverse, work.direction, work.basic[p]
    for q in range(k):
        total = 0.0
        if entering < n:
            for i in range(k):
                total += inverse[q * pitch + i] * work.table[entering * pitch + i]
        else:
            total = -inverse[q * pitch + entering - n]
        direction[q] = total
    bound, scale = work.lower[leaving] if sign > 0 else work.upper[leaving], 1 / direction[p]
    move, row = (work.x[leaving] - bound) * scale, work.residual
    for i in range(k):
        row[i] = inverse[p * pitch + i] * scale
    for q in range(k):
        weight = direction[q]
        if weight != 0:
            work.x[work.basic[q]] -= weight * move
            for i in range(k):
                inverse[q * pitch + i] -= weight * row[i]
    for i in range(k):
        inverse[p * pitch + i] = row[i]
    work.x[leaving], work.is_basic[leaving] = bound, 0
    work.side[leaving] = sign if work.lower[leaving] < work.upper[leaving] else 0.0
    work.x[entering] += move
    work.basic[p], work.is_basic[entering] = entering, 1
    work.side[entering] = work.reduced[entering] = 0.0
    if entering >= n:
        dismiss(form, work, p, entering - n)
    return abs(move)
