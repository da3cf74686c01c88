"""flexcvx beside each baseline, on one core."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.util import find_spec
from statistics import median
from typing import Any
from unittest import mock

import clarabel

import flexcvx as fx
from studies.benchmark.bare_highs import highs_sddp
from studies.benchmark.cascade import cascade_model, invented_system
from studies.benchmark.cobre_case import train_cobre
from studies.benchmark.curved import curved_loop, curved_model
from studies.benchmark.measure import (
    RADIUS,
    TIGHT_DAY_BOUND,
    Clock,
    Settings,
    Trace,
    case_data,
    case_model,
    race,
    timed,
)
from studies.benchmark.node_by_node import solve_node_by_node
from studies.benchmark.plain_cvxpy import cvxpy_sddp
from studies.benchmark.regions import invented_regions, regions_loop, regions_model
from studies.benchmark.site import SiteLoop, site_model
from studies.benchmark.table import Row, ratio, seconds
from studies.benchmark.textbook import Textbook

COLUMNS = ("work", "flexcvx", "baseline", "ratio", "notes")
_SEEDS = (0, 1, 2)
_PATHS = 10_000
_SAME_OPTIMUM = 1e-5
# Forward passes and cut selection. The quickest of these in each run counts.
_COBRE_SETTINGS = ((1, "dynamic"), (4, "dynamic"), (16, "lml1"))


def _race_seeds(
    build: Callable[[], fx.Model], target: float, settings: Settings, **options: Any
) -> tuple[float, str]:
    """The median time to `target`, and a note of every seed's."""
    limit = 2 * settings.minute
    runs = [
        race(build, target, settings.clock, seed=s, time_limit=limit, **options) for s in _SEEDS
    ]
    times = [trace.time_to(target) for trace, _ in runs]
    return median(times), f"median of {', '.join(map(seconds, times))}"


def _row(work: str, ours: float, baseline: str, theirs: float, notes: str) -> Row:
    return work, seconds(ours), f"{baseline}: {seconds(theirs)}", ratio(theirs, ours), notes


@cache
def _bare_loop(clock: Clock) -> tuple[float, int]:
    """The seconds and the stage solves that the bare loop takes on the tight day."""
    trace = Trace(clock)
    loop = highs_sddp(case_data("tight-day"))
    loop.train(trace, target=TIGHT_DAY_BOUND)
    return trace.seconds[-1], loop.solves


def train(settings: Settings) -> Iterator[Row]:
    theirs, _ = _bare_loop(settings.clock)
    ours, notes = _race_seeds(partial(case_model, "tight-day"), TIGHT_DAY_BOUND, settings, gap=0)
    work = f"tight-day to a lower bound of {TIGHT_DAY_BOUND}, compiling included"
    yield _row(work, ours, "bare loop on HiGHS", theirs, notes)


def simulate(settings: Settings) -> Iterator[Row]:
    spent, solves = _bare_loop(settings.clock)
    model = case_model("tight-day")
    _, iterations = race(lambda: model, TIGHT_DAY_BOUND, settings.clock, gap=0)
    policy = model.train(gap=0, iterations=iterations, upper_bound="none")
    ours, _ = timed(lambda: policy.simulate(_PATHS), settings.clock)
    needed = _PATHS * model.stages
    notes = f"{needed / ours:,.0f} against {solves / spent:,.0f} stage solves a second"
    work = f"simulating {_PATHS:,} paths of that policy, every variable kept"
    yield _row(work, ours, "at the bare loop's rate", needed * spent / solves, notes)


def fleet(settings: Settings) -> Iterator[Row]:
    trace = Trace(settings.clock)
    cvxpy_sddp(case_data("fleet-day")).train(trace, seconds=2 * settings.minute)
    bound = max(trace.bounds)
    ours, notes = _race_seeds(partial(case_model, "fleet-day"), bound, settings, method="sddp")
    notes += f"; the bound is the baseline's after {len(trace.bounds)} iterations"
    work = f"fleet-day to a lower bound of {bound:.2f}, compiling included"
    yield _row(work, ours, "SDDP through `Problem.solve`", trace.time_to(bound), notes)

    compiling, model = timed(partial(case_model, "fleet-day"), settings.clock)
    policy = model.train(time_limit=settings.minute, upper_bound="statistical")
    gap = "no upper bound" if policy.gap is None else f"{policy.gap:.2%}"
    notes = f"{_bounds(policy)}; {policy.iterations} iterations; compiling {seconds(compiling)}"
    yield f"fleet-day's statistical gap after {seconds(settings.minute)}", gap, "", "", notes


def _against(
    loop: Callable[[], Textbook], build: Callable[[], fx.Model], settings: Settings, *names: str
) -> Row:
    """The race to the lower bound that a loop has after a third of a minute."""
    trace, (work, baseline) = Trace(settings.clock), names
    loop().train(trace, seconds=settings.minute / 3)
    bound = max(trace.bounds)
    ours, notes = _race_seeds(build, bound, settings, gap=1e-4)
    notes += f"; the bound is the baseline's after {len(trace.bounds)} iterations"
    work = f"{work} to a lower bound of {bound:.5g}, compiling included"
    return _row(work, ours, baseline, trace.time_to(bound), notes)


def regions(settings: Settings) -> Iterator[Row]:
    system = invented_regions()
    work = "5 hydro-thermal regions with 160 columns, 12 stages and 60 outcomes"
    loop, build = partial(regions_loop, system), partial(regions_model, system)
    yield _against(loop, build, settings, work, "bare loop on HiGHS")


def site(settings: Settings) -> Iterator[Row]:
    work = "a site with 96 steps and 15 Markov states"
    linear = partial(site_model, exponent=1)
    yield _against(SiteLoop, linear, settings, f"{work}, at linear costs,", "bare loop on HiGHS")
    for states in (3, 4):
        began = settings.clock()
        policy = site_model(states).train(gap=0.01)
        spent = settings.clock() - began
        notes = f"{_bounds(policy)}; {policy.status}"
        yield f"{work} and {states} physical states, to a proven 1%", seconds(spent), "", "", notes


def conic(settings: Settings) -> Iterator[Row]:
    work = "24 stages with `huber`, `norm`, `exp`, `log` and `quad_form`"
    yield _against(curved_loop, curved_model, settings, work, "SDDP through `Problem.solve`")


def _bounds(policy: fx.Policy) -> str:
    upper = "" if policy.upper_bound is None else f" to {policy.upper_bound:.6g}"
    return f"bounds {policy.lower_bound:.6g}{upper}"


def hydro(settings: Settings) -> Iterator[Row]:
    work = "a cascade of 4 reservoirs, 12 stages and 10 outcomes"
    if not all(map(find_spec, ("cobre", "pyarrow"))):
        yield work, "", "", "", "skipped: needs Cobre, from flexcvx[benchmark] on Python 3.12+"
        return
    system, clock = invented_system(), settings.clock
    reference = cascade_model(system).train(gap=2e-4, upper_bound="statistical")
    target = 0.999 * (reference.upper_bound or reference.lower_bound)
    ours, notes = _race_seeds(partial(cascade_model, system), target, settings, gap=0)
    times = {
        setting: train_cobre(system, *setting, target=target, clock=clock).time_to(target)
        for setting in _COBRE_SETTINGS
    }
    passes, selection = best = min(times, key=times.__getitem__)
    notes += (
        f"; Cobre's best of {len(times)} settings ({passes} forward passes, {selection} cut "
        "selection), counting its loading and training but not its output"
    )
    yield _row(f"{work} to within 0.1%, compiling included", ours, "Cobre", times[best], notes)

    longer = train_cobre(system, *best, seconds=settings.minute / 3, clock=clock)
    notes = f"Cobre's is {longer.bounds[-1] / reference.lower_bound - 1:+.3%} from our lower bound"
    theirs = f"Cobre: {longer.bounds[-1]:.6g} after {seconds(longer.seconds[-1])}"
    yield "that cascade, trained further", _bounds(reference), theirs, "", notes


@contextmanager
def _clarabel_seconds(clock: Clock) -> Iterator[list[float]]:
    """Collects the time of every set-up and solve in Clarabel."""
    spent: list[float] = []
    solver_class = clarabel.DefaultSolver

    def counted(work: Callable[[], Any]) -> Any:
        took, result = timed(work, clock)
        spent.append(took)
        return result

    class Timed:
        def __init__(self, *arguments: Any) -> None:
            self._solver = counted(lambda: solver_class(*arguments))

        def solve(self) -> Any:
            return counted(self._solver.solve)

        def __getattr__(self, name: str) -> Any:
            return getattr(self._solver, name)

    with mock.patch.object(clarabel, "DefaultSolver", Timed):
        yield spent


def exact(settings: Settings) -> Iterator[Row]:
    clock = settings.clock
    with _clarabel_seconds(clock) as inside:
        ours, result = timed(lambda: case_model("in-sample").solve(fx.L2(radius=RADIUS)), clock)
    theirs, optimum = timed(lambda: solve_node_by_node(case_data("in-sample"), RADIUS), clock)
    found = result.attrs["objective"]
    if not math.isclose(found, optimum, rel_tol=_SAME_OPTIMUM):
        raise fx.SolveError(f"in-sample: flexcvx found {found}, but the baseline {optimum}")
    notes = f"both find {found:.5f}; {1 - sum(inside) / ours:.0%} of ours is outside Clarabel"
    work = "in-sample under L2, exactly: build and solve"
    yield _row(work, ours, "node by node in CVXPY", theirs, notes)
