"""Running a kernel on several threads at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no threads. They start only when needed."""
    return ThreadPoolExecutor(1024, thread_name_prefix="flexcvx")


def side_by_side(work: Callable[[], None], threads: int) -> None:
    """Call `work` on up to so many threads. It must go on until nothing is left to take up."""
    if threads == 1:
        return work()
    others = [_pool(os.getpid()).submit(work) for _ in range(1, threads)]
    try:
        work()
    finally:
        others = [other for other in others if not other.cancel()]  # too late to be of use
        errors = [other.exception() for other in others]
    for error in filter(None, errors):
        raise error
