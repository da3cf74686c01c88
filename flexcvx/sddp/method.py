"""Stochastic dual dynamic programming, as a method for the training loop."""

import math
from contextlib import nullcontext
from functools import partial

import numpy as np

from flexcvx.deciding.tree import Walk
from flexcvx.engines import FINE, all_batched, is_compiled
from flexcvx.engines.costs import simplex_seconds
from flexcvx.errors import InputError
from flexcvx.parallel import Crew
from flexcvx.scaling import Scaled
from flexcvx.sddp.commitment import LevelSearch, needs_search
from flexcvx.sddp.cycle_bound import CycleBound
from flexcvx.sddp.decomposition import cut_back
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.futures import JointCuts
from flexcvx.sddp.inner_bound import InnerBound
from flexcvx.sddp.laps import Laps
from flexcvx.sddp.relaxation import Relaxation
from flexcvx.sddp.rounds import Rounds
from flexcvx.sddp.rule import CutRule
from flexcvx.training.bounds import Bound
from flexcvx.training.deadline import Deadline
from flexcvx.training.options import Options
from flexcvx.training.tuning import TUNING


def _usual_paths(problem: Scaled) -> int:
    """Enough that an iteration's time goes to solving, in a number that threads can share."""
    if not all(map(is_compiled, problem.programs)):
        return 1
    if problem.most_states >= TUNING.steadied_states and not all_batched(problem):
        return 2
    seconds = max(
        min(len(layer.values), 3 * layer.branching) * simplex_seconds(program)
        for layer, program in zip(problem.graph.layers, problem.programs, strict=True)
    )
    # Each path gives every context a cut, so a Markov chain needs fewer.
    sharing = max(layer.contexts if layer.branching > 1 else 1 for layer in problem.graph.layers)
    paths = min(TUNING.stage_seconds / seconds, TUNING.most_paths / min(sharing, 9) ** 0.5)
    return max(2, 4 * round(paths / 4))


class Sddp:
    walk_patience = TUNING.walk_patience

    def __init__(
        self, futures: JointCuts, deadline: Deadline, options: Options, iterations: int
    ) -> None:
        self.futures, self._iterations, problem = futures, iterations, futures.problem
        self.is_batched = batched = all_batched(problem)
        crew = Crew(options.workers, (problem, futures.risks))
        # Threads share out the kernel's work. HiGHS and Clarabel need processes, and rounds.
        has_threads = isinstance(options.workers, int) and all(map(is_compiled, problem.programs))
        self._rule = CutRule(
            problem,
            futures.risks,
            futures.pools,
            futures.density,
            deadline.tick,
            threads=crew.size if has_threads else 1,
        )
        per_state = TUNING.stall_paths_per_state.of(batched)
        self.stall_paths = max(TUNING.stall_paths.of(batched), per_state * problem.most_states)
        self._usual_paths = _usual_paths(problem)
        self._relaxation = None
        if problem.is_mixed:
            if not problem.graph.is_cyclic:
                relaxation = Relaxation(self._rule, iterations)
                self._relaxation = partial(relaxation.iterate, _usual_paths(relaxation.problem))
            self._usual_paths = min(self._usual_paths, TUNING.whole_paths)
            self.walk_patience = TUNING.whole_walk_patience
        if not batched:
            # Paths taken at once learn less than paths taken in turn.
            self.stall_paths *= math.sqrt(self._usual_paths)
        usual, layers = TUNING.sample_solves.of(batched), problem.graph.layers
        self.sample_solves = sum(max(usual, 24 * layer.branching) for layer in layers)
        self._search = LevelSearch(self._rule) if needs_search(problem) else None
        self._laps = Laps(self._rule, iterations) if problem.graph.is_cyclic else None
        explorer, has_rounds = Explorer(problem, iterations), crew.is_remote and not has_threads
        self._explore = self._laps or (Rounds(crew, deadline, explorer) if has_rounds else explorer)
        self._lower = -np.inf

    def aim_at(self, gap: float) -> None:
        self._refine_tangents(2 ** math.ceil(math.log2(max(gap, 1e-12)) / -2))  # a tenth of it

    def _refine_tangents(self, density: int) -> None:
        self.futures.density = self._rule.density = min(FINE, max(self._rule.density, density))

    def iterate(self, rng: np.random.Generator) -> int:
        paths = self._paths()
        if self._relaxation:
            self._relaxation(rng)
        with self._search.trying(self._lower) if self._search else nullcontext():
            self._explore(self._rule, paths, rng)
        self._iterations += 1
        return paths

    def _paths(self) -> int:
        """Batches grow as the cuts get better."""
        if self._search:
            return TUNING.search_paths if self.is_batched else self._usual_paths
        later = 4 * (self._iterations // TUNING.growth_iterations) * (self._usual_paths > 2)
        return min(4 + 4 * self._iterations, self._usual_paths + later, TUNING.most_paths)

    def improve(self, walk: Walk) -> None:
        self._refine_tangents(self.futures.deciding_density)
        if not cut_back(self._rule, walk):
            self._refine_tangents(4 * self._rule.density)

    def lower_bound(self, *, cold: bool = False) -> float:
        rule = self._rule
        self._lower = rule.bound()
        if not cold:
            return self._lower
        fresh = CutRule(rule.problem, rule.risks, rule.pools, rule.density, batched=False)
        return min(self._lower, fresh.bound())

    def committed_cost(self) -> float:
        if self._laps:
            return self._lower + self._laps.to_come
        search = self._search
        return search.best_value() if search and not search.is_over() else -np.inf

    def proof(self, kind: str) -> Bound | None:
        if self.futures.problem.is_mixed and kind == "deterministic":
            raise InputError(
                "upper_bound: a deterministic bound needs convex future costs, and integers make "
                "them otherwise; choose 'auto', or 'exact' on a small tree"
            )
        if self.futures.problem.is_mixed:
            return None
        few_states = self.futures.problem.most_states <= TUNING.inner_states
        wanted = kind == "deterministic" or (kind == "auto" and few_states)
        if wanted and self._laps:
            return CycleBound(self._laps)
        return InnerBound(self._rule) if wanted else None
