"""Iterating on the relaxation of a model with integers, beside the model itself.

Every cut starts from a relaxed stage, so the cuts must be tight where those stages lead too.
"""

import dataclasses
from contextlib import nullcontext

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler.transform import relaxed
from flexcvx.sddp.commitment import LevelSearch, needs_search
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.rule import CutRule


class Relaxation:
    """It adds to the cuts of the rule `whole`, but has its own decisions before the horizon."""

    def __init__(self, whole: CutRule, iterations: int) -> None:
        programs = tuple(map(relaxed, whole.problem.programs))
        self.problem = problem = dataclasses.replace(whole.problem, programs=programs)
        self._whole, self._explore = whole, Explorer(problem, iterations)
        self._rule = CutRule(
            problem, whole.risks, whole.pools, whole.density, whole.tick, threads=whole.threads
        )
        self._search = LevelSearch(self._rule) if needs_search(problem) else None
        self._best: Floats | None = None

    def iterate(self, paths: int, rng: np.random.Generator) -> None:
        rule, pool = self._rule, self._rule.pools[0][0]
        rule.density, kept, pool.commitment = self._whole.density, pool.commitment, self._best
        try:
            with self._search.trying(rule.bound()) if self._search else nullcontext():
                self._explore(rule, paths, rng)
        finally:
            self._best, pool.commitment = pool.commitment, kept
