"""Sharing out the members' own work. It comes in fixed parts, so no result depends on who works."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from flexcvx.parallel import Crew, Workers

Part = TypeVar("Part")
Result = TypeVar("Result")
Count = Callable[[float], None]  # is told of the work done, and may raise to stop it
# Takes what the team keeps, what all parts of a job have in common, one part, and a `Count`.
Job = Callable[[Any, Any, Part, Count], Result]

_TASKS_PER_WORKER = 4  # each carries the prices, so more would only add traffic


def slices(count: int, size: int) -> list[slice]:
    """The fewest that are no longer than `size`, and about equal."""
    parts = -(-count // size)
    return [slice(count * at // parts, count * (at + 1) // parts) for at in range(parts)]


def threads_and_cluster(workers: Workers) -> tuple[int, Workers]:
    """A number of workers means threads to compiled code, which runs without Python's lock."""
    return (Crew(workers, None).size, None) if isinstance(workers, int) else (1, workers)


class Team:
    """Processes or Dask `workers`, which each keep `shared` loaded, or else `threads`."""

    def __init__(self, workers: Workers, shared: Any, tick: Count, threads: int = 1) -> None:
        self._crew, self._shared, self._tick = Crew(workers, shared), shared, tick
        self._threads, self.is_remote = threads, self._crew.is_remote

    def map(self, job: Job[Part, Result], common: Any, parts: Sequence[Part]) -> Iterator[Result]:
        """The results in order."""
        if len(parts) < 2 or not (self.is_remote or self._threads > 1):
            yield from (job(self._shared, common, part, self._tick) for part in parts)
            return
        pool = ThreadPoolExecutor(self._threads)
        try:
            if self.is_remote:
                size = -(-len(parts) // (_TASKS_PER_WORKER * self._crew.size))
                tasks = [(job, common, parts[own]) for own in slices(len(parts), size)]
                done: Iterator[Any] = chain.from_iterable(self._crew.map(_task, tasks))
            else:
                done = pool.map(partial(_counted, job, self._shared, common), parts)
            for result, work in done:
                self._tick(work)
                yield result
        finally:
            pool.shutdown(cancel_futures=True)


def _counted(job: Job[Part, Result], shared: Any, common: Any, part: Part) -> tuple[Result, float]:
    work: list[float] = []
    return job(shared, common, part, work.append), sum(work)


def _task(
    shared: Any, task: tuple[Job[Part, Result], Any, Sequence[Part]]
) -> list[tuple[Result, float]]:
    job, common, parts = task
    return [_counted(job, shared, common, part) for part in parts]
