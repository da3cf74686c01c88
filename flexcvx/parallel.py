"""Running tasks here, on local processes, or on a Dask cluster. Scheduling is theirs, not ours."""

import signal
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from itertools import cycle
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
            slots = [address for address, count in workers.nthreads().items() for _ in range(count)]
            self._client, self.size = workers, max(1, len(slots))
            self._homes = [[address] for address in slots] or [[]]
        elif workers is None or isinstance(workers, int):
            self.size = 1 if workers is None else checks.count("workers", workers, high=1024)
        else:
            raise InputError(
                f"workers: expected a number or a dask.distributed.Client, but got {workers!r:.60}"
            )
        self.is_remote = self._client is not None or self.size > 1
        self._key, self._parcel = uuid.uuid4().hex, b""
        self._copies: list[Any] = []

    def map(
        self, function: Callable[[Any, Item], Result], tasks: Iterable[Item]
    ) -> Iterator[Result]:
        """The results in order. A task whose worker dies is run again."""
        if not self.is_remote:
            return (function(self._shared, task) for task in tasks)
        self._parcel = self._parcel or cloudpickle.dumps(self._shared)
        packed = [cloudpickle.dumps(task) for task in tasks]
        if not self._client:
            return self._map_locally(function, packed)
        # Dask runs a task where its inputs are, so one copy would draw every task to one worker.
        # As a task's result, unlike scattered data, a copy is made again if its worker dies.
        submit, copies = self._client.submit, self._copies
        while len(copies) < min(self.size, len(packed)):
            home = self._homes[len(copies)] or None
            copies.append(
                submit(
                    bytes, self._parcel, pure=False, workers=home, allow_other_workers=bool(home)
                )
            )
        futures = [
            submit(_run, function, self._key, copy, task, pure=False)
            for task, copy in zip(packed, cycle(copies))
        ]
        return (futures.pop(0).result() for _ in range(len(futures)))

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
