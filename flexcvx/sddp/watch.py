"""Stopping long work cleanly, at a deadline or on Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(Exception):
    """Raised between two solves, when every cut is whole. Its argument is the status."""


class Watch:
    """Counts seconds and solves. Nothing stops the work until it is `armed`."""

    def __init__(self, time_limit: float | None, started: float | None = None) -> None:
        self.started = time.perf_counter() if started is None else started
        self.time_limit = float("inf") if time_limit is None else time_limit
        self.solves, self.armed, self.interrupted = 0, False, False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def tick(self, solves: int) -> None:
        self.solves += solves
        if self.armed and self.interrupted:
            raise Stopped("interrupted")
        if self.armed and self.seconds > self.time_limit:
            raise Stopped("time_limit")

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a clean stop. A second one interrupts as usual."""
        usual = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(usual):
            yield
            return

        def note(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
