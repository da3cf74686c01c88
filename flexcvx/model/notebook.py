"""One line of progress under a notebook's cell."""

import math
import sys
import threading
import time
from typing import Any

from flexcvx.results.sense import MIN, Sense
from flexcvx.training.record import Progress

_PAUSE = 0.25  # seconds between updates


class _Line:
    """The trainings of one cell share a line, so that a loop over them fills no page."""

    def __init__(self) -> None:
        self._cell: object = None
        self._handle: Any = None
        self._shown_at = -math.inf

    def show(
        self, progress: Progress | None = None, status: str | None = None, sense: Sense = MIN
    ) -> None:
        """Say that training has begun, where it stands, or with which `status` it ended."""
        ipython = sys.modules.get("IPython")
        shell: Any = getattr(ipython, "get_ipython", lambda: None)()
        if not hasattr(shell, "kernel") or threading.current_thread() != threading.main_thread():
            return
        if progress and not status and time.monotonic() - self._shown_at < _PAUSE:
            return
        from IPython.display import display

        content = {"text/plain": _text(progress, status, sense)}
        cell = getattr(shell, "parent_header", {}).get("msg_id") or shell.execution_count
        if cell == self._cell:
            self._handle.update(content, raw=True)
        else:
            self._cell, self._handle = cell, display(content, raw=True, display_id=True)
        self._shown_at = time.monotonic()


def _text(progress: Progress | None, status: str | None, sense: Sense) -> str:
    head = f"Training ended ({status.replace('_', ' ')})" if status else "Training"
    if progress is None:
        return head + "..." * (not status)
    parts = [
        f"iteration {progress.iteration:,}",
        f"{sense.proven} bound {sense.amount(progress.lower_bound):,.6g}",
    ]
    if (reached := sense.amount(progress.upper_bound)) is not None:
        parts.append(f"{progress.upper_bound_kind} {sense.reached} bound {reached:,.6g}")
        parts.append(f"gap {progress.gap:.2%}")
    return f"{head}: {', '.join(parts)}, {progress.seconds:.0f} s"


LINE = _Line()
