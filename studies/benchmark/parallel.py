"""The speed-up from two workers, on this machine and on a Dask cluster. Always by wall time."""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any

import flexcvx as fx
from studies.benchmark.curved import curved_model
from studies.benchmark.measure import TIGHT_DAY_BOUND, Settings, case_model, race, timed
from studies.benchmark.regions import invented_regions, regions_model
from studies.benchmark.site import site_model
from studies.benchmark.table import Row, ratio, seconds
from studies.towns import town, walled_town

COLUMNS = ("work", "one worker", "two local workers", "two Dask workers")
CORES_COLUMNS = ("work", "one thread", "two threads", "ratio")
_WORKERS = 2
_PATHS = 100_000
_RUNS = 4
_TURNS = 3  # of one thread and then two, since a shared machine's speed drifts
_FLEET_ITERATIONS = 40

_clock = time.perf_counter


def _worker_id(_: int) -> int:
    time.sleep(0.05)  # so that one quick worker does not take every task
    return os.getpid()


def _start(workers: Any) -> None:
    """Wait until each worker is up and has imported flexcvx."""
    seen: set[int] = set()
    while len(seen) < _WORKERS:
        seen.update(fx.parallel_map(_worker_id, range(_WORKERS), workers=workers))


def _independent_run(seed: int) -> float:
    return case_model("tight-day").train(iterations=8, seed=seed, upper_bound="none").lower_bound


def _jobs() -> dict[str, Callable[[Any], float]]:
    """Each job takes the workers, and gives its seconds."""

    def training(name: str, bound: float, gap: float, workers: Any) -> float:
        trace, _ = race(
            partial(case_model, name), bound, _clock, gap=gap, workers=workers, method="sddp"
        )
        return trace.time_to(bound)

    def simulation(workers: Any) -> float:
        work = partial(policy.simulate, _PATHS, keep="load.energy", workers=workers)
        return timed(work, _clock)[0]

    def batch(workers: Any) -> float:
        work = partial(fx.parallel_map, _independent_run, range(_RUNS), workers=workers)
        return timed(work, _clock)[0]

    policy = case_model("tight-day").train(iterations=10, upper_bound="none")
    # Another seed sets this bound, so that it does not favour the run on one process.
    fleet = case_model("fleet-day").train(
        iterations=_FLEET_ITERATIONS, seed=1, upper_bound="none", method="sddp"
    )
    return {
        f"tight-day to a lower bound of {TIGHT_DAY_BOUND}": partial(
            training, "tight-day", TIGHT_DAY_BOUND, 0
        ),
        f"fleet-day to a lower bound of {fleet.lower_bound:.2f}": partial(
            training, "fleet-day", fleet.lower_bound, 1e-3
        ),
        f"simulating {_PATHS:,} paths of tight-day, keeping one variable": simulation,
        f"{_RUNS} independent runs of tight-day": batch,
    }


def cores(settings: Settings) -> Iterator[Row]:
    """The same iterations, which give the same bound, on one thread and on two: median times."""
    fleet = "1,000 members, by prices"
    jobs = {
        fleet: (town(500, 400, 100), 3),
        "5 hydro-thermal regions": (regions_model(invented_regions()), 60),
        "24 conic stages": (curved_model(), 30),
        "fleet-day": (case_model("fleet-day"), 30),
        "a site with 96 steps and 15 Markov states": (site_model(), 12),
        "tight-day": (case_model("tight-day"), 30),
    }
    for name, (model, iterations) in jobs.items():
        method = "prices" if name == fleet else "sddp"
        train = partial(
            model.train, method=method, gap=1e-4, iterations=iterations, upper_bound="none"
        )
        train(iterations=1)  # the first training also scales the model
        runs = [timed(partial(train, workers=n), _clock) for n in (1, 2) * _TURNS]
        if len({policy.lower_bound for _, policy in runs}) > 1:
            raise fx.SolveError(f"{name}: the bound depends on the threads")
        one, two = (median(spent for spent, _ in runs[first::2]) for first in (0, 1))
        yield (
            f"{runs[0][1].iterations} iterations of {name}",
            seconds(one),
            seconds(two),
            ratio(one, two),
        )


def _dask_client() -> Any:
    from dask.distributed import Client

    return Client(  # which makes a LocalCluster, and closes it with itself
        n_workers=_WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def parallel(settings: Settings) -> Iterator[Row]:
    return _on_workers(_jobs())


def members(settings: Settings) -> Iterator[Row]:
    """The same iterations by prices, on each kind of member."""
    bounds: dict[str, float] = {}

    def training(name: str, model: fx.Model, workers: Any) -> float:
        options = {"method": "prices", "iterations": 3, "upper_bound": "none", "workers": workers}
        spent, policy = timed(partial(model.train, **options), _clock)
        if bounds.setdefault(name, policy.lower_bound) != policy.lower_bound:
            raise fx.SolveError(f"{name}: the bound depends on the workers")
        return spent

    models = {
        "1,000 simple members": town(500, 400, 100),
        "a family of 256": walled_town(1, 256),
        "12 members with cuts of their own": walled_town(6, 2),
    }
    for model in models.values():  # the first training also scales the model
        model.train(method="prices", iterations=1, upper_bound="none")
    return _on_workers(
        {f"3 iterations on {name}": partial(training, name, own) for name, own in models.items()}
    )


def _on_workers(jobs: dict[str, Callable[[Any], float]]) -> Iterator[Row]:
    alone = [job(None) for job in jobs.values()]

    def column(workers: Any, launching: float = 0.0) -> list[str]:
        starting, _ = timed(partial(_start, workers), _clock)
        times = [job(workers) for job in jobs.values()]
        cells = [f"{seconds(t)}, {ratio(one, t)}" for one, t in zip(alone, times, strict=True)]
        return [*cells, seconds(launching + starting)]

    local = column(_WORKERS)
    on_dask = ["skipped: needs flexcvx[dask]"] * len(local)
    if find_spec("distributed"):
        launching, client = timed(_dask_client, _clock)
        with client:
            on_dask = column(client, launching)
    work = [*jobs, "starting the workers, which the rows above leave out"]
    yield from zip(work, [*map(seconds, alone), ""], local, on_dask, strict=True)
