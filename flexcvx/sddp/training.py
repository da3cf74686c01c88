"""The training loop: when to sample, when to bound from above, and when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from flexcvx.compiler import Problem
from flexcvx.engines import is_batched
from flexcvx.engines.stage_solver import FINE
from flexcvx.errors import InputError, SolveError
from flexcvx.risk import RiskMeasure, is_neutral
from flexcvx.sddp.inner_bound import MAX_STATES, InnerBound
from flexcvx.sddp.lower import LowerModel, Pools
from flexcvx.sddp.sampled_bound import SampledBound
from flexcvx.sddp.tree_bound import TreeBound
from flexcvx.sddp.watch import Stopped, Watch

BOUND_KINDS = ("auto", "exact", "deterministic", "statistical", "none")
_TREE_NODES = {True: 100_000, False: 6_000}  # by whether the stages are batched
_NEGLIGIBLE = 1e-8  # of a typical cost: a gap this small is closed, even around zero
_STALL_PATHS = 200


class Progress(NamedTuple):
    """Where training stands. `upper_bound` is None while there is none."""

    iteration: int
    seconds: float
    lower_bound: float
    upper_bound: float | None
    upper_bound_kind: str

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size."""
        if self.upper_bound is None:
            return None
        size = max(abs(self.lower_bound), abs(self.upper_bound))
        return (self.upper_bound - self.lower_bound) / size if size else 0.0


@dataclass
class Training:
    """All that training has learnt. Bounds are in the user's units."""

    pools: Pools
    history: list[Progress] = field(default_factory=list)
    status: str = "untrained"
    density: int = 4
    interval: tuple[float, float] | None = None


class Bound(Protocol):
    kind: str
    work: float  # the solves that one estimate takes
    patience: int  # how many estimates may pass without progress
    rest: float  # the sampling to do between two estimates, as a share of one's work

    def estimate(self, rng: np.random.Generator) -> float: ...
    def steer(self) -> None: ...


Sampler = Callable[[LowerModel, int, np.random.Generator], None]


def _choose_bound(model: LowerModel, kind: str) -> Bound | None:
    problem, neutral = model.problem, all(map(is_neutral, model.risks))
    nodes, batched = problem.graph.tree_size, all(map(is_batched, problem.programs))
    if kind == "statistical" and not neutral:
        raise InputError(
            "upper_bound: a sampled mean bounds only the expectation; choose 'auto' here"
        )
    if kind == "exact" and nodes > 50 * _TREE_NODES[batched]:
        raise InputError(f"upper_bound: {nodes:.3g} nodes are too many for 'exact'; choose 'auto'")
    if kind == "exact" or (kind == "auto" and nodes <= _TREE_NODES[batched]):
        return TreeBound(model)
    few_states = max(program.incoming for program in problem.programs) <= MAX_STATES
    if kind == "deterministic" or (kind == "auto" and few_states):
        return InnerBound(model)
    return SampledBound(model) if neutral and kind != "none" else None


class Trainer:
    """One run of training, which adds to `training` as it goes.

    It schedules by counting solves, so the same seed gives the same result. Only a time limit
    brings the clock into it.
    """

    def __init__(
        self,
        problem: Problem,
        risks: Sequence[RiskMeasure],
        training: Training,
        watch: Watch,
        *,
        gap: float,
        upper_bound: str,
        seed: int,
        sampler: Sampler,
    ) -> None:
        self._training, self._watch, self._gap, self._sampler = training, watch, gap, sampler
        wanted = 2 ** math.ceil(math.log2(max(gap, 1e-12)) / -2)  # tangents err by a tenth of it
        density = max(training.density, min(FINE, wanted))
        self._model = LowerModel(problem, risks, training.pools, density, watch.tick)
        self._bound = _choose_bound(self._model, upper_bound)
        self._rng = np.random.default_rng([seed, len(training.history)])
        self._batched = all(map(is_batched, problem.programs))
        self._scale, self._done = problem.cost_scale, 0
        self._lower, self._upper, self._kind = -np.inf, np.inf, "none"
        if training.history:
            *_, upper, kind = training.history[-1]
            if upper is not None and kind != "statistical":
                self._upper, self._kind = upper / self._scale, kind
        self._earlier_seconds = training.history[-1].seconds if training.history else 0.0
        self._iteration = training.history[-1].iteration if training.history else 0
        self._lowers: list[tuple[int, float]] = []  # paths so far, and the bound then
        self._gaps: list[float] = []
        self._resting_until = 0.0
        self._began = watch.seconds

    def run(self, iterations: int | None, report: Callable[[Progress], None]) -> None:
        training = self._training
        training.status = "training"
        try:
            while training.status == "training":
                self._sample()
                self._watch.armed = True
                report(self._note())
                last = self._done == iterations
                if self._bound and (last or self._bound_is_due(self._bound)):
                    self._estimate(self._bound, steer=not last)
                    report(self._note())
                training.status = self._verdict() or ("iteration_limit" if last else "training")
        except Stopped as stop:
            training.status = stop.args[0]
        self._watch.armed = False
        model = self._model
        cold = LowerModel(
            model.problem, model.risks, model.pools, model.density, batched=False
        ).bound()
        # Cuts added since the last bound can raise it; a hot start's error must not.
        self._lower = min(cold, model.bound())
        report(self._note())

    def _paths(self) -> int:
        if not self._batched:
            return 1
        layers = self._model.problem.graph.layers
        outcomes = max(
            min(len(layer.values), 3 * layer.transition.nnz // layer.transition.shape[0])
            for layer in layers
        )
        return int(np.clip(4 + 4 * self._iteration, 1, max(8, min(64, 800 // outcomes))))

    def _sample(self) -> None:
        paths = self._paths()
        self._outdate()
        self._sampler(self._model, paths, self._rng)
        self._done, self._iteration = self._done + 1, self._iteration + 1
        self._lower = max(self._lower, self._model.bound())
        self._lowers.append((paths + (self._lowers[-1][0] if self._lowers else 0), self._lower))

    def _outdate(self) -> None:
        """The policy is about to change, so its exact value will bound only the optimum."""
        self._kind = "deterministic" if self._kind == "exact" else self._kind

    def _risen(self, paths: int) -> float:
        """The lower bound's rise over at least the last `paths` paths, relative to its size."""
        now = self._lowers[-1][0]
        before = next((b for at, b in reversed(self._lowers) if at <= now - paths), -np.inf)
        return (self._lower - before) / (abs(self._lower) + _NEGLIGIBLE)

    def _bound_is_due(self, bound: Bound) -> bool:
        watch = self._watch
        if self._closed():
            return bound.kind == "exact"
        if watch.solves < self._resting_until:
            return self._time_is_short(bound) and not self._gaps
        settled = self._risen(5) <= max(self._gap, 2e-5) / 2
        cheap = bound.kind == "exact" and bound.work * 4 <= watch.solves
        return settled or cheap or self._time_is_short(bound)

    def _time_is_short(self, bound: Bound) -> bool:
        watch = self._watch
        needed = 1.6 * bound.work * (watch.seconds - self._began) / max(1, watch.solves)
        return watch.time_limit - watch.seconds < min(needed, watch.time_limit / 2)

    def _estimate(self, bound: Bound, *, steer: bool) -> None:
        before = self._watch.solves
        value = bound.estimate(self._rng)
        self._lower = max(self._lower, self._model.bound())
        # The least of several confidence bounds would be biased, and an exact value is the current
        # policy's, so of those only the latest counts.
        if np.isfinite(value) and (bound.kind != "deterministic" or value <= self._upper):
            self._upper, self._kind = value, bound.kind
            self._training.interval = None
            if isinstance(bound, SampledBound):
                low, high = bound.interval
                self._training.interval = (float(low * self._scale), float(high * self._scale))
        self._gaps.append(self._upper - self._lower)
        if steer and not self._verdict():
            self._outdate()
            bound.steer()
        self._resting_until = self._watch.solves + bound.rest * (self._watch.solves - before)

    def _closed(self) -> bool:
        size = max(abs(self._lower), abs(self._upper))
        return bool(
            np.isfinite(size) and self._upper - self._lower <= self._gap * size + _NEGLIGIBLE
        )

    def _verdict(self) -> str | None:
        if self._closed() and self._kind != "statistical":
            return "converged"
        if self._closed():
            return "statistical_gap"
        if (
            self._risen(_STALL_PATHS if self._batched else _STALL_PATHS // 5)
            > self._gap / 10 + 1e-9
        ):
            return None
        if self._bound:
            patience = self._bound.patience
            if len(self._gaps) <= patience or self._gaps[-1] < 0.9 * self._gaps[-1 - patience]:
                return None
        return "stalled"

    def _note(self) -> Progress:
        """Record the current bounds, in place of any earlier record of this iteration."""
        lower, upper = self._lower, self._upper
        if lower > upper and self._kind == "statistical":
            self._upper = upper = np.inf  # the sample was unlucky, or is out of date
            self._kind, self._training.interval = "none", None
        if lower > upper + 1e-5 * (1 + abs(upper)):
            raise SolveError(
                f"the bounds crossed ({lower * self._scale:.8g} above {upper * self._scale:.8g}), "
                "so neither can be trusted; look for data that spans many orders of magnitude, "
                "or for a risk measure whose weights are not its worst case"
            )
        lower, upper = sorted((lower, upper))
        progress = Progress(
            self._iteration,
            self._earlier_seconds + self._watch.seconds,
            float(lower * self._scale),
            float(upper * self._scale) if np.isfinite(upper) else None,
            self._kind,
        )
        history = self._training.history
        if len(history) > 1 and history[-2].iteration == self._iteration:
            history.pop()
        history.append(progress)
        self._training.density = self._model.density
        return progress
