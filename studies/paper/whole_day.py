"""Figure 16: policies trained on a sample of the wind, and judged on its true distribution."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.paper.design import MEASURES, Size, bounds, read_case, stack, winds

# The paper's case, and the same with a requirement that makes timing matter; each with its gap.
CASES = {"out-of-sample": 1e-3, "tight-day": 1e-2}
SAMPLE_SIZE = 10
_SETTLED = 1e-6


def run(size: Size, workers: int | None = None) -> xr.Dataset:
    """Total costs by case, sample, measure and path, and those of a policy that knows the truth."""
    return stack("case", {case: _run_case(case, size, workers) for case in CASES})


def _run_case(case: str, size: Size, workers: int | None) -> xr.Dataset:
    model = read_case(case)
    options: dict[str, Any] = {"gap": CASES[case]}
    if size.day_iterations:
        options = {"iterations": size.day_iterations, "upper_bound": "none"}
    informed = model.train(**options)
    judge = partial(_judge, informed, options, size.test_paths)
    judged = fx.parallel_map(judge, range(size.samples), workers=workers)
    facts = {f"informed_{name}": value for name, value in _training(informed).items()}
    return stack("sample", dict(enumerate(judged))).assign(facts)


def _judge(informed: fx.Policy, options: dict[str, Any], paths: int, seed: int) -> xr.Dataset:
    """Each sample has test paths of its own, so intervals over samples cover both draws."""
    model, rng = informed.model, np.random.default_rng(seed)
    sample = rng.choice(winds(model), SAMPLE_SIZE)
    truth = {"wind": rng.choice(winds(model), (paths, model.stages))}
    believed = replace(model, uncertainty=fx.Independent(wind=sample))

    def costs(policy: fx.Policy) -> tuple[str, np.ndarray]:
        return "path", policy.simulate(truth, keep="cost")["total_cost"].to_numpy()

    parts = {}
    for name, risk in MEASURES.items():
        policy = believed.train(risk, seed=seed, **options)
        parts[name] = _training(policy).assign(total_cost=costs(policy))
    return stack("measure", parts).assign(
        sampled_wind=("outcome", sample), informed_cost=costs(informed)
    )


def _training(policy: fx.Policy) -> xr.Dataset:
    """The bounds, and the first iteration whose lower bound is the final one."""
    lower = policy.history["lower_bound"]
    settled = lower >= policy.lower_bound - _SETTLED * abs(policy.lower_bound)
    return bounds(policy).assign(settled_at=int(settled.idxmax("iteration")))
