"""What the benchmark prints: the machine, the versions and Markdown tables."""

import math
import os
import platform
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

Row = Sequence[str]

_PACKAGES = ("flexcvx", "cvxpy", "highspy", "clarabel", "numpy", "scipy", "cobre-python", "dask")


def machine() -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError):
        names = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
        processor = names[0] if names else processor
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()}. "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def heading(columns: Row) -> str:
    return f"{line(columns)}\n|{'---|' * len(columns)}"


def seconds(value: float) -> str:
    if not math.isfinite(value):
        return "not reached"
    return f"{value:.0f} s" if value >= 100 else f"{value:.{1 if value >= 10 else 2}f} s"


def ratio(numerator: float, denominator: float) -> str:
    return f"{numerator / denominator:.1f}x" if math.isfinite(numerator + denominator) else ""


def memory(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if math.isfinite(size) else "unknown"
