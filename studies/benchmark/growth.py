"""Time and peak memory as the job grows, each measured in a fresh process."""

import math
import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import flexcvx as fx
from studies.benchmark.measure import RADIUS, Clock, Settings, case_data, case_model, timed
from studies.benchmark.regions import invented_regions, regions_model
from studies.benchmark.table import Row, memory, ratio, seconds

COLUMNS = ("work", "size", "time", "peak memory", "added by the work", "growth")
_ITERATIONS = 10
_DAYS = 3

Work = Callable[[], object]  # each job below prepares, untimed, and returns the work to time


class Usage(NamedTuple):
    seconds: float
    peak: float
    added: float  # to the peak that importing and preparing had reached


def _peak_bytes() -> float:
    # Not getrusage, whose peak a new process inherits from its parent.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024.0 * int(found[1]) if found else math.nan


def _use(job: Callable[[], Work], clock: Clock) -> Usage:
    work = job()
    before = _peak_bytes()
    spent, _ = timed(work, clock)
    return Usage(spent, _peak_bytes(), _peak_bytes() - before)


def in_fresh_process(job: Callable[[], Work], clock: Clock) -> Usage:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_use, job, clock).result()


def resized(
    name: str, *, stages: int | None = None, outcomes: int | None = None
) -> Callable[[], fx.Model]:
    """A builder for a case with one plant and one load, over another horizon or other winds.

    Prices and demand repeat. The load's need and capacity grow in step with the horizon.
    """
    case = case_data(name)
    plant, load = ({**case["units"][unit]} for unit in ("conventional", "load"))
    del plant["kind"], load["kind"]
    stages, winds = stages or case["stages"], case["uncertainty"]["values"]["wind"]
    stretch, balance = stages / case["stages"], {**case["balance"], "wind": fx.Random("wind")}
    plant["up_cost"] = np.resize(plant["up_cost"], stages)
    balance["demand"] = np.resize(balance["demand"], stages)
    load["required"] = [0.0] * (stages - 1) + [stretch * load["required"][-1]]
    load["capacity"] *= stretch
    return partial(
        fx.Model,
        {"conventional": fx.Conventional(**plant), "load": fx.DeferrableLoad(**load)},
        balance=fx.Balance(**balance),
        uncertainty=fx.Independent(wind=np.linspace(winds[0], winds[-1], outcomes or len(winds))),
        stages=stages,
    )


def _training(build: Callable[[], fx.Model]) -> Work:
    return lambda: build().train(
        method="sddp", gap=1e-4, iterations=_ITERATIONS, upper_bound="none"
    )


def _stages(count: int) -> Work:
    return _training(resized("tight-day", stages=count))


def _outcomes(count: int) -> Work:
    return _training(resized("tight-day", outcomes=count))


def _units(count: int) -> Work:
    model, balance = case_model("fleet-day"), case_data("fleet-day")["balance"]
    copies = count // len(model.units)
    units = {f"{name}_{i}": unit for name, unit in model.units.items() for i in range(copies)}
    balance["demand"] = copies * np.array(balance["demand"])
    balance["wind"] = fx.Random("wind", scale=copies)
    return _training(lambda: replace(model, units=units, balance=fx.Balance(**balance)))


def _paths(count: int) -> Work:
    policy = case_model("tight-day").train(iterations=_ITERATIONS, upper_bound="none")
    return lambda: policy.simulate(count, keep="load.energy")


def _solving(stages: int, outcomes: int) -> Work:
    build = resized("in-sample", stages=stages, outcomes=outcomes)
    return lambda: build().solve(fx.L2(radius=RADIUS))


def _building(stages: int, outcomes: int) -> Work:
    build = resized("in-sample", stages=stages, outcomes=outcomes)
    return lambda: build().extensive_form(fx.L2(radius=RADIUS))


def _members(count: int) -> Callable[[], fx.Model]:
    """Half of them cars and half houses, all different."""
    rng, half = np.random.default_rng(0), count // 2

    def each(low: float, high: float) -> Any:
        return fx.Each(rng.uniform(low, high, half))

    def build() -> fx.Model:
        cars = fx.DeferrableLoad(
            members=half,
            power_limit=each(3, 11),
            capacity=each(40, 90),
            required=np.outer(np.arange(24) == 23, rng.uniform(10, 40, half)),
            ramp_up=each(1, 3),
            curtail_cost=each(0.8, 1.4),
        )
        houses = fx.ThermostaticLoad(
            members=half,
            initial_temperature=each(20, 22),
            ideal=21,
            ambient=4 - 4 * np.cos(np.arange(24) * np.pi / 12),
            leak=each(0.02, 0.06),
            heat_gain=each(0.4, 0.6),
            heat_limit=each(3, 5),
            discomfort=fx.Discomfort(cold=each(0.1, 0.4), warm=0.1, deadband=0.5, exponent=2),
        )
        return fx.Model(
            {"cars": cars, "houses": houses},
            balance=fx.Balance(wind=fx.Random("wind"), shed_cost=1, spill_cost=0.1),
            uncertainty=fx.Independent(wind=np.linspace(0, 3 * count, 20)),
            stages=24,
        )

    return build


def _making(stages: int) -> Work:
    resized("tight-day", stages=2)()  # a process's first model also checks CVXPY
    return resized("tight-day", stages=stages)


def _hydro_tree(outcomes: int) -> Work:
    regions_model(invented_regions(stages=2, outcomes=15)).solve()  # loads the compiled code
    system = invented_regions(stages=3, outcomes=outcomes)
    return lambda: regions_model(system).solve()


def _replanning(members: int) -> Work:
    """The policy is there because a backtest needs one. It takes little of the time."""
    policy = _members(members)().train(iterations=1, upper_bound="none")
    winds = {"wind": np.random.default_rng(0).uniform(0, 3 * members, (_DAYS, 24))}
    return lambda: fx.backtest({"policy": policy}, winds, baselines=["rolling horizon"])


def _row(work: str, size: str, usage: Usage, usual: Usage | None = None) -> Row:
    factor = "" if usual is None else f"{ratio(usage.seconds, usual.seconds)} the time"
    return work, size, seconds(usage.seconds), memory(usage.peak), memory(usage.added), factor


def growth(settings: Settings) -> Iterator[Row]:
    # Iterations are fixed, not solves: flexcvx takes fewer paths in each when outcomes are many.
    training = f"compile and {_ITERATIONS} iterations"
    for work, noun, job, sizes in (
        (f"tight-day: {training}", "stages", _stages, (24, 240)),
        (f"tight-day: {training}", "outcomes", _outcomes, (20, 200)),
        (f"fleet-day: {training}", "units", _units, (30, 300)),
        ("tight-day: simulate, keeping one variable", "paths", _paths, (10_000, 100_000)),
        ("cars and houses, 24 stages: build and compile", "members", _members, (100, 1000)),
        ("tight-day: build and compile", "stages", _making, (24, 8760)),
        (f"cars and houses: rolling horizon, {_DAYS} days", "members", _replanning, (30, 100)),
    ):
        usual = None
        for size in sizes:
            usage = in_fresh_process(partial(job, size), settings.clock)
            yield _row(work, f"{size:,} {noun}", usage, usual)
            usual = usage
    for work, stages, solving, sizes in (
        ("in-sample: build and solve under L2", 6, partial(_solving, 6), (4, 6)),
        ("5 hydro-thermal regions: build and solve", 3, _hydro_tree, (9, 20)),
    ):
        usual = None
        for outcomes in sizes:
            usage = in_fresh_process(partial(solving, outcomes), settings.clock)
            yield _row(work, _nodes(stages, outcomes), usage, usual)
            usual = usage


def _nodes(stages: int, outcomes: int) -> str:
    return f"{sum(outcomes ** (stage + 1) for stage in range(stages)):,} nodes"


def tree(settings: Settings) -> Iterator[Row]:
    for work, job in (("build the extensive form", _building), ("build and solve", _solving)):
        usage = in_fresh_process(partial(job, 8, 4), settings.clock)
        yield _row(f"8 stages, 4 outcomes: {work} under L2", _nodes(8, 4), usage)
