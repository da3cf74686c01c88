"""Training in rounds: each worker iterates on its own paths, and their new cuts are merged."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from flexcvx.parallel import Crew
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import News
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.pools import Pools, snapshot
from flexcvx.sddp.rule import CutRule
from flexcvx.training.deadline import Deadline, OutOfTime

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
    solves: float


def _work(shared: tuple[Scaled, Sequence[RiskMeasure]], task: _Task) -> _Outcome:
    # A task holds all that it depends on, so one that is run again gives the same cuts.
    deadline, rng = Deadline(None), np.random.default_rng(task.seed)
    rule = CutRule(*shared, snapshot(task.pools), task.density, deadline.tick)
    with suppress(OutOfTime), deadline.until(task.seconds):
        for _ in range(_SINGLE_PATHS if task.paths == 1 else 1):
            task.explorer(rule, task.paths, rng)
    news = [
        [pool.since(old) for pool, old in zip(now, before, strict=True)]
        for now, before in zip(rule.pools, task.pools, strict=True)
    ]
    return _Outcome(news, task.explorer, deadline.solves)


class Rounds:
    """Runs an `Explorer` on each worker. The crew shares the problem and its risk measures."""

    def __init__(self, crew: Crew, deadline: Deadline, explorer: Explorer) -> None:
        self._crew, self._deadline, self._explorer = crew, deadline, explorer

    def __call__(self, rule: CutRule, paths: int, rng: np.random.Generator) -> None:
        deadline, pools = self._deadline, snapshot(rule.pools)
        seconds = deadline.seconds_left
        seeds = rng.integers(2**63, size=self._crew.size).tolist()
        tasks = [_Task(pools, rule.density, self._explorer, paths, seed, seconds) for seed in seeds]
        for outcome in self._crew.map(_work, tasks):
            for stage, news in zip(rule.pools, outcome.news, strict=True):
                for pool, new in zip(stage, news, strict=True):
                    pool.absorb(new)
            self._explorer = outcome.explorer
            deadline.solves += outcome.solves
        deadline.tick(0)
