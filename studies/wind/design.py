"""The design of the wind study, fixed before any policy met a test day.

Split. The first 60% of a history's whole days train, and the rest test. Errors are divided by
their standard deviation on the training days, which is all that sizes the portfolio.

Cells. A cell is a fit, a size, and a window of that many consecutive training days. A size's
windows are disjoint and spread evenly. A cell sees its own window alone. It scores every candidate
by its mean cost in cross-validation, and trains the expectation and each measure's best radius,
which may be none. "tuned" is the best candidate of all. Every policy meets every test day.

Primary comparison. The change in mean test cost from "expectation" to "tuned" under the same fit,
in percent. Two histories, two fits and four sizes make 16 of them. Robustness pays, or harms, where
the interval with Bonferroni's adjustment for 16 excludes zero.

Secondary comparisons, with unadjusted intervals. Each measure; the rolling horizon; perfect
foresight; the CVaR of a day's cost; and each of those against the other fit's expectation.

Intervals. Paired, by the jackknife: one variance from leaving out each window, and one from leaving
out each block of consecutive test days. They are added, and Student's t takes Satterthwaite's
degrees of freedom. A size with one window has an interval for that window only.

Convergence. In each size's first window every policy is trained further and tested again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

import flexcvx as fx

TRAINING_SHARE = 0.6
FITS = ("independent", "markov")
FOLDS = 2
TAIL = 0.1  # the share of test days in the CVaR
BLOCK_DAYS = 7
CONFIDENCE = 0.95
PRIMARY_COMPARISONS = 16

EXPECTATION, TUNED = "expectation", "tuned"
BASELINES = ("rolling horizon", "perfect foresight")


@dataclass(frozen=True)
class Design:
    windows: Mapping[int, int]  # how many, for each number of training days
    radii: Mapping[str, tuple[float, ...]]  # for E-CVaR, the weight of the worst fifth
    stages: int
    outcomes: int  # of an independent fit, and the states of a chain
    validation_iterations: int
    iterations: int
    further_iterations: int


FULL = Design(
    windows={5: 8, 15: 6, 50: 4, 200: 1},
    radii={
        "E-CVaR": (0.03, 0.1, 0.35),
        "L2": (0.02, 0.07, 0.25),
        "KL": (0.002, 0.025, 0.3),
        "Wasserstein": (0.02, 0.07, 0.25),
    },
    stages=24,
    outcomes=7,
    validation_iterations=4,
    iterations=12,
    further_iterations=24,
)
# Shows that the study runs, and nothing about wind.
QUICK = replace(
    FULL,
    windows={5: 2},
    radii={name: radii[-1:] for name, radii in FULL.radii.items()},
    stages=3,
    outcomes=3,
    validation_iterations=1,
    iterations=2,
    further_iterations=2,
)


class Cell(NamedTuple):
    fit: str
    size: int
    window: int
    first_day: int


def cells(design: Design, training_days: int) -> list[Cell]:
    """As many of the design's windows as fit side by side. A lone window takes the latest days."""
    found = []
    for size, wanted in design.windows.items():
        starts = np.linspace(training_days - size, 0, min(wanted, training_days // size))
        for window, start in enumerate(starts):
            found += [Cell(fit, size, window, int(start)) for fit in FITS]
    return found


def split(days: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    count = int(TRAINING_SHARE * days.sizes["path"])
    return days.isel(path=slice(count)), days.isel(path=slice(count, None))


def fitted(design: Design, fit: str, days: xr.Dataset) -> fx.Independent | fx.Markov:
    if fit == "markov":
        return fx.fit_markov(days, states=design.outcomes)
    return fx.fit_independent(days, outcomes=design.outcomes)


def measure(name: str, radius: float) -> fx.RiskMeasure:
    if radius == 0:
        return fx.Expectation()
    if name == "E-CVaR":
        return fx.ECVaR(tail=0.2, tail_weight=radius)
    return {"L2": fx.L2, "KL": fx.KL, "Wasserstein": fx.Wasserstein}[name](radius=radius)


def portfolio(design: Design, uncertainty: fx.Independent | fx.Markov) -> fx.Model:
    """A plant and a battery that each cover one standard deviation, the battery for four hours.

    The decision that matters is how much to pay the plant to keep the battery full against a
    shortfall that may not come. One state keeps the error of training small.
    """
    plant = fx.Conventional(up_limit=1, down_limit=1, up_cost=1, down_cost=0.1)
    battery = fx.Storage(
        capacity=4,
        initial_energy=2,
        charge_limit=1,
        discharge_limit=1,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        throughput_cost=0.02,
    )
    return fx.Model(
        {"plant": plant, "battery": battery},
        balance=fx.Balance(wind=fx.Random("wind"), shed_cost=10, spill_cost=0.2),
        terminal={"battery.energy": fx.TerminalValue(target=2, below=1.5)},
        uncertainty=uncertainty,
        stages=design.stages,
    )
