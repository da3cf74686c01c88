"""One cell of the study: choose radii, train, and only then meet the test days."""

import time
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.history import finished
from studies.wind import design as plan
from studies.wind.design import BASELINES, EXPECTATION, TUNED, Cell, Design

Candidate = tuple[str, float]  # a measure's name and its radius
_NEUTRAL: Candidate = (EXPECTATION, 0.0)
_TIE = 1e-7


def run_cell(design: Design, cell: Cell, training: xr.Dataset, test: xr.Dataset) -> xr.Dataset:
    """Each policy's cost on each test day, with what was chosen and how far it converged."""
    began = time.process_time()
    window = training.isel(path=slice(cell.first_day, cell.first_day + cell.size))
    model = plan.portfolio(design, plan.fitted(design, cell.fit, window))
    chosen = _choose(design, cell.fit, model, window)
    policies = {
        candidate: finished(model.train(plan.measure(*candidate), **_options(design.iterations)))
        for candidate in dict.fromkeys(chosen.values())
    }

    labels = {candidate: str(policy.risk) for candidate, policy in policies.items()}
    named = {labels[candidate]: policy for candidate, policy in policies.items()}
    runs = fx.backtest(named, test, baselines=BASELINES)[["total_cost", "shed_energy"]]
    result = runs.sel(policy=[*(labels[candidate] for candidate in chosen.values()), *BASELINES])
    result = result.assign_coords(policy=[*chosen, *BASELINES]).drop_attrs()

    def record(name: str, values: dict[Candidate, float]) -> None:
        own = [values.get(candidate, np.nan) for candidate in chosen.values()]
        result[name] = "policy", own + [np.nan] * len(BASELINES)

    record("radius", {candidate: candidate[1] for candidate in policies})
    record("lower_bound", {candidate: p.lower_bound for candidate, p in policies.items()})
    further = {
        candidate: finished(policy.train(**_options(design.further_iterations)))
        for candidate, policy in policies.items()
        if cell.window == 0
    }
    record("further_lower_bound", {candidate: p.lower_bound for candidate, p in further.items()})
    record("further_mean_cost", {c: _mean_cost(policy, test) for c, policy in further.items()})
    return result.assign(seconds=time.process_time() - began)


def _choose(design: Design, fit: str, model: fx.Model, window: xr.Dataset) -> dict[str, Candidate]:
    """Each policy's candidate. Ties go to the expectation, and then to the smaller radius."""
    candidates = [_NEUTRAL, *((name, r) for name, radii in design.radii.items() for r in radii)]
    # Numbering the candidates lets all measures share the folds' models and the expectation.
    scores = fx.choose_radius(
        model,
        window,
        lambda number: plan.measure(*candidates[int(number)]),
        range(len(candidates)),
        fit=partial(plan.fitted, design, fit),
        folds=plan.FOLDS,
        train=_options(design.validation_iterations),
    )["score"].to_numpy()

    def best(*names: str) -> Candidate:
        among = {c: s for c, s in zip(candidates, scores, strict=True) if c[0] in names}
        return next(c for c, score in among.items() if score <= min(among.values()) + _TIE)

    by_measure = {name: best(EXPECTATION, name) for name in design.radii}
    return {EXPECTATION: _NEUTRAL, TUNED: best(EXPECTATION, *design.radii), **by_measure}


def _options(iterations: int) -> dict[str, Any]:
    return {"iterations": iterations, "upper_bound": "none", "gap": 1e-6}


def _mean_cost(policy: fx.Policy, days: xr.Dataset) -> float:
    return float(policy.simulate(days, keep="cost")["total_cost"].mean())
