"""An invented model with each common kind of conic cost, and its stages in plain CVXPY."""

import cvxpy as cp
import numpy as np

import flexcvx as fx
from studies.benchmark.textbook import Move, Textbook

_WINDS = np.linspace(0, 6, 10).tolist()
_INITIAL, _CAPACITY = np.array([3.0, 2.0]), np.array([8.0, 5.0])
_LOSSES = np.array([[0.03, 0.01], [0.01, 0.02]])
_SHED_COST, _SPILL_COST = 5.0, 0.1


def _demand(stages: int) -> np.ndarray:
    return 5 + 2 * np.sin(np.arange(stages) * np.pi / 12)


def _cost(
    level: cp.Expression, flow: cp.Expression, fuel: cp.Expression, served: cp.Expression
) -> cp.Expression:
    welfare = 0.8 * (cp.log(1 + served) - np.log(7))  # never positive
    comfort = 0.02 * cp.huber(level[0] - 4, 1)
    return 0.3 * cp.exp(fuel / 2) - welfare + comfort + cp.quad_form(flow, _LOSSES)


class CurvedPlant(fx.Unit):
    """Two stores behind one converter, a generator, and a demand that responds to the price."""

    def build(self, stage: fx.Stage) -> None:
        level = stage.state("level", initial=_INITIAL, lower=0, upper=_CAPACITY)
        flow = stage.control("flow", size=2)
        fuel, served = (stage.control(name, lower=0, upper=6) for name in ("fuel", "served"))
        stage.require(level.end == level.start - flow, cp.norm(flow) <= 3)
        stage.cost(_cost(level.end, flow, fuel, served))
        stage.inject(cp.sum(flow) + fuel - served)


def curved_model(stages: int = 24) -> fx.Model:
    balance = fx.Balance(
        demand=_demand(stages), wind=fx.Random("wind"), shed_cost=_SHED_COST, spill_cost=_SPILL_COST
    )
    winds = fx.Independent(wind=_WINDS)
    return fx.Model({"plant": CurvedPlant()}, balance=balance, uncertainty=winds, stages=stages)


class _CurvedStage:
    """The cuts are a block of parameters, which doubles when it is full."""

    def __init__(self, demand: float) -> None:
        self._demand, self._cuts, self._count = demand, np.zeros((16, 3)), 1
        self._start, self._wind = cp.Parameter(2), cp.Parameter()
        self._build()

    def _build(self) -> None:
        self._level, self._future = level, future = cp.Variable(2), cp.Variable()
        flow, (fuel, served, shed, spill) = cp.Variable(2), cp.Variable(4, nonneg=True)
        self._block = cp.Parameter(self._cuts.shape, value=self._cuts)
        self._carry = level + flow == self._start
        limits = [level >= 0, level <= _CAPACITY, cp.norm(flow) <= 3, fuel <= 6, served <= 6]
        balance = cp.sum(flow) + fuel - served + shed - spill == self._demand - self._wind
        cuts = future >= self._block[:, 0] + self._block[:, 1:] @ level
        cost = _cost(level, flow, fuel, served) + _SHED_COST * shed + _SPILL_COST * spill
        self._problem = cp.Problem(
            cp.Minimize(cost + future), [self._carry, *limits, balance, cuts]
        )

    def enter(self, state: np.ndarray) -> None:
        self._start.value = np.clip(state, 0, _CAPACITY)

    def value(self, wind: float) -> list[float]:
        self._wind.value = wind
        self._problem.solve(cp.CLARABEL)
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"Clarabel ended with {self._problem.status}")
        return [self._problem.value, *-self._carry.dual_value]

    def decide(self, wind: float) -> Move:
        self.value(wind)
        return Move(self._level.value, float(self._future.value))

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        if self._count == len(self._cuts):
            self._cuts = np.vstack([self._cuts, 0 * self._cuts])
            self._build()
        self._cuts[self._count] = intercept, *slope
        self._block.value, self._count = self._cuts, self._count + 1


def curved_loop(stages: int = 24) -> Textbook:
    return Textbook([_CurvedStage(demand) for demand in _demand(stages)], _INITIAL, _WINDS, seed=0)
