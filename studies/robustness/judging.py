"""Whether a seed's answers can all be right, judged without flexcvx's own certificate."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.robustness.drawing import Draw

AGREEMENT = 2e-6  # how far an answer may be off, relative to the costs at stake
RESIDUAL = 1e-5  # how far an equation may be off, relative to its terms
GAP = 1e-4
ITERATIONS = 8


@dataclass
class Finding:
    faults: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    solvers: list[str] = field(default_factory=list)  # of the exact answers
    closed: bool = False  # whether SDDP's lower bound reached the optimum, within twice the gap
    nodes: float = 0

    @contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """Record an error and go on. Every model is valid, feasible and bounded."""
        try:
            yield
        except Exception as error:
            is_claim = isinstance(error, fx.InfeasibleError | fx.UnboundedError)
            is_refusal = isinstance(error, fx.SolveError) and not is_claim
            is_refusal |= isinstance(error, fx.InputError) and "choose larger units" in str(error)
            text = f"{step}: {type(error).__name__}: {error}".splitlines()[0]
            (self.refusals if is_refusal else self.faults).append(text)


class Optimum(NamedTuple):
    """In the money of the model, not of its twin."""

    value: float
    size: float  # costs of both signs can cancel, and leave a value too near 0 to measure against


def judge(seed: int, *, iterations: int = ITERATIONS, **drawing: Any) -> Finding:
    """Solve a seed's model and its twin exactly, and train one of them."""
    finding, models, optima = Finding(), {}, {}
    for name in ("model", "twin"):
        draw = Draw(seed, twin=name == "twin", **drawing)
        with finding.attempt(f"solving the {name}"):
            model = draw.model()
            models[name], finding.nodes = (draw, model), model.tree_size
            results = model.solve()
            finding.solvers.append(results.attrs["solver"])
            finding.faults += [f"the {name}'s {f}" for f in broken_equations(draw, model, results)]
            value = results.attrs["objective"]
            size = max(abs(value), float(abs(results["cost"]).mean()), draw.least_cost)
            optima[name] = Optimum(value / draw.money, size / draw.money)
    if len(optima) == 2:
        one, other = optima.values()
        if not abs(one.value - other.value) <= AGREEMENT * min(one.size, other.size):
            finding.faults.append(f"the optimum is {one.value:.9g}, the twin's {other.value:.9g}")
    name = "model" if seed % 3 else "twin"
    if name in models:
        with finding.attempt(f"training the {name}"):
            draw, model = models[name]
            states = sum(np.size(value) for value in model.states.values())
            kind = "deterministic" if seed % 5 == 0 and states <= 6 else "auto"
            limit = iterations if states < 60 else 1 + iterations // 4  # a fleet trains slowly
            policy = model.train(gap=GAP, iterations=limit, upper_bound=kind)
            if policy.status == "uncertified":
                finding.refusals.append(f"training the {name}: uncertified")
                return finding
            optimum = optima.get(name) or next(iter(optima.values()), None)
            for fault in wrong_claims(draw, policy, optimum):
                finding.faults.append(f"the {name}'s {fault}")
            if optimum:
                shortfall = optimum.value - policy.lower_bound / draw.money
                finding.closed = shortfall <= 2 * GAP * optimum.size
    return finding


def wrong_claims(draw: Draw, policy: fx.Policy, optimum: Optimum | None) -> Iterator[str]:
    """What a policy says of itself that is not so."""
    low, kind = policy.lower_bound / draw.money, policy.upper_bound_kind
    high = np.inf if policy.upper_bound is None else policy.upper_bound / draw.money
    slack = AGREEMENT * (optimum.size if optimum else max(abs(low), draw.least_cost / draw.money))
    if optimum and not low <= optimum.value + slack:
        yield f"lower bound {low:.9g} is above the optimum {optimum.value:.9g}"
    if optimum and kind != "statistical" and not high >= optimum.value - slack:
        yield f"{kind} upper bound {high:.9g} is below the optimum {optimum.value:.9g}"
    if policy.status == "converged":
        is_near = abs(high - low) <= GAP * max(abs(low), abs(high)) + slack
        if policy.gap is None or not (policy.gap <= GAP and is_near):
            yield f"status is converged between {low:.9g} and {high:.9g}, at a gap of {policy.gap}"
    if kind == "exact":
        results = policy.evaluate()
        value = results.attrs["objective"] / draw.money
        if not abs(value - high) <= max(slack, AGREEMENT * abs(value)):
            yield f"exact upper bound {high:.9g} is not the policy's value {value:.9g}"
        yield from (f"policy's {fault}" for fault in broken_equations(draw, policy.model, results))


def broken_equations(draw: Draw, model: fx.Model, results: xr.Dataset) -> Iterator[str]:
    """The balances and the storage equation that the results do not meet."""
    equations = {}
    for place, bus in enumerate(model.buses or [None]):
        shed, spill, wind, demand = (
            results[name].values if bus is None else results[name].values[..., place]
            for name in ("shed", "spill", "wind", "demand")
        )
        terms = [shed, -spill, wind, -demand]
        terms += [results[f"{n}.injection"].values for n, u in model.units.items() if u.bus == bus]
        for name, line in (model.lines or {}).items():
            sign = (line.target == bus) - (line.source == bus)
            terms.append(sign * results["flow"].sel(line=name).values)
        equations["balance" if bus is None else f"balance at {bus}"] = terms, 0.0
    storage: Any = model.units.get("storage")
    if storage:
        end, charge, discharge = (
            results[f"storage.{name}"].values for name in ("energy", "charge", "discharge")
        )
        start = np.roll(end, 1, axis=1)
        start[:, 0] = storage.initial_energy
        stored = draw.hours * charge * storage.charge_efficiency
        drawn = draw.hours * discharge / storage.discharge_efficiency
        idle = draw.hours * draw.sizes["storage"].power  # an empty store's terms are all noise
        equations["storage equation"] = [start, stored, -drawn, -end], idle
    for name, (terms, least) in equations.items():
        error = np.max(np.abs(np.sum(terms, axis=0)) / np.maximum(np.abs(terms).sum(axis=0), least))
        if not error <= RESIDUAL:
            yield f"{name} is off by {error:.2g} of its terms"
