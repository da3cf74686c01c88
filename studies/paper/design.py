"""The cases, the measures, and the size of each experiment."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.cases import case_path

# The paper gives these parameters for figure 4 only. Its "KL" is the reverse direction.
MEASURES: dict[str, fx.RiskMeasure] = {
    "expectation": fx.Expectation(),
    "ecvar": fx.ECVaR(tail=0.5, tail_weight=0.5),
    "l2": fx.L2(radius=0.2),
    "reverse-kl": fx.ReverseKL(radius=0.2),
    "worst": fx.Worst(),
}
SAME_COST = 1e-4  # costs closer than this differ only by the solvers' tolerances


@dataclass(frozen=True, kw_only=True)
class Size:
    """How much of the six-stage and the 24-stage experiments to run."""

    six_stage_outcomes: int  # the lowest so many of its four winds
    trainings: int
    samples: int
    test_paths: int  # for each sample
    day_iterations: int | None  # in place of training the 24-stage cases to a gap


FULL = Size(six_stage_outcomes=4, trainings=50, samples=25, test_paths=400, day_iterations=None)
QUICK = Size(six_stage_outcomes=3, trainings=2, samples=2, test_paths=10, day_iterations=2)


def read_case(name: str) -> fx.Model:
    return fx.read_case(case_path(name))


def winds(model: fx.Model) -> np.ndarray:
    """The outcomes of a case whose wind is the same in every stage."""
    assert isinstance(model.uncertainty, fx.Independent)
    return np.asarray(model.uncertainty.values["wind"])


def stack(dim: str, parts: dict) -> xr.Dataset:
    """Datasets of one shape, along a new dimension that their keys label."""
    joined = xr.concat(list(parts.values()), dim, data_vars="all", combine_attrs="drop_conflicts")
    return joined.assign_coords({dim: list(parts)})


def bounds(policy: fx.Policy) -> xr.Dataset:
    """Where training stopped, and why."""
    return xr.Dataset(
        {
            "lower_bound": policy.lower_bound,
            "upper_bound": np.nan if policy.upper_bound is None else policy.upper_bound,
            "iterations": policy.iterations,
            "status": policy.status,
        }
    )
