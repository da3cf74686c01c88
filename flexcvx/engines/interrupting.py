"""Letting a deadline or Ctrl-C end a search in HiGHS, which swallows what a callback raises."""

import signal
import threading
from collections.abc import Callable
from functools import partial

import highspy


def run_interruptibly(highs: highspy.Highs, check: Callable[[], None]) -> None:
    """Run HiGHS until it is done, or until `check` or the handler of Ctrl-C raises."""
    stops: list[BaseException] = []

    def held(action: Callable[..., object], *arguments: object) -> None:
        try:
            action(*arguments)
        except BaseException as stop:
            stops.append(stop)

    def listen(event: "highspy.HighsCallbackEvent") -> None:
        held(check)
        if stops:
            event.interrupt()

    usual, own = signal.getsignal(signal.SIGINT), None
    if callable(usual) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, own := partial(held, usual))
    highs.cbMipInterrupt.subscribe(listen)
    try:
        highs.run()
    finally:
        highs.cbMipInterrupt.unsubscribe(listen)
        if own and signal.getsignal(signal.SIGINT) is own:
            signal.signal(signal.SIGINT, usual)
    for stop in stops:
        raise stop
