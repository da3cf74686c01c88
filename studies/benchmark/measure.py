"""Clocks, and the record of a race to a lower bound."""

import math
import time
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import flexcvx as fx
from studies.cases import case_path

Clock = Callable[[], float]
Case = dict[str, Any]
Result = TypeVar("Result")

TIGHT_DAY_BOUND = 12.655  # within 0.1% of the optimum
RADIUS = 0.2  # of the L2 ball


@dataclass(frozen=True)
class Settings:
    clock: Clock = time.perf_counter  # for work on one core
    minute: float = 60.0  # the runs that last a fixed time count it in these


@dataclass
class Trace:
    """Lower bounds, and the seconds from this object's making until each was known."""

    clock: Clock
    seconds: list[float] = field(default_factory=list)
    bounds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._started = self.clock()

    def note(self, bound: float) -> None:
        self.seconds.append(self.clock() - self._started)
        self.bounds.append(bound)

    def time_to(self, bound: float) -> float:
        """When the bound was first reached; infinite if it never was."""
        pairs = zip(self.seconds, self.bounds, strict=True)
        return next((seconds for seconds, reached in pairs if reached >= bound), math.inf)


class _Reached(Exception):
    pass


def race(
    build: Callable[[], fx.Model], target: float, clock: Clock, **options: Any
) -> tuple[Trace, int]:
    """Compile a model and train it to a lower bound. Gives the trace and the iterations taken.

    Like the baselines, it spends nothing on upper bounds.
    """
    trace, iterations = Trace(clock), 0

    def note(progress: fx.Progress) -> None:
        nonlocal iterations
        trace.note(progress.lower_bound)
        iterations = progress.iteration
        if progress.lower_bound >= target:
            raise _Reached

    with suppress(_Reached):
        build().train(upper_bound="none", progress=note, **options)
    return trace, iterations


def timed(work: Callable[[], Result], clock: Clock) -> tuple[float, Result]:
    started = clock()
    result = work()
    return clock() - started, result


def case_model(name: str) -> fx.Model:
    return fx.read_case(case_path(name))


def case_data(name: str) -> Case:
    """A case file as plain data, so that the baselines owe nothing to flexcvx."""
    return tomllib.loads(case_path(name).read_text(encoding="utf-8"))


def at(profile: Any, stage: int) -> float:
    return float(profile[stage] if isinstance(profile, list) else profile)
