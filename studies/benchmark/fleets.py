"""Price decomposition as the fleet grows."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import flexcvx as fx
from studies.benchmark.growth import Work, in_fresh_process
from studies.benchmark.measure import Settings, timed
from studies.benchmark.table import Row, memory, ratio, seconds
from studies.towns import town

COLUMNS = ("work", "time", "notes")


def _town(members: int) -> fx.Model:
    return town(members // 2, members * 2 // 5, members // 10)


def _training(members: int) -> Work:
    def work() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fx.FlexcvxWarning)
            policy = _town(members).train()
        gap = "unknown" if policy.gap is None else f"{policy.gap:.1%}"
        print(f"{members:,} members: {policy.status}, with a gap of {gap}", file=sys.stderr)

    return work


def _iterating(members: int) -> Work:
    _town(20).train(method="prices", iterations=1, upper_bound="none")  # loads the compiled code
    return lambda: _town(members).train(iterations=3, upper_bound="none")


def large(settings: Settings) -> Iterator[Row]:
    used = in_fresh_process(partial(_training, 10_000), settings.clock)
    yield "Training 10,000 members, compiling included", seconds(used.seconds), memory(used.peak)
    few, many = (in_fresh_process(partial(_iterating, n), settings.clock) for n in (500, 5000))
    yield "Making 500 members, and 3 iterations", seconds(few.seconds), f"adds {memory(few.added)}"
    growth = f"{ratio(many.seconds, few.seconds)} the time"
    yield "The same for 5,000", seconds(many.seconds), f"adds {memory(many.added)}, {growth}"


def live(settings: Settings) -> Iterator[Row]:
    policy = _town(1000).train(iterations=3, upper_bound="none")
    state, times = policy.initial_state, []
    for stage, wind in enumerate(np.sin(np.arange(24))):
        spent, decision = timed(
            partial(policy.decide, stage, state, {"wind": wind}), settings.clock
        )
        state = decision.state
        times.append(1000 * spent)
    yield (
        "A live decision for 1,000 members",
        f"{np.median(times):.0f} ms",
        f"at most {max(times):.0f} ms",
    )
