"""Which upper bound to use, when to estimate it, and how much time to keep for that."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from flexcvx.errors import InputError
from flexcvx.risk import is_neutral
from flexcvx.training.bounds import NO_ESTIMATE, Bound, Estimate, Method
from flexcvx.training.deadline import Deadline, OutOfTime
from flexcvx.training.sampled_bound import SampledBound, mean_cycles
from flexcvx.training.stopping import StoppingRule
from flexcvx.training.tree_bound import TreeBound
from flexcvx.training.tuning import TUNING


class BoundSchedule:
    """Goes by counts of solves. Only a time limit brings the clock into it."""

    def __init__(self, method: Method, deadline: Deadline, kind: str, *, frugal: bool) -> None:
        self._method, self._deadline = method, deadline
        neutral = all(map(is_neutral, method.futures.risks))
        if kind == "statistical" and not neutral:
            raise InputError(
                "upper_bound: a sampled mean bounds only the expectation; choose 'auto' here"
            )
        problem = method.futures.problem
        is_short = mean_cycles(problem) * len(problem.programs) <= TUNING.longest_sample
        self._may_sample = neutral and (kind == "statistical" or (kind == "auto" and is_short))
        self.bound = self._choose(kind)
        self._allowed = self.bound.affordable if self.bound and frugal else np.inf
        self._resting_until, self._longest = 0.0, 0.0

    def _choose(self, kind: str) -> Bound | None:
        method = self._method
        nodes = method.futures.problem.graph.tree_size
        limit = TUNING.tree_nodes.of(method.is_batched)
        if kind == "exact" and method.futures.problem.graph.is_cyclic:
            raise InputError("upper_bound: a cyclic model has no 'exact' one; choose 'auto'")
        if kind == "exact" and nodes > 50 * limit:
            raise InputError(
                f"upper_bound: {nodes:.3g} nodes are too many for 'exact'; choose 'auto'"
            )
        if kind == "exact" or (kind == "auto" and nodes <= limit):
            return TreeBound(method, self._deadline.tick)
        return method.proof(kind) or (self._sampled(np.inf) if self._may_sample else None)

    def _sampled(self, seconds: float) -> Bound:
        """A sample of the usual size, or as large as takes `seconds`."""
        solves = min(self._method.sample_solves, seconds / self._seconds(1))
        return SampledBound(self._method.futures, self._deadline.tick, solves)

    def _seconds(self, solves: float) -> float:
        return TUNING.margin * solves * self._deadline.seconds_per_solve

    def has_more(self, stopping: StoppingRule) -> bool:
        """Whether further estimates may yet close the gap."""
        if not self.bound or stopping.estimates >= self._allowed:
            return False
        return stopping.is_closing_in(self.bound.patience)

    def is_due(self, stopping: StoppingRule) -> bool:
        bound, deadline = self.bound, self._deadline
        if not bound or stopping.estimates >= self._allowed:
            return False
        if stopping.is_closed:
            return bound.kind == "exact"  # the policy has changed since
        # Under a time limit, a bound that builds up over many estimates must start in time.
        late = bound.kind == "deterministic" and deadline.seconds > deadline.limit / 2
        if self._allowed < np.inf:
            ripe = stopping.has_stalled
        else:
            settled = (stopping.has_settled(for_long=long) for long in (False, True))
            ripe = bound.is_promising(deadline.solves, *settled)
        return deadline.solves >= self._resting_until and (ripe or late)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """A scheduled estimate. A bound that proves too slow for the time limit is given up."""
        bound, deadline = self.bound, self._deadline
        assert bound
        solves, began = deadline.solves, deadline.seconds
        granted = max(TUNING.trial_share * deadline.limit, 4 * self._longest)
        end = deadline.limit - self.reserve()
        try:
            if self._seconds(bound.work) > 2 * granted:
                raise OutOfTime
            with deadline.until(min(began + granted, end)):
                found = bound.estimate(rng)
        except OutOfTime:
            self.bound = None if deadline.seconds < end else bound
            return NO_ESTIMATE
        self._longest = max(self._longest, deadline.seconds - began)
        self._resting_until = deadline.solves + bound.rest * (deadline.solves - solves)
        return found

    def _closing(self) -> Bound | None:
        """What a last estimate before the time limit should be."""
        seconds, bound = TUNING.closing_share * self._deadline.limit, self.bound
        if bound and bound.kind == "exact" and self._seconds(bound.work) <= seconds:
            return bound
        return self._sampled(seconds) if self._may_sample else None

    def reserve(self) -> float:
        """The seconds to keep for a last estimate."""
        closing = self._closing() if np.isfinite(self._deadline.limit) else None
        seconds = self._seconds(closing.work) if closing else 0.0
        return seconds if seconds <= 1.01 * TUNING.closing_share * self._deadline.limit else 0.0

    def _building_up_to(self, closing: Bound) -> Iterator[Bound]:
        """Ever larger samples, each sized by the pace of the one before.

        A sample's solves can cost ten times training's, so only a sample tells what will fit.
        """
        deadline = self._deadline
        if closing.kind != "statistical" or not np.isfinite(deadline.limit):
            yield closing
            return
        sample, done = SampledBound(self._method.futures, deadline.tick, 0), 0.0
        while sample.work > 1.5 * done:
            began, done = deadline.seconds, sample.work
            yield sample
            fits = done * deadline.seconds_left / (1.2 * (deadline.seconds - began) + 1e-9)
            sample = SampledBound(self._method.futures, deadline.tick, min(fits, closing.work))

    def last_estimate(self, stopping: StoppingRule, rng: np.random.Generator) -> Estimate:
        """The policy's value as training ends, if that says more than the bound at hand."""
        upper, closing = stopping.upper, self._closing()
        known = stopping.knows_policy or stopping.is_closed
        if known or not closing or (np.isfinite(self._deadline.limit) and not self.reserve()):
            return NO_ESTIMATE
        found, end = NO_ESTIMATE, (1 + TUNING.closing_share / 2) * self._deadline.limit
        # A sample that is cut short is worth nothing, so it may overrun a little.
        with suppress(OutOfTime), self._deadline.until(end):
            for bound in self._building_up_to(closing):
                found = bound.estimate(rng)
        # A proof is worth more than a sample, unless it leaves over twice the gap.
        is_looser = 2 * (found.value - stopping.lower) > upper.value - stopping.lower
        keeps_proof = upper.kind == "deterministic" and found.kind == "statistical" and is_looser
        return NO_ESTIMATE if keeps_proof else found
