"""The dual simplex method on one instance, and the checks that end it."""

from flexcvx.engines.simplex.basis import (
    INFINITY,
    absorb_residuals,
    admit,
    dismiss,
    exchange,
    is_far,
    measure_residuals,
    rest,
)
from flexcvx.engines.simplex.ratio_test import find_rates, long_step
from flexcvx.engines.simplex.records import (
    ACTIVE,
    COLUMNS,
    DOUBTFUL,
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    PIVOTS,
    TOLERANCE,
    Batch,
    Form,
    Work,
)
from flexcvx.engines.simplex.violations import (
    next_equality,
    violated_bound,
    violated_curve,
    violated_cut,
    violated_row,
)

_ROUNDING = 1e-8  # an instance that is infeasible by less is taken to be feasible
_DUAL_TOLERANCE = 1e-10
_CLEARLY = 1e-5  # infeasible with every limit eased by this, it needs no second opinion
_REPAIRS = 8


def optimise(form: Form, work: Work, batch: Batch, is_repriced: bool) -> int:
    """From any basis to a status. OPTIMAL means that the residuals, every bound, row, cut and
    curve, and the sign of every reduced cost have been checked against the stage's own data."""
    links = (form.onwards + 1) * batch.is_hull
    tolerance, repairs, is_priced, is_placed = TOLERANCE, 0, not is_repriced, False
    must_price = is_repriced
    for _ in range(100 + 20 * form.capacity + 100 * form.curves):
        if must_price:
            moved = _price(form, work)
            if moved < 0:
                return FAILED
            must_price, is_priced = False, True
            if is_placed and not moved:
                return _verdict(work)
            is_placed = False
        if not is_placed:
            measure_residuals(work)
            absorb_residuals(work)
            is_placed = True
        p, row = -1, next_equality(form, work, links, tolerance)
        if row < 0:
            p = violated_bound(work, tolerance)
        if p < 0 and row < 0:
            row = violated_row(form, work, links, tolerance)
        if p < 0 and row < 0:
            row = violated_cut(form, work, tolerance)
        if p < 0 and row < 0:
            row = violated_curve(form, work, batch, tolerance)
        if p < 0 and row < 0:
            if not measure_residuals(work) <= min(1e-12 * (1 << 2 * repairs), TOLERANCE):
                is_placed = False
            elif is_priced:
                return _verdict(work) if is_repriced or repairs else OPTIMAL
            else:
                must_price = True
            repairs += 1
            if repairs > _REPAIRS:
                return FAILED
            continue
        if row >= 0:
            p = work.size[ACTIVE]
            if p >= form.capacity:
                return FAILED
            admit(work, row, row < form.equalities or form.rows <= row < form.rows + links)
        j = work.basic[p]
        below, above = work.lower[j] - work.x[j], work.x[j] - work.upper[j]
        sign = 1.0 if below > above else -1.0
        find_rates(form, work, p, sign)
        entering = long_step(work, max(below, above), tolerance / 2)
        if entering >= 0:
            # A long move leaves rounding behind.
            is_placed, is_priced = exchange(form, work, p, entering, sign) < 1e3, False
            work.size[PIVOTS] += 1
            continue
        is_proven = _proves_infeasible(work)
        if row >= 0:
            dismiss(form, work, p, p)
        if is_proven:
            return INFEASIBLE
        if tolerance == _ROUNDING:
            return DOUBTFUL if _verdict(work) == OPTIMAL else FAILED
        tolerance = _ROUNDING
    return FAILED


def _price(form: Form, work: Work) -> int:
    """Recompute the reduced costs, and move each column that they put on the wrong bound.

    Returns how many moved, or -1 if the inverse is too poor to give the duals.
    """
    n, k, pitch, reduced = work.size[COLUMNS], work.size[ACTIVE], work.pitch, work.reduced
    size = 0.0
    for attempt in range(5):
        for j in range(n):
            reduced[j] = work.cost[j]
        size = error = 0.0
        for i in range(k):
            row, dual = work.active[i], reduced[n + i]
            size += abs(dual)
            for e in range(work.start[row], work.stop[row]):
                reduced[work.column[e]] -= dual * work.entry[e]
        for p in range(k):
            error += abs(reduced[work.basic[p]])
        if error <= (1e-13 + 1e-15 * size) * (1 << 2 * attempt):
            break
        if attempt == 4:
            return -1
        for p in range(k):
            miss = reduced[work.basic[p]]
            for i in range(k):
                reduced[n + i] += miss * work.inverse[p * pitch + i]
    allowed, moved = _DUAL_TOLERANCE + 1e-15 * size, 0
    for u in range(form.unbounded):
        j = form.unbounded_column[u]
        if work.side[j] != 0 and work.x[j] == 0:
            work.side[j] = -1.0 if reduced[j] > 0 else 1.0  # either sign is wrong
    for j in range(n + k):
        moved += reduced[j] * work.side[j] < -allowed
    for j in range(n + k if moved else 0):
        if reduced[j] * work.side[j] < -allowed:
            rest(work, j)
    return moved


def _proves_infeasible(work: Work) -> bool:
    """Whether the rates, a combination of the active rows, are out of reach within the bounds."""
    n, k, shortfall = work.size[COLUMNS], work.size[ACTIVE], 0.0
    for i in range(k):
        shortfall += work.rate[n + i] * work.constant[work.active[i]]
    for j in range(n + k):
        rate = work.rate[j]
        bound = work.upper[j] if rate > 0 else work.lower[j]
        if abs(bound) < INFINITY:
            shortfall -= rate * bound + abs(rate) * (_CLEARLY + 1e-12 * abs(bound))
        elif abs(rate) > 1e-13:
            return False
    return shortfall > 0


def _verdict(work: Work) -> int:
    """A column that still waits far out may have no limit, which is for another solver to say."""
    far = 0
    for j in range(work.size[COLUMNS] + work.size[ACTIVE]):
        far += is_far(work, j)
    return FAILED if far else OPTIMAL
