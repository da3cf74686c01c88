"""Figures 10 to 15: repeated trainings on common paths, beside the answer over every path."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.paper.design import MEASURES, Size, bounds, read_case, stack, winds

GAP = 1e-4
SIMULATIONS = 50


def run(size: Size, workers: int | None = None) -> xr.Dataset:
    """Total costs of the exact and the trained policies. A `leaf` is one path of the whole tree."""
    model = read_case("in-sample")
    model = replace(model, uncertainty=fx.Independent(wind=winds(model)[: size.six_stage_outcomes]))
    solve = partial(model.solve, keep="outcome.wind")
    solved = fx.parallel_map(solve, MEASURES.values(), workers=workers)
    wind = solved[0]["outcome.wind"].transpose("path", "stage").to_numpy()
    trained = fx.parallel_map(partial(_train, model, wind), range(size.trainings), workers=workers)
    results = stack("training", dict(enumerate(trained)))
    return results.assign(
        wind=(("leaf", "stage"), wind),
        objective=("measure", [exact.attrs["objective"] for exact in solved]),
        exact_cost=(("measure", "leaf"), [exact["total_cost"].to_numpy() for exact in solved]),
    )


def _train(model: fx.Model, wind: np.ndarray, seed: int) -> xr.Dataset:
    """Each measure trained from scratch, and simulated on the same draw of leaves."""
    drawn, parts = np.random.default_rng(seed).integers(len(wind), size=SIMULATIONS), {}
    for name, risk in MEASURES.items():
        policy = model.train(risk, gap=GAP, seed=seed)
        parts[name] = bounds(policy).assign(
            simulated_cost=("path", _totals(policy.simulate({"wind": wind[drawn]}, keep="cost"))),
            trained_cost=("leaf", _totals(policy.evaluate(keep="cost"))),
        )
    hasty = model.train(MEASURES["worst"], iterations=1, upper_bound="none", seed=seed)
    return stack("measure", parts).assign(
        drawn_leaf=("path", drawn),
        worst_maximum_after_one_iteration=_totals(hasty.evaluate(keep="cost")).max(),
    )


def _totals(results: xr.Dataset) -> np.ndarray:
    return results["total_cost"].to_numpy()
