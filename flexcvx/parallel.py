"""Running tasks here, on local processes, or on a Dask cluster. Scheduling is theirs, not ours."""

import signal
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from flexcvx import checks
from flexcvx.errors import InputError, SolveError

Workers = Any  # None, a number of local processes, or a dask.distributed.Client
Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 4
_KEPT = 4  # shared objects that a worker keeps loaded
_loaded: OrderedDict[str, Any] = OrderedDict()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: the products are small, and more threads only contend."""
    return _thread_pools().limit(limits=1)


class Crew:
    """Workers that each keep `shared` loaded, and call `function(shared, task)` on request."""

    def __init__(self, workers: Workers, shared: Any) -> None:
        self._shared, self._client = shared, None
        if hasattr(workers, "nthreads") and hasattr(workers, "submit"):
            self._client, self.size = workers, max(1, sum(workers.nthreads().values()))
        elif workers is None or isinstance(workers, int):
            self.size = 1 if workers is None else checks.count("workers", workers, high=1024)
        else:
            raise InputError(
                f"workers: expected a number or a dask.distributed.Client, but got {workers!r:.60}"
            )
        self.is_remote = self._client is not None or self.size > 1
        self._key, self._parcel = uuid.uuid4().hex, None

    def map(
        self, function: Callable[[Any, Item], Result], tasks: Iterable[Item]
    ) -> Iterator[Result]:
        """The results in order. A task whose worker dies is run again."""
        if not self.is_remote:
            return (function(self._shared, task) for task in tasks)
        if self._parcel is None:
            self._parcel = cloudpickle.dumps(self._shared)
            if self._client:  # as a task's result, unlike scattered data, it outlives a worker
                self._parcel = self._client.submit(bytes, self._parcel, key=f"flexcvx-{self._key}")
        if self._client:
            submit = self._client.submit
            futures = [
                submit(_run, function, self._key, self._parcel, cloudpickle.dumps(task), pure=False)
                for task in tasks
            ]
            return (futures.pop(0).result() for _ in range(len(futures)))
        return self._map_locally(function, [cloudpickle.dumps(task) for task in tasks])

    def _map_locally(
        self, function: Callable[[Any, Item], Result], tasks: list[bytes]
    ) -> Iterator[Result]:
        import loky

        for _ in range(_ATTEMPTS):
            pool = loky.get_reusable_executor(self.size, timeout=60, initializer=_ignore_interrupts)
            futures = []
            try:
                futures = [pool.submit(_run, function, self._key, self._parcel, t) for t in tasks]
                while futures:
                    yield futures.pop(0).result()
                    tasks.pop(0)
                return
            except loky.BrokenProcessPool:
                continue
            except KeyboardInterrupt:
                pool.shutdown(wait=False, kill_workers=True)
                raise
            finally:
                for future in futures:
                    future.cancel()
        raise SolveError(
            f"worker processes died {_ATTEMPTS} times, perhaps out of memory; use fewer workers"
        )


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides what Ctrl-C means


def _run(function: Callable[[Any, Any], Result], key: str, parcel: Any, task: bytes) -> Result:
    shared = _loaded.get(key)
    if shared is None:
        shared = _loaded[key] = cloudpickle.loads(parcel)
        if len(_loaded) > _KEPT:
            _loaded.popitem(last=False)
    with one_thread():
        return function(shared, cloudpickle.loads(task))


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    return function(item)


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, workers: Workers = None
) -> list[Result]:
    """`function` of each item, in order, on `workers` local processes or on a Dask client."""
    return list(Crew(workers, function).map(_call, items))
