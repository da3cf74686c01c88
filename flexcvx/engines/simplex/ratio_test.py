"""Choosing the entering column, with long steps over the columns that can flip instead."""

from flexcvx.engines.simplex.basis import INFINITY, absorb_residuals
from flexcvx.engines.simplex.records import ACTIVE, COLUMNS, Form, Work

_PIVOT = 1e-9  # a smaller rate is rounding
_TIE = 1e-12  # a reduced cost may go this far wrong for the sake of a larger pivot


def find_rates(form: Form, work: Work, p: int, sign: float) -> None:
    """How each column moves the basic column `p`, times `sign`."""
    n, rate = work.size[COLUMNS], work.rate
    for j in range(n):
        rate[j] = 0.0
    for i in range(work.size[ACTIVE]):
        rate[n + i] = weight = sign * work.inverse[p * work.pitch + i]
        if abs(weight) > 1e-15:
            row = work.active[i]
            for e in range(work.start[row], work.stop[row]):
                rate[work.column[e]] -= weight * work.entry[e]
    for u in range(form.unbounded):
        j = form.unbounded_column[u]
        if work.side[j] != 0 and work.x[j] == 0:  # it may go either way
            work.side[j] = 1.0 if rate[j] > 0 else -1.0


def long_step(work: Work, violation: float, tolerance: float) -> int:
    """Step the duals, flip the columns passed, and return the entering one; -1 if there is none."""
    total, count = work.size[COLUMNS] + work.size[ACTIVE], 0
    rate, side, reduced = work.rate, work.side, work.reduced
    candidate, ratio = work.candidate, work.ratio
    for j in range(total):
        candidate[count] = j
        count += rate[j] * side[j] > _PIVOT
    for c in range(count):
        ratio[c] = reduced[candidate[c]] / rate[candidate[c]]
    left, best, step = count, 0, 0.0
    while True:
        if left == 0:
            return -1
        best, step = 0, ratio[0]
        for c in range(1, left):
            if ratio[c] < step:
                best, step = c, ratio[c]
        j = candidate[best]
        reach = abs(rate[j]) * (work.upper[j] - work.lower[j])
        if not violation - reach > tolerance:
            break
        violation -= reach
        left -= 1
        candidate[best], ratio[best], candidate[left] = candidate[left], ratio[left], j
    entering = candidate[best]
    if abs(rate[entering]) < 1e-2:
        best = _sturdiest(work, left, best)
        entering, step = candidate[best], ratio[best]
    if step > 0:
        for j in range(total):
            reduced[j] -= step * rate[j]
    if left < count:
        _flip(work, left, count)
    return entering


def _sturdiest(work: Work, count: int, best: int) -> int:
    """Harris's rule: the largest pivot among the candidates that all but tie."""
    limit = INFINITY
    for c in range(count):
        limit = min(limit, work.ratio[c] + _TIE / abs(work.rate[work.candidate[c]]))
    for c in range(count):
        size = abs(work.rate[work.candidate[c]])
        if work.ratio[c] <= limit and size > abs(work.rate[work.candidate[best]]):
            best = c
    return best


def _flip(work: Work, first: int, last: int) -> None:
    k = work.size[ACTIVE]
    for i in range(k):
        work.residual[i] = 0.0
    for c in range(first, last):
        j = work.candidate[c]
        bound = work.upper[j] if work.side[j] > 0 else work.lower[j]
        move = bound - work.x[j]
        work.x[j], work.side[j] = bound, -work.side[j]
        for i in range(k):
            work.residual[i] += move * work.table[j * work.pitch + i]
    absorb_residuals(work)
