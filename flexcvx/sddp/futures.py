"""SDDP's future costs: cuts on the whole state, for each stage and context."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause
from flexcvx.deciding.rule import Tick
from flexcvx.engines import Future, all_batched, is_compiled
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.guards import restored_guards, stored_guards
from flexcvx.sddp.pools import Pools, is_selective, new_pools, snapshot
from flexcvx.sddp.rule import CutRule, DecidingRule


@dataclass
class JointCuts:
    problem: Scaled
    risks: Sequence[RiskMeasure]
    pools: Pools
    density: int = 4  # of the tangents to each power

    @classmethod
    def untrained(cls, problem: Scaled, risks: Sequence[RiskMeasure]) -> Self:
        return cls(problem, risks, new_pools(problem))

    @property
    def paths_at_once(self) -> int:
        if all_batched(self.problem):
            return 2500
        if self.problem.is_mixed:
            return 1000  # a search takes several rounds, whatever their size
        return 250 if all(map(is_compiled, self.problem.programs)) else 50

    @property
    def deciding_density(self) -> int:
        cheap = all_batched(self.problem) or self.problem.graph.tree_size <= 10_000
        return max(self.density, 512 if cheap else 16)

    def rule(self, tick: Tick = lambda count: None, *, learning: bool = False) -> CutRule:
        pools = self.pools if learning else snapshot(self.pools)
        return DecidingRule(self.problem, self.risks, pools, self.deciding_density, tick)

    def repeated(self, cycles: int) -> Self:
        """The same cuts on a horizon that repeats, written out for so many cycles."""
        longer = self.problem.repeated(cycles)
        return type(self)(longer, list(self.risks) * cycles, self.pools * cycles, self.density)

    avoids_dead_ends = False

    def bids(self, place: int, state: Floats, outcome: int, values: Floats, prices: Floats) -> None:
        """A member's future is not apart from the others' here."""

    def value(self, place: int, state: Floats, context: Ints) -> float:
        return self.rule().value(place, state, context)

    def stored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        problem, arrays, causes = self.problem, {}, []
        for place, pools in enumerate(self.pools[: _learnt_places(problem)]):
            points = np.vstack([pool.points for pool in pools])
            arrays[f"cuts{place}"] = problem.future_for_user(place + 1, Future.joined(*pools)).rows
            arrays[f"points{place}"] = problem.state_for_user(place + 1, points)
            arrays[f"sizes{place}"] = np.array([(len(p.rows), len(p.points)) for p in pools])
            causes.append([list(pool.causes.values()) for pool in pools])
        commitment = self.pools[0][0].commitment
        if commitment is not None:
            arrays["commitment"] = problem.state_for_user(1, commitment)
        header = {"committed": commitment is not None, "density": self.density, "causes": causes}
        if problem.is_mixed:
            header["guards"] = [[stored_guards(p.guards) for p in pools] for pools in self.pools]
        return header, arrays

    @classmethod
    def restored(
        cls,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        header: dict[str, Any],
        table: Callable[[str, int, int], Floats],
    ) -> Self:
        pools: Pools = []
        layers = problem.graph.layers
        for place, layer in enumerate(layers[: _learnt_places(problem)]):
            states = len(problem.programs[place].outgoing)
            sizes = table(f"sizes{place}", layer.contexts, 2).astype(np.intp)
            cuts = table(f"cuts{place}", sizes[:, 0].sum(), states + 2)
            points = table(f"points{place}", sizes[:, 1].sum(), states)
            pools.append([])
            for part in by_context(problem, place, sizes, cuts, points, header["causes"][place]):
                pools[-1].append(Pool(-np.inf, states, selective=is_selective(problem, place)))
                pools[-1][-1].restore(*part)
        if header["committed"]:
            commitment = table("commitment", 1, len(problem.programs[0].outgoing))[0]
            pools[0][0].commitment = problem.state_for_solver(1, commitment)
        if len(pools) < len(layers):
            last = Pool(0.0, len(problem.programs[-1].outgoing), selective=False)
            pools.append([last] * layers[-1].contexts)
        for place, stored in enumerate(header.get("guards", ())):
            for pool, guards in zip(pools[place], stored, strict=True):
                pool.guards = restored_guards(problem, pools, place + 1, guards)
        return cls(problem, risks, pools, int(header["density"]))


def by_context(
    problem: Scaled, place: int, sizes: Ints, cuts: Floats, points: Floats, causes: list[Any]
) -> Iterator[tuple[Future, Floats, list[tuple[Cause, ...]]]]:
    """What was stored of a place, as `Pool.restore` takes it for each context after `place`."""
    ends = sizes.cumsum(axis=0)[:-1]
    return zip(
        map(Future, np.split(problem.future_for_solver(place + 1, Future(cuts)).rows, ends[:, 0])),
        np.split(problem.state_for_solver(place + 1, points), ends[:, 1]),
        ([tuple(map(Cause._make, each)) for each in own] for own in causes),
        strict=True,
    )


def _learnt_places(problem: Scaled) -> int:
    """Nothing follows the last place, unless the horizon repeats."""
    return len(problem.programs) - (not problem.graph.is_cyclic)
