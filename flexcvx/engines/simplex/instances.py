"""The kernel: loading instance after instance into a hot basis, and reading off the answers."""

from flexcvx.engines.simplex.basis import INFINITY, clear, rest
from flexcvx.engines.simplex.pivoting import optimise
from flexcvx.engines.simplex.records import (
    ACTIVE,
    COLUMNS,
    CUTS,
    DOUBTFUL,
    ENTRY,
    FAILED,
    INFEASIBLE,
    OFFERED,
    OPTIMAL,
    PIVOTS,
    PRICE,
    SPARE,
    TOLERANCE,
    UPPER,
    Batch,
    Form,
    Work,
)
from flexcvx.engines.simplex.violations import place_plane
from flexcvx.kernels import Indices, take_ticket

NUDGE = 1e-10  # costs this small break ties towards doing less, and keep pivots from cycling


def solve_runs(form: Form, work: Work, batch: Batch, next_run: Indices, last: int) -> None:
    """Solve runs until `next_run`, which other threads draw on too, has come to `last`."""
    _load_stage(form, work)
    future = -1
    for _ in range(last):
        run, is_hot, priced_at = take_ticket(next_run), False, -1
        if run >= last:
            break
        for at in range(run * batch.run, min((run + 1) * batch.run, batch.instances)):
            if batch.future[at] != future:
                future, is_hot = batch.future[at], False
                clear(work)
                _load_future(form, work, batch, future)
            changed = _load_outcome(form, work, batch, at)
            is_repriced, is_hot = changed >> PRICE & 1 == 1, is_hot and not changed >> ENTRY
            while True:
                has_room = _resume(form, work) if is_hot else _restart(form, work)
                for j in range(form.incoming):
                    work.x[j] = batch.states[batch.state_row[at] * form.incoming + j]
                    work.lower[j] = work.upper[j] = work.x[j]
                status = DOUBTFUL
                if has_room:
                    status = optimise(form, work, batch, is_repriced or not is_hot)
                if status <= INFEASIBLE or not is_hot:
                    break
                is_hot = False
            if status == OPTIMAL:
                if is_repriced or not is_hot or priced_at != work.size[PIVOTS]:
                    _find_duals(work)
                    priced_at = work.size[PIVOTS]
                status = _report(form, work, batch, at)
            batch.status[batch.answer_row[at]], is_hot = status, status == OPTIMAL
    clear(work)


def _load_stage(form: Form, work: Work) -> None:
    for j in range(form.columns):
        work.lower[j], work.upper[j], work.price[j] = form.lower[j], form.upper[j], form.price[j]
        work.cost[j] = form.price[j] + form.nudge[j] * (1 + abs(form.price[j]))
    for row in range(form.rows):
        work.start[row], work.stop[row] = form.start[row], form.start[row + 1]
        work.constant[row] = form.constant[row]
    for e in range(form.start[form.rows]):
        work.column[e], work.entry[e] = form.column[e], form.entry[e]
    for slot in range(form.capacity + 1):
        work.start[form.rows + form.onwards + 1 + slot] = form.start[form.rows] + slot * form.width


def _load_future(form: Form, work: Work, batch: Batch, future: int) -> None:
    """Cuts wait outside the basis. A hull's points become columns, which its rows add up."""
    first, width = batch.future_start[future], form.onwards + 1
    count = batch.future_start[future + 1] - first
    points = count * batch.is_hull
    work.size[COLUMNS], work.size[CUTS] = form.columns + points, count - points
    for c in range(count - points):
        for s in range(width):
            work.cuts[s * count + c] = batch.future_rows[(first + c) * width + s]
    for c in range(points):
        j = form.columns + c
        work.lower[j], work.upper[j], work.price[j] = 0.0, INFINITY, 0.0
        work.cost[j] = NUDGE * (1 + c * c * 0.6180339887 % 1)
    to = form.start[form.rows] + (form.capacity + 1) * form.width
    for link in range(width * batch.is_hull):
        # The cost and the weights' sum come first, which makes the cheapest point the start.
        row, s = form.rows + link, (link + width - 2) % width
        work.start[row], work.constant[row] = to, 0.0 if s < form.onwards else 1.0
        if s < form.onwards:
            work.column[to], work.entry[to] = form.onward[s], 1.0
            to += 1
        for c in range(points):
            work.column[to] = form.columns + c
            work.entry[to] = -batch.future_rows[(first + c) * width + s]
            to += 1
        work.stop[row] = to


def _load_outcome(form: Form, work: Work, batch: Batch, at: int) -> int:
    """Returns a bit for each kind of number that has changed."""
    changed, first = 0, batch.feature_row[at] * batch.width
    for m in range(form.moving):
        value, kind, j = form.moving_base[m], form.moving_kind[m], form.moving_index[m]
        for e in range(form.moving_start[m], form.moving_start[m + 1]):
            value += form.slope[e] * batch.features[first + form.feature[e]]
        if value != work.data[kind * work.stride + j]:
            work.data[kind * work.stride + j] = value
            changed |= 1 << kind
            if kind == PRICE:
                work.cost[j] = value + form.nudge[j] * (1 + abs(value))
    return changed


def _restart(form: Form, work: Work) -> bool:
    """Start from no active row, and say whether the bounds leave any room."""
    clear(work)
    for slot in range(form.capacity + 1):
        work.spare[slot] = form.rows + form.onwards + 1 + slot
    work.size[SPARE], work.size[OFFERED], has_room = form.capacity + 1, 0, True
    for j in range(work.size[COLUMNS]):
        work.is_basic[j], work.reduced[j] = 0, work.cost[j]
        has_room &= work.lower[j] <= work.upper[j] + TOLERANCE
        rest(work, j)
    return has_room


def _resume(form: Form, work: Work) -> bool:
    """Carry the basis over to new bounds and constants, and say whether they leave any room."""
    has_room = True
    for m in range(form.moving):
        if form.moving_kind[m] <= UPPER:
            j = form.moving_index[m]
            low, high, side = work.lower[j], work.upper[j], work.side[j]
            has_room &= low <= high + TOLERANCE
            if side != 0 and low < high:
                work.x[j] = low if side > 0 else high
            elif not work.is_basic[j]:
                rest(work, j)
    for i in range(work.size[ACTIVE] if form.curves else 0):
        row = work.active[i]
        if row > form.rows + form.onwards and work.curve[row] >= 0:
            place_plane(form, work, row)
    return has_room


def _find_duals(work: Work) -> None:
    """Take the nudges back out of the duals."""
    n, k = work.size[COLUMNS], work.size[ACTIVE]
    for i in range(k):
        work.dual[i] = work.reduced[n + i]
    for p in range(k):
        j = work.basic[p]
        nudge = work.cost[j] - work.price[j] - work.reduced[j]
        for i in range(k):
            work.dual[i] -= nudge * work.inverse[p * work.pitch + i]


def _report(form: Form, work: Work, batch: Batch, at: int) -> int:
    k, answer, value = work.size[ACTIVE], batch.answer_row[at], work.constant[form.rows - 1]
    for j in range(form.columns):
        value += work.price[j] * work.x[j]
    for i in range(k):
        value -= work.dual[i] * work.residual[i]
    if not abs(value) < INFINITY:
        return FAILED
    batch.value[answer] = value
    for j in range(form.incoming):
        slope = work.price[j]
        for i in range(k):
            slope -= work.dual[i] * work.table[j * work.pitch + i]
        batch.slopes[answer * form.incoming + j] = slope
    for p in range(k * batch.is_hull):
        j = work.basic[p]
        if j >= form.columns and work.x[j] > 0:
            batch.used[batch.future_start[batch.future[at]] + j - form.columns] = 1
    if batch.decisions:
        for j in range(batch.decisions):
            x = work.lower[j] if work.x[j] < work.lower[j] + 1e-11 else work.x[j]
            x = work.upper[j] if x > work.upper[j] - 1e-11 else x
            batch.columns[answer * batch.decisions + j] = x
        batch.future_cost[answer] = work.x[form.columns - 1]
        for c in range(form.couplings):
            for i in range(k):
                if work.active[i] == form.coupling[c]:
                    batch.duals[answer * form.couplings + c] = work.dual[i]
    return OPTIMAL
