"""Stopping long work cleanly, at a deadline or on Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(Exception):
    """Raised between two solves, when what has been learnt is whole."""


class Interrupted(Exception):
    """Likewise, after Ctrl-C."""


class Deadline:
    """Counts seconds and solves. Only inside `until` does it stop the work."""

    def __init__(self, limit: float | None) -> None:
        self._started = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.solves, self._is_interrupted = 0.0, False
        self._end: float | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        return math.inf if self._end is None else self._end - self.seconds

    @property
    def seconds_per_solve(self) -> float:
        return self.seconds / max(1, self.solves)

    def tick(self, solves: float) -> None:
        if self._end is not None and self._is_interrupted:
            raise Interrupted
        if self.seconds_left < 0:
            raise OutOfTime
        self.solves += solves

    @contextmanager
    def until(self, seconds: float) -> Iterator[None]:
        self._end = seconds
        try:
            yield
        finally:
            self._end = None

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a clean stop. A second one interrupts as usual."""
        usual = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(usual):
            yield
            return

        def note(*_: object) -> None:
            self._is_interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
