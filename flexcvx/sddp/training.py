"""The training loop."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from flexcvx.compiler import Problem
from flexcvx.engines import FINE, all_batched
from flexcvx.errors import SolveError
from flexcvx.parallel import Crew, Workers
from flexcvx.risk import RiskMeasure
from flexcvx.sddp.bounds import Bound, choose_bound
from flexcvx.sddp.commitment import LevelSearch, needs_search
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.progress import Progress, Training
from flexcvx.sddp.rounds import Rounds
from flexcvx.sddp.sampled_bound import SampledBound
from flexcvx.sddp.stopping import Referee
from flexcvx.sddp.watch import Stopped, Watch


class Trainer:
    """One run of training, which adds to `training` as it goes."""

    def __init__(
        self,
        problem: Problem,
        risks: Sequence[RiskMeasure],
        training: Training,
        watch: Watch,
        *,
        gap: float | None,
        upper_bound: str,
        seed: int,
        workers: Workers,
    ) -> None:
        self._training, self._watch, self._scale = training, watch, problem.cost_scale
        self._model = model = LowerModel(
            problem, risks, training.pools, training.density, watch.tick
        )
        self._bound = choose_bound(model, upper_bound)
        self._referee = referee = Referee(self._bound, watch, gap, problem)
        wanted = 2 ** math.ceil(math.log2(max(referee.gap, 1e-12)) / -2)  # errs by a tenth of it
        model.density = max(model.density, min(FINE, wanted))
        last = training.history[-1] if training.history else Progress(0, 0, -np.inf, None, "none")
        self._iteration, self._earlier_seconds = last.iteration, last.seconds
        if last.upper_bound is not None and last.upper_bound_kind != "statistical":
            referee.upper, referee.kind = last.upper_bound / self._scale, last.upper_bound_kind
        self._search = LevelSearch(model) if needs_search(problem) else None
        self._rng = np.random.default_rng([seed, last.iteration])
        crew, explorer = Crew(workers, (problem, risks)), Explorer(problem, last.iteration)
        self._explore = Rounds(crew, watch, explorer) if crew.is_remote else explorer

    def run(self, iterations: int | None, report: Callable[[Progress], None]) -> None:
        training, referee, model = self._training, self._referee, self._model
        final = None if iterations is None else self._iteration + iterations
        training.status, training.interval = "training", None
        try:
            while training.status == "training":
                self._sample()
                self._watch.armed = True
                report(self._note())
                last = self._iteration == final
                if self._bound and (last or referee.bound_is_due()):
                    self._estimate(self._bound, steer=not last)
                    report(self._note())
                training.status = referee.verdict() or ("iteration_limit" if last else "training")
        except Stopped as stop:
            training.status = stop.args[0]
        finally:
            self._watch.armed = False
            if training.status == "training":  # an error is on its way, and the cuts are whole
                training.status = "interrupted"
        cold = LowerModel(model.problem, model.risks, model.pools, model.density, batched=False)
        referee.lower = min(cold.bound(), model.bound())  # a hot start's error must not count
        if training.status in ("converged", "statistical_gap", "stalled"):
            model.problem.check_accuracy(referee.lower)
        report(self._note())

    def _paths(self) -> int:
        """Batches grow as the cuts get better, up to about 800 solves a stage."""
        problem = self._model.problem
        if not all_batched(problem):
            return 1
        if self._search:  # which needs many iterations more than many paths
            return 12
        outcomes = max(
            min(len(layer.values), 3 * layer.branching) for layer in problem.graph.layers
        )
        return int(min(4 + 4 * self._iteration, np.clip(800 // outcomes, 8, 64)))

    def _sample(self) -> None:
        referee, paths = self._referee, self._paths()
        referee.outdate()
        with self._search.trying(referee.lower) if self._search else nullcontext():
            self._explore(self._model, paths, self._rng)
        self._iteration += 1
        referee.lower = max(referee.lower, self._model.bound())
        referee.sampled(paths, self._search.best_value() if self._search else -np.inf)

    def _estimate(self, bound: Bound, *, steer: bool) -> None:
        referee, before = self._referee, self._watch.solves
        value = bound.estimate(self._rng)
        referee.lower = max(referee.lower, self._model.bound())
        # The least of several confidence bounds would be biased, and an exact value is the current
        # policy's, so of those only the latest counts.
        if np.isfinite(value) and (bound.kind != "deterministic" or value <= referee.upper):
            referee.upper, referee.kind = value, bound.kind
            if isinstance(bound, SampledBound):
                low, high = bound.interval
                self._training.interval = (float(low * self._scale), float(high * self._scale))
        referee.estimated(self._watch.solves - before)
        if steer and not referee.verdict():
            referee.outdate()
            bound.steer()

    def _note(self) -> Progress:
        """Record the current bounds. An iteration keeps its first record and its latest."""
        referee = self._referee
        lower, upper = referee.lower, referee.upper
        if lower > upper + 1e-5 * (1 + abs(upper)):
            if referee.kind != "statistical":
                raise SolveError(
                    f"the bounds crossed ({lower * self._scale:.8g} above "
                    f"{upper * self._scale:.8g}), so neither can be trusted; look for data that "
                    "spans many orders of magnitude, or for a risk measure whose weights are not "
                    "its worst case"
                )
            referee.upper = upper = np.inf  # the sample was unlucky
            referee.kind, self._training.interval = "none", None
        lower, upper = sorted((lower, upper))  # they may cross by rounding
        progress = Progress(
            self._iteration,
            self._earlier_seconds + self._watch.seconds,
            float(lower * self._scale),
            float(upper * self._scale) if np.isfinite(upper) else None,
            referee.kind,
        )
        history = self._training.history
        if len(history) > 1 and history[-2].iteration == self._iteration:
            history.pop()
        history.append(progress)
        self._training.density = self._model.density
        return progress
