"""Running a kernel on several threads at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no threads. They start only when needed."""
    return ThreadPoolExecutor(1024, thread_name_prefix="flexcvx")


def side_by_side(share: Callable[[int], None], threads: int) -> None:
    """Call `share` with each number below `threads`, and wait for them all."""
    if threads == 1:
        return share(0)
    others = [_pool(os.getpid()).submit(share, thread) for thread in range(1, threads)]
    try:
        share(0)
    finally:
        wait(others)
    for other in others:
        other.result()
