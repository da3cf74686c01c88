"""Training in rounds: each worker iterates on its own paths, and their new cuts are merged."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from flexcvx.compiler import Problem
from flexcvx.parallel import Crew
from flexcvx.risk import RiskMeasure
from flexcvx.sddp.cuts import News
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.lower import LowerModel, Pools, snapshot
from flexcvx.sddp.watch import Stopped, Watch

_SINGLE_PATHS = 3  # a round of one-path iterations takes several, to be worth the round trip


class _Task(NamedTuple):
    pools: Pools
    density: int
    explorer: Explorer
    paths: int
    seed: int
    seconds: float


class _Outcome(NamedTuple):
    news: list[list[News]]
    explorer: Explorer
    solves: int


def _work(shared: tuple[Problem, Sequence[RiskMeasure]], task: _Task) -> _Outcome:
    # A task holds all that it depends on, so one that is run again gives the same cuts.
    watch, rng = Watch(task.seconds), np.random.default_rng(task.seed)
    watch.armed = True
    model = LowerModel(*shared, snapshot(task.pools), task.density, watch.tick)
    with suppress(Stopped):
        for _ in range(_SINGLE_PATHS if task.paths == 1 else 1):
            task.explorer(model, task.paths, rng)
    news = [
        [pool.since(old) for pool, old in zip(now, before, strict=True)]
        for now, before in zip(model.pools, task.pools, strict=True)
    ]
    return _Outcome(news, task.explorer, watch.solves)


class Rounds:
    """Runs an `Explorer` on each worker. The crew shares the problem and its risk measures."""

    def __init__(self, crew: Crew, watch: Watch, explorer: Explorer) -> None:
        self._crew, self._watch, self._explorer = crew, watch, explorer

    def __call__(self, model: LowerModel, paths: int, rng: np.random.Generator) -> None:
        watch, pools = self._watch, snapshot(model.pools)
        seconds = watch.time_limit - watch.seconds if watch.armed else np.inf
        seeds = rng.integers(2**63, size=self._crew.size).tolist()
        tasks = [
            _Task(pools, model.density, self._explorer, paths, seed, seconds) for seed in seeds
        ]
        for outcome in self._crew.map(_work, tasks):
            for stage, news in zip(model.pools, outcome.news, strict=True):
                for pool, new in zip(stage, news, strict=True):
                    pool.absorb(new)
            self._explorer = outcome.explorer
            watch.solves += outcome.solves
        watch.tick(0)
