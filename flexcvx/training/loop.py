"""The training loop."""

from collections.abc import Callable

import numpy as np

from flexcvx import notices
from flexcvx.certificate import TOLERANCE, least_cost
from flexcvx.deciding.paths import sample_visits
from flexcvx.scaling import Rejected, certify
from flexcvx.scaling.search import RESOLUTION
from flexcvx.training.bounds import NO_ESTIMATE, Estimate, Method
from flexcvx.training.deadline import Deadline, Interrupted, OutOfTime
from flexcvx.training.options import Options
from flexcvx.training.record import Progress, Record
from flexcvx.training.schedule import BoundSchedule
from flexcvx.training.stopping import StoppingRule
from flexcvx.training.tuning import TUNING


class Trainer:
    """One run of a method, which adds to `record` as it goes. It raises `Rejected` if the
    certificate fails."""

    def __init__(
        self,
        method: Method,
        record: Record,
        options: Options,
        deadline: Deadline,
        report: Callable[[Progress], None],
        *,
        is_warm: bool = False,
    ) -> None:
        self._method, self._record, self._deadline, self._report = method, record, deadline, report
        self._problem, self._unit = method.futures.problem, method.futures.problem.cost_unit
        self._schedule = BoundSchedule(
            method, deadline, options.upper_bound, frugal=options.gap is None
        )
        exact = self._schedule.bound and self._schedule.bound.kind == "exact"
        default = TUNING.default_gap.of(bool(method.is_batched or exact))
        gap = default if options.gap is None else options.gap
        self._stopping = StoppingRule(gap, method.stall_paths, is_warm=is_warm)
        method.aim_at(gap)
        last = record.latest
        self._first = 1 + last.iteration
        self._iteration = last.iteration
        self._earlier_seconds = last.seconds
        self._final = np.inf if options.iterations is None else last.iteration + options.iterations
        if last.upper_bound is not None and last.upper_bound_kind != "statistical":
            self._stopping.upper = Estimate(last.upper_bound / self._unit, last.upper_bound_kind)
        self._rng = np.random.default_rng([options.seed, last.iteration])

    def run(self) -> None:
        record, stopping = self._record, self._stopping
        record.status, record.interval = "training", None
        try:
            status = self._learn()
            if status != "interrupted":
                self._note_estimate(self._schedule.last_estimate(stopping, self._rng))
        except Interrupted:
            status = "interrupted"
        finally:
            record.status = "interrupted"  # if an error is on its way, the policy is still whole
        stopping.lower = self._method.lower_bound(cold=True)
        try:
            self._audit(final=status == "stalled" and not stopping.is_closed)
        except Rejected as rejection:
            if status not in ("time_limit", "interrupted"):
                raise
            status = self._withdraw_bounds(rejection)  # there is no time to start afresh
        least = least_cost(self._problem.original) / self._unit
        if not stopping.is_closed and TOLERANCE * max(abs(stopping.lower), least) < RESOLUTION:
            stopping.lower -= (
                RESOLUTION  # the costs at stake were a poor policy's, not the optimum's
            )
        if stopping.is_closed:
            status = "statistical_gap" if stopping.upper.kind == "statistical" else "converged"
        progress = self._note()
        record.status = "stalled" if status == "closed" else status
        self._report(progress)

    def _withdraw_bounds(self, rejection: Rejected) -> str:
        self._stopping.lower, self._stopping.upper = -np.inf, NO_ESTIMATE
        self._record.history.clear()
        notices.warn(
            f"the policy failed the certificate, so it has no bounds: {rejection}. Train it again, "
            "which rescales the model"
        )
        return "uncertified"

    def _learn(self) -> str:
        """Iterate until there is a reason to stop, and say which."""
        stopping, schedule, deadline = self._stopping, self._schedule, self._deadline
        audit_at = self._first
        while True:
            try:
                if self._iteration < self._first:  # the first iteration always finishes
                    self._iterate()
                else:
                    with deadline.until(deadline.limit - schedule.reserve()):
                        self._iterate()
            except OutOfTime:
                return "time_limit"
            if self._iteration == audit_at:
                self._audit(final=stopping.has_stalled)
                audit_at += TUNING.audit_growth * (1 + audit_at - self._first)
            self._report(self._note())
            is_last = self._iteration == self._final
            if schedule.bound and (is_last or schedule.is_due(stopping)):
                self._note_estimate(schedule.estimate(self._rng))
                self._report(self._note())
                if schedule.bound and not is_last and not self._reason_to_stop():
                    stopping.note_change()
                    schedule.bound.steer()
            if reason := self._reason_to_stop():
                return reason

    def _reason_to_stop(self) -> str | None:
        if self._stopping.is_closed:
            return "closed"
        if self._stopping.has_stalled and not self._schedule.has_more(self._stopping):
            return "stalled"
        return "iteration_limit" if self._iteration == self._final else None

    def _iterate(self) -> None:
        method = self._method
        self._stopping.note_change()
        paths = method.iterate(self._rng)
        self._iteration += 1
        self._stopping.note_iteration(paths, method.lower_bound(), method.committed_cost())

    def _note_estimate(self, estimate: Estimate) -> None:
        self._stopping.note_estimate(estimate, self._method.lower_bound())

    def _audit(self, *, final: bool) -> None:
        few = not (self._method.is_batched or final)
        lower = self._stopping.lower if np.isfinite(self._stopping.lower) else 0.0
        visits = sample_visits(self._method.futures.rule(), 2 if few else TUNING.audit_paths)
        certify(self._problem, visits, lower * self._unit, final=final)

    def _note(self) -> Progress:
        """Record the current bounds, in the user's units."""
        stopping, unit = self._stopping, self._unit
        lower, upper = stopping.lower, stopping.upper.value
        if lower > upper + 1e-5 * (1 + abs(upper)):
            if stopping.upper.kind != "statistical":
                raise Rejected(
                    f"the bounds crossed ({lower * unit:.8g} above {upper * unit:.8g}), as they "
                    "also do if a risk measure's weights are not its worst case"
                )
            stopping.upper, upper = NO_ESTIMATE, np.inf  # the sample was unlucky
        lower, upper = sorted((lower, upper))  # they may cross by rounding
        if upper - lower <= RESOLUTION and upper - lower > stopping.gap * abs(upper):
            lower = upper  # or differ by it, which around 0 would read as a wide gap
        interval = stopping.upper.interval
        self._record.interval = interval and (interval[0] * unit, interval[1] * unit)
        return self._record.add(
            Progress(
                self._iteration,
                self._earlier_seconds + self._deadline.seconds,
                float(lower * unit),
                float(upper * unit) if np.isfinite(upper) else None,
                stopping.upper.kind,
            )
        )
