"""A backtest or a comparison, as each run's saving against one baseline."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.evaluate.baselines.running import FORESIGHT
from flexcvx.evaluate.scores import Bootstrap
from flexcvx.io.report import words
from flexcvx.io.report.words import Words
from flexcvx.plot import reading

# With fewer paths, resampling gives intervals that are too narrow to rest a finding on.
FEWEST_PATHS = 10


class Saving(NamedTuple):
    """The mean saving and its limits, which are NaN if the paths are too few."""

    mean: float
    low: float
    high: float
    verdict: str


def resampled(results: xr.Dataset, costs: Floats, reference: int) -> dict[str, Floats]:
    """The paired bootstrap's summary of `costs` (runs, paths), with the results' own settings."""
    attrs, paths = results.attrs, costs.shape[1]
    block = attrs.get("block")
    bootstrap = Bootstrap(
        attrs.get("tail", 0.1),
        attrs.get("confidence", 0.95),
        None if block is None or block > paths // 2 else int(block),
        attrs.get("seed", 0),
    )
    return bootstrap.summary(costs[:, None], reference, reading.in_time_order(results))


@dataclass(frozen=True, eq=False)
class Contest:
    """Its figures come from the paths that are there, since a user may have selected some."""

    results: xr.Dataset
    dim: str
    say: Words
    _known_limits: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, results: xr.Dataset, say: Words) -> "Contest | None":
        dims = reading.variants(results)
        if (
            len(dims) != 1
            or "difference" not in results
            or "path" not in results["total_cost"].dims
        ):
            return None
        return cls(results, dims[0], say) if np.isfinite(results["total_cost"]).all() else None

    def by_path(self, name: str) -> Floats:
        return self.results[name].transpose(self.dim, "path").to_numpy()

    @cached_property
    def costs(self) -> Floats:
        return self.by_path("total_cost")

    @cached_property
    def means(self) -> Floats:
        return self.costs.mean(axis=1)

    @cached_property
    def labels(self) -> list[object]:
        return self.results.get_index(self.dim).tolist()

    @cached_property
    def is_baseline(self) -> list[bool]:
        if "status" in self.results and self.results["status"].dims == (self.dim,):
            return [not status for status in self.results["status"].to_numpy()]
        return [label in words.BASELINES for label in self.labels]

    @cached_property
    def names(self) -> list[words.Name]:
        return words.names(self.results, self.dim, self.is_baseline)

    @cached_property
    def risks(self) -> list[str]:
        """Each run's measure, or "" if it is not known, as after a selection among the runs."""
        risks = [str(risk) for risk in np.ravel(self.results.attrs.get("risks", ()))]
        lines_up = [not risk for risk in risks] == self.is_baseline
        return risks if lines_up else [""] * len(self.labels)

    @cached_property
    def foresight(self) -> int | None:
        at = self.labels.index(FORESIGHT) if FORESIGHT in self.labels else None
        return at if at is not None and self.is_baseline[at] else None

    @cached_property
    def rules(self) -> list[int]:
        """The baselines that could be run in practice, the most usual first."""
        order = {name: place for place, name in enumerate(words.BASELINES)}
        found = [at for at, own in enumerate(self.is_baseline) if own and at != self.foresight]
        return sorted(found, key=lambda at: order.get(str(self.labels[at]), len(order)))

    @cached_property
    def baseline(self) -> int:
        """The reference if the user chose one, or else a rule, or else the first run."""
        reference = self.results.attrs.get("reference")
        if self.dim == "policy" and reference in self.labels[1:]:
            return self.labels.index(reference)
        return self.rules[0] if self.rules else 0

    @cached_property
    def policies(self) -> list[int]:
        """The trained policies (or else the rules) other than the baseline, the cheapest first."""
        found = [at for at, own in enumerate(self.is_baseline) if not own and at != self.baseline]
        found = found or [at for at in self.rules if at != self.baseline]
        return sorted(found, key=lambda at: round(float(self.means[at]) / self.say.noise))

    @property
    def paths(self) -> int:
        return int(self.costs.shape[1])

    def savings(self, against: int) -> list[Saving]:
        """Each run's saving against one of them."""
        gains, found = self.costs[against] - self.costs, []
        for gain, (low, high) in zip(gains, self._limits(against)[:, 0], strict=True):
            mean, low, high = (self.say.clean(value) for value in (gain.mean(), low, high))
            verdict = words.BETTER if min(low, mean) > 0 else words.UNCLEAR
            verdict = words.WORSE if max(high, mean) < 0 else verdict
            if np.abs(gain).max() <= self.say.noise:
                verdict = words.SAME
            elif np.isnan(low):
                verdict = ""
            found.append(Saving(mean, low, high, verdict))
        return found

    @cached_property
    def against_baseline(self) -> list[Saving]:
        return self.savings(self.baseline)

    def differs_on_bad_days(self, at: int) -> bool:
        """Whether a run's mean over its worst paths is clearly not the baseline's."""
        low, high = self._limits(self.baseline)[at, 1]
        return bool(self.say.clean(low) > 0 or self.say.clean(high) < 0)

    def _limits(self, against: int) -> Floats:
        """The limits of the savings, by (run, mean or tail, low or high)."""
        if against not in self._known_limits:
            self._known_limits[against] = -np.stack(self._differences(against), axis=-1)[:, :2]
        return self._known_limits[against]

    def _differences(self, against: int) -> list[Floats]:
        if self.paths < FEWEST_PATHS:
            return [np.full((len(self.costs), 2), np.nan)] * 2
        ends, metrics = ("difference_upper", "difference_lower"), ["mean_cost", "cvar_cost"]
        if "metric" in self.results.dims and set(metrics) <= set(self.results.get_index("metric")):
            stored = self.results[["estimate", *ends]].sel(metric=metrics).transpose(self.dim, ...)
            is_current = np.allclose(stored["estimate"][:, 0], self.means, rtol=1e-12, atol=0)
            if is_current and self.results.attrs.get("reference") == self.labels[against]:
                return [stored[end].to_numpy() for end in ends]
        summary = resampled(self.results, self.costs, against)
        return [summary[end] for end in ends]
