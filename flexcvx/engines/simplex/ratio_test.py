"""Choosing the entering column, with long steps over the columns that can flip instead."""

from flexcvx.engines.simplex.basis import INFINITY, absorb_residuals, sortable
from flexcvx.engines.simplex.records import ACTIVE, COLUMNS, Form, Work

_PASSED = 2**63 - 1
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
    candidate, key = work.candidate, work.key
    for j in range(total):
        candidate[count] = j
        count += rate[j] * side[j] > _PIVOT
    mask = 63
    while mask < count:
        mask = 2 * mask + 1
    for c in range(count):
        key[c] = sortable(max(reduced[candidate[c]] / rate[candidate[c]], 0.0), c, mask)
    flips = 0
    while True:
        least = _PASSED
        for c in range(count):
            least = min(least, key[c])
        if least == _PASSED:
            return -1
        entering = candidate[least & mask]
        violation -= abs(rate[entering]) * (work.upper[entering] - work.lower[entering])
        if not violation > tolerance:
            break
        key[least & mask], work.flipped[flips] = _PASSED, entering
        flips += 1
    if abs(rate[entering]) < 1e-2:
        entering = _sturdiest(work, count, entering)
    step = reduced[entering] / rate[entering]
    if step > 0:
        for j in range(total):
            reduced[j] -= step * rate[j]
    if flips:
        _flip(work, flips)
    return entering


def _sturdiest(work: Work, count: int, best: int) -> int:
    """Harris's rule: the largest pivot among the candidates that all but tie."""
    limit, rate, reduced = INFINITY, work.rate, work.reduced
    for c in range(count):
        j = work.candidate[c]
        if work.key[c] != _PASSED:
            limit = min(limit, (max(reduced[j] * work.side[j], 0.0) + _TIE) / abs(rate[j]))
    for c in range(count):
        j = work.candidate[c]
        if (
            work.key[c] != _PASSED
            and abs(rate[j]) > abs(rate[best])
            and reduced[j] / rate[j] <= limit
        ):
            best = j
    return best


def _flip(work: Work, count: int) -> None:
    k = work.size[ACTIVE]
    for i in range(k):
        work.residual[i] = 0.0
    for c in range(count):
        j = work.flipped[c]
        bound = work.upper[j] if work.side[j] > 0 else work.lower[j]
        move = bound - work.x[j]
        work.x[j], work.side[j] = bound, -work.side[j]
        for i in range(k):
            work.residual[i] += move * work.table[j * work.pitch + i]
    absorb_residuals(work)
