"""SDDP through CVXPY's `Problem.solve`, on stages that are written out by hand.

It covers what the benchmark's cases use: hourly stages, equally likely winds, heating without
cooling, and squared discomfort. Units of one kind are one vector.
"""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from studies.benchmark.measure import Case, at
from studies.benchmark.textbook import Move, Textbook

_FIRST_CUTS = 16
_STATES = (
    ("deferrable", "initial_power"),
    ("deferrable", "initial_energy"),
    ("thermostatic", "initial_temperature"),
    ("storage", "initial_energy"),
)


class _Kind:
    """The data of all the units of one kind in one stage. A field that is left out is 0."""

    def __init__(self, case: Case, kind: str, stage: int) -> None:
        units = [unit for unit in case["units"].values() if unit["kind"] == kind]
        self._units = [{**unit, **unit.get("discomfort", {})} for unit in units]
        self._stage = stage

    def __len__(self) -> int:
        return len(self._units)

    def __call__(self, field: str, default: float = 0.0) -> np.ndarray:
        return np.array([at(unit.get(field, default), self._stage) for unit in self._units])

    def variable(self, limit: str, lower: Any = 0.0) -> cp.Variable:
        return cp.Variable(len(self), bounds=[lower + np.zeros(len(self)), self(limit, np.inf)])


class _Written(NamedTuple):
    cost: cp.Expression
    constraints: list[cp.Constraint]
    end: list[cp.Variable]


def _initial(case: Case) -> list[np.ndarray]:
    return [values for kind, field in _STATES if len(values := _Kind(case, kind, 0)(field))]


def _write_stage(case: Case, stage: int, start: list[Any], wind: Any) -> _Written:
    """One stage, from `start`, which has a vector for each of the case's `_STATES`."""
    balance, before = case["balance"], iter(start)
    shed, spill = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    cost, supply = balance["shed_cost"] * shed + balance["spill_cost"] * spill, shed - spill
    constraints, end = [], []
    if plants := _Kind(case, "conventional", stage):
        up, down = plants.variable("up_limit"), plants.variable("down_limit")
        cost += plants("up_cost") @ up + plants("down_cost") @ down
        supply += cp.sum(up - down)
    if loads := _Kind(case, "deferrable", stage):
        power, curtail = loads.variable("power_limit"), loads.variable("curtail_limit")
        energy, rise = loads.variable("capacity", loads("required")), power - next(before)
        constraints += [rise <= loads("ramp_up"), rise >= -loads("ramp_down")]
        constraints.append(energy == next(before) + power + curtail)
        cost += loads("consumption_cost") @ power + loads("curtail_cost") @ curtail
        supply -= cp.sum(power)
        end += [power, energy]
    if houses := _Kind(case, "thermostatic", stage):
        heat, temperature = houses.variable("heat_limit"), cp.Variable(len(houses))
        drift = cp.multiply(1 - houses("leak"), next(before)) + houses("leak") * houses("ambient")
        constraints.append(temperature == drift + cp.multiply(houses("heat_gain"), heat))
        cold, warm = cp.Variable(len(houses)), cp.Variable(len(houses))
        deviation, deadband = temperature - houses("ideal"), houses("deadband")
        constraints += [cold >= -deviation - deadband, warm >= deviation - deadband]
        cost += houses("heat_cost") @ heat
        cost += houses("cold") @ cp.square(cold) + houses("warm") @ cp.square(warm)
        supply -= cp.sum(heat)
        end.append(temperature)
    if stores := _Kind(case, "storage", stage):
        charge, discharge = stores.variable("charge_limit"), stores.variable("discharge_limit")
        energy = stores.variable("capacity", stores("required"))
        stored = cp.multiply(stores("charge_efficiency", 1), charge)
        drawn = cp.multiply(1 / stores("discharge_efficiency", 1), discharge)
        constraints.append(energy == next(before) + stored - drawn)
        cost += stores("throughput_cost") @ (charge + discharge)
        supply += cp.sum(discharge - charge)
        end.append(energy)
    constraints.append(supply == at(balance["demand"], stage) - wind)
    return _Written(cost, constraints, end)


class _CvxpyStage:
    """A DPP problem, which CVXPY compiles again only when the block of cuts has to grow."""

    def __init__(self, case: Case, stage: int) -> None:
        edges = np.cumsum([0, *map(len, _initial(case))])
        self._state, self._wind = cp.Parameter(edges[-1]), cp.Parameter()
        start, self._future = cp.Variable(edges[-1]), cp.Variable(nonneg=True)
        parts = [start[edges[place] : edges[place + 1]] for place in range(len(edges) - 1)]
        self._written = _write_stage(case, stage, parts, self._wind)
        self._link, self._end = start == self._state, cp.hstack(self._written.end)
        self._count = 0
        self._reserve(np.zeros((_FIRST_CUTS, 1 + edges[-1])))

    def _reserve(self, cuts: np.ndarray) -> None:
        cuts[self._count :, 0] = -1  # a spare row reads future >= -1, and never binds
        self._cuts = block = cp.Parameter(cuts.shape, value=cuts)
        above_cuts = self._future >= block[:, 0] + block[:, 1:] @ self._end
        self._problem = cp.Problem(
            cp.Minimize(self._written.cost + self._future),
            [*self._written.constraints, self._link, above_cuts],
        )

    def _solve(self, wind: float) -> float:
        self._wind.value = wind
        return solve_checked(self._problem, enforce_dpp=True)

    def enter(self, state: np.ndarray) -> None:
        self._state.value = state

    def decide(self, wind: float) -> Move:
        self._solve(wind)
        return Move(self._end.value, float(self._future.value))

    def value(self, wind: float) -> list[float]:
        return [self._solve(wind), *-self._link.dual_value]

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        if self._count == self._cuts.shape[0]:
            self._reserve(np.pad(self._cuts.value, ((0, self._count), (0, 0))))
        cuts = self._cuts.value.copy()
        cuts[self._count] = [intercept, *slope]
        self._cuts.value, self._count = cuts, self._count + 1


def solve_checked(problem: cp.Problem, **options: Any) -> float:
    """Clarabel on one thread. On these stages HiGHS is slower, and OSQP does not converge."""
    # About one solve in a thousand meets only the reduced tolerances. Letting it pass, and not
    # solving it again, can only favour the baseline.
    # Far fewer fail outright, and a fresh solver with other settings cures those.
    usual = {"max_threads": 1, "direct_solve_method": "qdldl", **options}
    fresh = {"warm_start": False, "max_step_fraction": 0.8}
    loose = {f"tol_{name}": 1e-6 for name in ("gap_abs", "gap_rel", "feas")}
    for retry in ({}, fresh, {**fresh, "equilibrate_enable": False}, fresh | loose):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            value = problem.solve(cp.CLARABEL, **usual, **retry)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return float(value)
    raise RuntimeError(f"Clarabel ended with {problem.status}")


def cvxpy_sddp(case: Case, seed: int = 0) -> Textbook:
    stages = [_CvxpyStage(case, stage) for stage in range(case["stages"])]
    winds = case["uncertainty"]["values"]["wind"]
    return Textbook(stages, np.concatenate(_initial(case)), winds, seed)
