"""Ctrl-C while the `flexcvx` command is still importing.

The package is imported before any of the command's own code runs, so this module goes first. In
any other program it does nothing.
"""

import os
import signal
import sys
from typing import NoReturn

INTERRUPTED = 130


def _leave(*_: object) -> NoReturn:
    # Libraries that are being imported swallow an exception, or turn it into an ImportError.
    os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    launched = sys.orig_argv[-len(sys.argv) :][:1]  # the script, or the module after -m
    return any(os.path.basename(w) in ("flexcvx", "flexcvx.exe", "-mflexcvx") for w in launched)


def finish() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt as usual."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
