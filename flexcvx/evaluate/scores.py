"""From each path's totals to estimates with paired intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, stdtrit

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.model import Model, compiled
from flexcvx.results.dataset import RESULTS_FORMAT
from flexcvx.results.sense import in_costs
from flexcvx.risk import CVaR
from flexcvx.units import Renewable

TOTALS = ("total_cost", "shed_energy", "curtailment", "spilled_energy", "discomfort")
METRICS = ("mean_cost", "cvar_cost", "max_cost", *TOTALS[1:])
UNDELIVERED = "undelivered_energy"  # one more total, where there are vehicles
_RESAMPLES = 2000
_DRAWS_AT_ONCE = 1_000_000


def sources(model: Model) -> dict[str, list[str]]:
    """For each total but the cost, the model's variables that add up to it."""
    renewables = [name for name in sorted(model.units) if isinstance(model.units[name], Renewable)]
    wanted = {
        "shed_energy": ["shed"],
        "curtailment": [f"{unit}.curtail" for unit in sorted(model.units)],
        "spilled_energy": ["spill", *(f"{unit}.curtailed" for unit in renewables)],
        "discomfort": [f"{unit}.discomfort" for unit in sorted(model.units)],
    }
    labels = compiled(model).problem.labels
    return {total: [name for name in names if name in labels] for total, names in wanted.items()}


def recorded(model: Model, keep: Sequence[str] = ()) -> list[str]:
    """What a run must record for its totals, and those of `keep` that the model has."""
    needed = (name for names in sources(model).values() for name in names)
    return ["cost", *needed, *compiled(model).known(keep)]


def totals(model: Model, run: xr.Dataset) -> Floats:
    """A row for each of `TOTALS`, with a column per path."""
    rows = [in_costs(run)["total_cost"].to_numpy()]
    for total, names in sources(model).items():
        summed = np.zeros((len(rows[0]), model.stages))
        for name in names:
            summed += np.nansum(run[name].to_numpy().reshape(*summed.shape, -1), axis=2)
        hours = 1 if total == "discomfort" else compiled(model).horizon.lengths
        rows.append((summed * hours).sum(axis=1))
    return np.array(rows)


@dataclass(frozen=True)
class Bootstrap:
    """Resamples circular blocks of consecutive paths, the same ones for every contestant."""

    tail: float
    confidence: float
    block: int | None
    seed: int

    def __post_init__(self) -> None:
        checks.positive("tail", self.tail, high=1)
        if checks.positive("confidence", self.confidence, high=1) == 1:
            raise InputError("confidence: must be below 1; give a share such as 0.95")
        if self.block is not None:
            checks.count("block", self.block)
        checks.count("seed", self.seed, low=0)

    def length(self, paths: int) -> int:
        if self.block is None:
            return max(1, min(round(1.5 * paths ** (1 / 3)), paths // 4))
        if self.block > max(1, paths // 2):
            raise InputError(
                f"block: {paths} paths do not hold two blocks of {self.block}; use a shorter one"
            )
        return self.block

    def estimates(self, table: Floats) -> Floats:
        """(contestants, metrics), from `table` (contestants, totals, paths)."""
        return self._metrics(table, np.arange(table.shape[2])[None])[..., 0]

    def summary(self, table: Floats, reference: int, order: Ints) -> dict[str, Floats]:
        """Estimates, differences and their limits. `order` puts the paths in time order."""
        estimate, paths = self.estimates(table), len(order)
        draws = self._draws(table, order)
        limits = np.full((4, *estimate.shape), np.nan)
        if paths > 1:
            # Plain percentiles are too narrow when blocks are few: widen them as Student's t does.
            blocks = paths / self.length(paths)
            reach = stdtrit(blocks - 1, (1 + self.confidence) / 2) * np.sqrt(blocks / (blocks - 1))
            levels = ndtr([-reach, reach])
            limits = np.vstack(
                [np.quantile(d, levels, axis=2) for d in (draws, draws - draws[reference])]
            )
        return {
            "estimate": estimate,
            "lower": limits[0],
            "upper": limits[1],
            "difference": estimate - estimate[reference],
            "difference_lower": limits[2],
            "difference_upper": limits[3],
        }

    def attrs(self, paths: int) -> dict[str, Any]:
        return {
            "flexcvx_format": RESULTS_FORMAT,
            "tail": float(self.tail),
            "confidence": float(self.confidence),
            "block": self.length(paths),
            "max_cost_limits": "resampling repeats these paths, so the limits show how much the "
            "worst one rests on a few of them; they do not bound a new path",
        }

    def _draws(self, table: Floats, order: Ints) -> Floats:
        paths, rng = len(order), np.random.default_rng(self.seed)
        block, step, draws = self.length(paths), max(1, _DRAWS_AT_ONCE // paths), []
        for done in range(0, _RESAMPLES, step):
            starts = rng.integers(paths, size=(min(step, _RESAMPLES - done), -(-paths // block)))
            picks = (starts[..., None] + np.arange(block)).reshape(len(starts), -1)[:, :paths]
            draws.append(self._metrics(table, order[picks % paths]))
        return np.concatenate(draws, axis=2)

    def _metrics(self, table: Floats, picks: Ints) -> Floats:
        """(contestants, metrics, samples), for each row of `picks`."""
        by_rank, found = CVaR(self.tail).probabilities(np.arange(picks.shape[1])), []
        for costs, *others in table:
            ranked = np.sort(costs[picks], axis=1)
            means = (row[picks].mean(axis=1) for row in others)
            found.append([ranked.mean(axis=1), ranked @ by_rank, ranked[:, -1], *means])
        return np.array(found)


def scorecard(
    dimension: str,
    labels: Sequence[Any],
    table: Floats,
    reference: int,
    bootstrap: Bootstrap,
    coords: Mapping[str, Any],
) -> xr.Dataset:
    """The layout that backtests, comparisons and cross-validations share."""
    paths = table.shape[2]
    order = np.argsort(coords["day"][1], kind="stable") if "day" in coords else np.arange(paths)
    summary = bootstrap.summary(table, reference, order)
    more = [UNDELIVERED] * (table.shape[1] > len(TOTALS))
    return xr.Dataset(
        {name: ((dimension, "path"), table[:, at]) for at, name in enumerate([*TOTALS, *more])}
        | {name: ((dimension, "metric"), values) for name, values in summary.items()},
        {dimension: list(labels), "metric": [*METRICS, *more], "path": range(paths), **coords},
        {**bootstrap.attrs(paths), "reference": labels[reference]},
    )
