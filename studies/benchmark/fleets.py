"""Price decomposition as the fleet grows, and on two cores."""

import sys
import time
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


def _training(members: int, time_limit: float) -> Work:
    def work() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fx.FlexcvxWarning)
            policy = _town(members).train(time_limit=time_limit)
        gap = "unknown" if policy.gap is None else f"{policy.gap:.1%}"
        print(f"{members:,} members: {policy.status}, with a gap of {gap}", file=sys.stderr)

    return work


def large(settings: Settings) -> Iterator[Row]:
    used = in_fresh_process(partial(_training, 10_000, 9 * settings.minute), settings.clock)
    yield "Training 10,000 members, compiling included", seconds(used.seconds), memory(used.peak)


def live(settings: Settings) -> Iterator[Row]:
    model = _town(1000)
    training = partial(model.train, iterations=3, upper_bound="none")
    (one, policy), (two, _) = (
        timed(partial(training, workers=w), time.perf_counter) for w in (1, 2)
    )
    yield (
        "Three iterations on 1,000 members, on two cores",
        seconds(two),
        f"{ratio(one, two)} one core",
    )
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
