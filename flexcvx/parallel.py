"""Running tasks here, on local processes, or on a Dask cluster. Scheduling is theirs, not ours."""

import importlib
import os
import signal
import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import cycle
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import highspy
from threadpoolctl import ThreadpoolController

from flexcvx import checks
from flexcvx.errors import InputError, SolveError

Workers = Any  # None, a number of local processes, or a dask.distributed.Client
Item = TypeVar("Item")
Result = TypeVar("Result")
_Slot = tuple[str | None, int]  # a Dask worker, or None for the first to come, and its thread

_ATTEMPTS = 4
_KEPT = 4  # shared objects that a worker keeps loaded
_loaded: OrderedDict[str, Any] = OrderedDict()
_limiting = threading.Lock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: the products are small, and more threads only contend.

    HiGHS keeps a pool for each calling thread, and fails any solve that asks for another size.
    The pool is dropped on the way in and out, so that the user's solves and ours never share one.
    """
    with ExitStack() as stack:
        # The limit is the whole process's. A second thread would take ours for the one to restore.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_thread_pools().limit(limits=1))
        highspy.Highs.resetGlobalScheduler(True)
        stack.callback(highspy.Highs.resetGlobalScheduler, True)
        yield


class Crew:
    """Workers that each keep `shared` loaded, and call `function(shared, task)` on request."""

    def __init__(self, workers: Workers, shared: Any) -> None:
        self._shared, self._processes = shared, 1
        self._client: Any = None
        if hasattr(workers, "nthreads") and hasattr(workers, "submit"):
            self._client = workers
        elif isinstance(workers, int):
            self._processes = checks.count("workers", workers, high=1024)
        elif workers is not None:
            raise InputError(
                f"workers: expected a number or a dask.distributed.Client, but got {workers!r:.60}"
            )
        self.is_remote = self._client is not None or self._processes > 1
        self._key, self._parcel = uuid.uuid4().hex, b""
        self._copies: dict[_Slot, Any] = {}

    @property
    def size(self) -> int:
        """How many tasks can run at once now. A cluster's workers come and go."""
        return self._processes if self._client is None else len(self._slots())

    def _slots(self) -> list[_Slot]:
        threads = self._client.nthreads()
        return [(home, i) for home, count in threads.items() for i in range(count)] or [(None, 0)]

    def map(
        self, function: Callable[[Any, Item], Result], tasks: Iterable[Item]
    ) -> Iterator[Result]:
        """The results in order. A task whose worker dies is run again."""
        if not self.is_remote:
            return (function(self._shared, task) for task in tasks)
        self._parcel = self._parcel or cloudpickle.dumps(self._shared)
        packed = [cloudpickle.dumps(task) for task in tasks]
        if self._client is None:
            return self._map_locally(function, packed)
        # Dask runs a task where its inputs are, so one copy would draw every task to one worker.
        # As a task's result, unlike scattered data, a copy is made again if its worker dies.
        submit, slots = self._client.submit, self._slots()
        copies = self._copies = {slot: self._copies[slot] for slot in slots if slot in self._copies}
        for slot in [slot for slot in slots if slot not in copies]:
            if len(copies) < len(packed):
                home = [slot[0]] if slot[0] else None
                copies[slot] = submit(
                    bytes, self._parcel, pure=False, workers=home, allow_other_workers=bool(home)
                )
        futures = [
            submit(_run, function, self._key, copy, task, pure=False)
            for task, copy in zip(packed, cycle(copies.values()))
        ]
        return (futures.pop(0).result() for _ in range(len(futures)))

    def _map_locally(
        self, function: Callable[[Any, Item], Result], tasks: list[bytes]
    ) -> Iterator[Result]:
        import loky

        call = _Surroundings.here(), function, self._key, self._parcel
        for _ in range(_ATTEMPTS):
            pool = loky.get_reusable_executor(self.size, timeout=60, initializer=_ignore_interrupts)
            futures = []
            try:
                futures = [pool.submit(_run_in, *call, task) for task in tasks]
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


class _Surroundings(NamedTuple):
    """What a process inherits when it starts. Local workers are kept, so theirs grow stale."""

    directory: str | None  # None if it has been deleted
    import_path: list[str]
    environment: dict[str, str]

    @classmethod
    def here(cls) -> "_Surroundings":
        directory = None
        with suppress(FileNotFoundError):
            directory = os.getcwd()
        return cls(directory, list(sys.path), dict(os.environ))


def _run_in(callers: _Surroundings, *call: Any) -> Any:
    if callers.directory:
        os.chdir(callers.directory)
    sys.path[:] = callers.import_path
    importlib.invalidate_caches()
    if os.environ != callers.environment:
        os.environ.clear()
        os.environ.update(callers.environment)
    return _run(*call)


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
    """`function` of each of `items`, in order, on `workers` local processes or a Dask client."""
    return list(Crew(workers, function).map(_call, items))
