"""The yardsticks of a backtest, run on the same observed paths as the policies."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.deciding.simulation import Chunk, Recording, gathered, locate
from flexcvx.engines import FINE, Future, Status
from flexcvx.errors import InfeasibleError, InputError, SolveError
from flexcvx.evaluate.baselines.plans import Plan
from flexcvx.evaluate.baselines.rules import Myopic, Replanning, feasibility_cuts
from flexcvx.evaluate.baselines.solvers import PlanSolver
from flexcvx.model import Model, compiled
from flexcvx.parallel import Crew, Workers, one_thread
from flexcvx.results import Layout
from flexcvx.scaling import Scaled
from flexcvx.sddp.pools import Pools, snapshot

FORESIGHT = "perfect foresight"
PLANNING = "rolling horizon"
_RULES: dict[str, type[Myopic | Replanning]] = {"myopic": Myopic, PLANNING: Replanning}
BASELINES = (*_RULES, FORESIGHT)
_CHUNK = 150  # paths on one set of solvers, so that workers cannot change results


class _Setting(NamedTuple):
    problem: Scaled
    layout: Layout
    pools: dict[str, Pools]
    observed: Floats
    initial: Floats  # in the solver's units


def baseline_names(
    given: Iterable[str], policies: Collection[str], offered: Sequence[str] = BASELINES
) -> list[str]:
    if not isinstance(given, Iterable):
        raise InputError(f"baselines: give a list of names, or () for none, not {given!r:.60}")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in offered:
            raise checks.unknown("baselines", "baseline", name, offered)
        if name in policies:
            raise InputError(f"policies: the name {name!r} is a baseline's; choose another")
    return list(dict.fromkeys(names))


def values_the_future(variable: str) -> bool:
    """Whether a result is one that only a trained policy has."""
    return variable == "cost_to_go" or variable.endswith(".marginal_value")


def one_path(name: str, model: Model, observed: Floats, layout: Layout, state: Floats) -> Chunk:
    """A baseline from `state` on (stages, quantities). Only foresight needs the whole horizon."""
    problem = compiled(model).scaled.uncapped()
    with one_thread():
        pools = {name: feasibility_cuts(problem, _RULES[name])} if name in _RULES else {}
        initial = problem.state_for_solver(0, state)
        return _run(_Setting(problem, layout, pools, observed[None], initial), (name, slice(0, 1)))


def run_baselines(
    names: Sequence[str], model: Model, observed: Floats, keep: Sequence[str], workers: Workers
) -> dict[str, xr.Dataset]:
    """Each baseline's results, laid out like a simulation's."""
    problem, count = compiled(model).scaled.uncapped(), len(observed)
    layout, runs = compiled(model).layout(keep), {}
    spans = [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
    with one_thread():
        pools = {name: feasibility_cuts(problem, _RULES[name]) for name in names if name in _RULES}
        crew = Crew(workers, _Setting(problem, layout, pools, observed, problem.initial))
        results = crew.map(_run, [(name, span) for name in names for span in spans])
        for name in names:
            arrays, notes = gathered(layout, count, spans, results)
            named = [f"{name}: {note}" for note in notes]
            runs[name] = layout.dataset(arrays, np.full(count, 1 / count), named, {})
    return runs


def _run(setting: _Setting, task: tuple[str, slice]) -> Chunk:
    (problem, layout, pools, observed, initial), (name, span) = setting, task
    recording = Recording(problem, layout, observed[span])
    try:
        if name == FORESIGHT:
            _foresee(problem, recording, observed[span], span.start, initial)
        else:
            rule = _RULES[name](problem, snapshot(pools[name]))
            recording.follow(rule, locate(problem, observed[span]), initial)
            if rule.unplanned:
                recording.notes["no plan"] = (
                    "at times no plan for the expected future was feasible, and only the stage's "
                    "own cost was minimised"
                )
    except SolveError as error:
        raise type(error)(f"baseline {name!r}: {error}; or leave this baseline out") from None
    for kept, array in recording.arrays.items():
        if values_the_future(kept):
            array[:] = np.nan
    return recording.arrays, recording.notes


def _foresee(
    problem: Scaled, recording: Recording, observed: Floats, first_path: int, initial: Floats
) -> None:
    """Record each path's own optimum."""
    plan, count = Plan(problem.programs), len(observed)
    programs = problem.prelude.dropped(problem.programs)
    features = [program.features(observed[:, stage]) for stage, program in enumerate(programs)]
    features = problem.prelude.added(features, np.tile(problem.features[0][0], (count, 1)))
    zeros, free = np.zeros(count, np.intp), Future.at_least(0.0, len(plan.program.outgoing))
    solver = PlanSolver(plan.program, [free], zeros, conic=True, first=None)
    found = solver.solve(np.tile(initial, (count, 1)), np.hstack(features), zeros, FINE)
    for path in np.flatnonzero(found.status != Status.OPTIMAL):
        raise InfeasibleError(
            f"no decisions meet every constraint on path {first_path + path}; check its values"
        )
    for stage, program in enumerate(problem.programs):
        own = found._replace(
            columns=found.columns[:, plan.columns[stage]],
            duals=found.duals[:, plan.duals[stage]] / plan.weights[stage],
            slopes=np.zeros((count, program.incoming)),
        )
        recording.record(stage, np.arange(count), own)
