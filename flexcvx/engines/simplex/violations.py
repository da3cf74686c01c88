"""Finding what the current point violates: a bound, a row, a cut or a curve."""

from flexcvx.engines.simplex.basis import activity, sortable
from flexcvx.engines.simplex.planes import to_exponential, to_penalty, to_power, to_second_order
from flexcvx.engines.simplex.records import (
    ACTIVE,
    COLUMNS,
    CUTS,
    EXPONENTIAL,
    OFFERED,
    PENALTY,
    SECOND_ORDER,
    SPARE,
    Batch,
    Form,
    Work,
)

_LOW_BITS = 2**24 - 1  # no future has more cuts


def violated_bound(work: Work, tolerance: float) -> int:
    """The basic column that is farthest out along the steepest dual edge, or -1."""
    k, found, best = work.size[ACTIVE], -1, 0.0
    for p in range(k):
        j = work.basic[p]
        miss = max(work.lower[j] - work.x[j], work.x[j] - work.upper[j])
        if miss > tolerance:
            length = 0.0
            for i in range(k):
                length += work.inverse[p * work.pitch + i] ** 2
            if found < 0 or miss * miss > best * length:
                found, best = p, miss * miss / length
    return found


def next_equality(form: Form, work: Work, links: int, tolerance: float) -> int:
    """After a cold start, each violated equality in turn, which saves searching; then -1."""
    while work.size[OFFERED] < links + form.equalities:
        turn = work.size[OFFERED]
        work.size[OFFERED] += 1
        row = form.rows + turn if turn < links else turn - links
        if abs(activity(work, row)) > tolerance:
            return row
    return -1


def violated_row(form: Form, work: Work, links: int, tolerance: float) -> int:
    """The most violated linear row of the stage or of a hull, or -1."""
    found, worst = -1, tolerance
    for turn in range(form.linear + links):
        row = turn if turn < form.linear else form.rows + turn - form.linear
        if not work.is_active[row]:
            level = activity(work, row)
            miss = -level if form.equalities <= row < form.linear else abs(level)
            if miss > worst:
                found, worst = row, miss
    return found


def violated_cut(form: Form, work: Work, tolerance: float) -> int:
    """A spare row, filled with the most violated cut, or -1."""
    count, cuts, shortfall, last = work.size[CUTS], work.cuts, work.shortfall, form.onwards - 1
    future = work.x[form.onward[last]]
    for c in range(count):
        shortfall[c] = -cuts[(last + 1) * count + c] - future * cuts[last * count + c]
    for s in range(0, last, 2):
        other = min(s + 1, last - 1)
        x, y = work.x[form.onward[s]], work.x[form.onward[other]] if other > s else 0.0
        for c in range(count):
            shortfall[c] -= x * cuts[s * count + c] + y * cuts[other * count + c]
    top = 0
    for c in range(count):
        top = max(top, sortable(shortfall[c], c, _LOW_BITS))
    cut = top & _LOW_BITS
    if count == 0 or not shortfall[cut] > tolerance + 1e-14 * abs(future):
        return -1
    row = _spare_row(work)
    first = work.start[row]
    for s in range(form.onwards):
        work.column[first + s], work.entry[first + s] = form.onward[s], cuts[s * count + cut]
    work.stop[row], work.curve[row] = first + form.onwards, -1
    work.constant[row] = cuts[form.onwards * count + cut]
    return row


def violated_curve(form: Form, work: Work, batch: Batch, tolerance: float) -> int:
    """A spare row, filled with the plane that cuts deepest, or -1."""
    found, worst, plane, row = -1, 0.0, work.plane, work.spare[work.size[SPARE] - 1]
    for curve in range(form.curves):
        work.pull[curve] = 0.0
    for i in range(work.size[ACTIVE] if form.curves and batch.looseness else 0):
        own = work.active[i]
        if own > form.rows + form.onwards and work.curve[own] >= 0:
            work.pull[work.curve[own]] += work.reduced[work.size[COLUMNS] + i]
    for curve in range(form.curves):
        own, kind = form.linear + 3 * curve, form.curve_kind[curve]
        x, y, z = activity(work, own), activity(work, own + 1), activity(work, own + 2)
        if kind == PENALTY:
            to_penalty(plane, x, y, form.exponent[curve], batch.density)
        elif kind == SECOND_ORDER:
            to_second_order(plane, y, z)
        elif kind == EXPONENTIAL:
            to_exponential(plane, x, y, z)
        else:
            to_power(plane, x, y, z, form.exponent[curve])
        miss = -(plane[0] * x + plane[1] * y + plane[2] * z)
        pull = work.pull[curve]  # about what a unit of violation saves
        allowed = max(tolerance, batch.looseness / max(pull, 1.0) if pull > 0 else 0.0)
        if miss > max(worst, allowed + 1e-14 * (abs(plane[0] * x) + abs(plane[1] * y))):
            found, worst = curve, miss
            for part in range(3):
                work.normal[3 * row + part] = plane[part]
    if found < 0:
        return -1
    to = work.start[_spare_row(work)]
    for part in range(3):
        own, weight = form.linear + 3 * found + part, work.normal[3 * row + part]
        for e in range(work.start[own], work.stop[own]):
            work.column[to], work.entry[to] = work.column[e], weight * work.entry[e]
            to += 1
    work.stop[row], work.curve[row] = to, found
    place_plane(form, work, row)
    return row


def place_plane(form: Form, work: Work, row: int) -> None:
    """Give a plane the constant that follows from its curve's."""
    own, total = form.linear + 3 * work.curve[row], 0.0
    for part in range(3):
        total += work.normal[3 * row + part] * work.constant[own + part]
    work.constant[row] = total


def _spare_row(work: Work) -> int:
    work.size[SPARE] -= 1
    return work.spare[work.size[SPARE]]
