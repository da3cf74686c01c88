"""The numbers that the paper's claims are checked against."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from studies.paper.design import SAME_COST

PATH_COUNTS = (50, 500, 5000)


def chance_of_higher_maximum(first: np.ndarray, second: np.ndarray, paths: int) -> float:
    """The exact chance that `first` has the higher maximum on common, equally likely paths."""
    levels = np.unique(first)[:, None]
    beaten = second < levels - SAME_COST
    # The maximum of `first` is at a level if all draws are at most that, but not all are below it.
    at_most, below = (beaten & (first <= levels)), (beaten & (first < levels))
    return float(np.sum(at_most.mean(axis=1) ** paths - below.mean(axis=1) ** paths))


def margin(values: xr.DataArray, dim: str) -> xr.DataArray:
    """Half the 95% Student interval for the mean of independent repeats along `dim`."""
    count = values.sizes[dim]
    return stats.t.ppf(0.975, count - 1) * values.std(dim, ddof=1) / np.sqrt(count)


def over_expectation(values: xr.DataArray) -> xr.DataArray:
    """Each measure's values less those of the expectation policy."""
    return values - values.sel(measure="expectation", drop=True)


def report(three: xr.Dataset, six: xr.Dataset, day: xr.Dataset) -> str:
    """Every table, as text."""
    tables = {
        "Three stages": _three_stage(three),
        f"Six stages, {six.sizes['leaf']:,} paths": _six_stage(six),
        "Six stages: worst case has a higher maximum than expectation": _anomaly(six),
    }
    for case in day["case"].to_numpy():
        tables[f"24 stages, {case}"] = _whole_day(day.sel(case=case, drop=True))
    parts = [f"{title}\n{table.to_string()}\n" for title, table in tables.items()]
    return "\n".join([*parts, "Intervals are 95%, over trainings or samples."])


def _three_stage(three: xr.Dataset) -> pd.DataFrame:
    exact = three["objective"]
    distance = abs(three[["lower_bound", "upper_bound"]] / exact - 1).to_dataarray().max("variable")
    return _table(
        {
            "exact": _each(exact, "{:.7f}"),
            "SDDP, lower": _each(three["lower_bound"], "{:.7f}"),
            "SDDP, upper": _each(three["upper_bound"], "{:.7f}"),
            "relative distance": _each(distance, "{:.0e}"),
        }
    )


def _six_stage(six: xr.Dataset) -> pd.DataFrame:
    exact, trained, simulated = six["exact_cost"], six["trained_cost"], six["simulated_cost"]
    mean, maximum = simulated.mean("path"), simulated.max("path")

    def same(costs: xr.DataArray, *dims: str) -> pd.Series:
        return _each((abs(over_expectation(costs)) <= SAME_COST).mean(dims), "{:.1%}")

    return _table(
        {
            "converged": _count(six["status"] == "converged", "training"),
            "exact: objective": _each(six["objective"]),
            "exact: mean": _each(exact.mean("leaf")),
            "exact: maximum": _each(exact.max("leaf")),
            "exact: same cost as expectation": same(exact, "leaf"),
            "trained, all paths: mean": _span(trained.mean("leaf"), "training"),
            "trained, all paths: maximum": _span(trained.max("leaf"), "training"),
            "trained, all paths: same cost": same(trained, "training", "leaf"),
            "simulated: mean": _interval(mean, "training"),
            "simulated: maximum": _interval(maximum, "training"),
            "simulated: mean - expectation's": _interval(over_expectation(mean), "training"),
            "simulated: maximum - expectation's": _interval(over_expectation(maximum), "training"),
        }
    )


def _anomaly(six: xr.Dataset) -> pd.DataFrame:
    def chance(costs: xr.DataArray, paths: int) -> str:
        costs = costs.round(6)  # far fewer levels, once the solver's noise is gone
        pairs = (costs.sel(measure=name).to_numpy() for name in ("worst", "expectation"))
        runs = zip(*map(np.atleast_2d, pairs), strict=True)
        return f"{np.mean([chance_of_higher_maximum(w, e, paths) for w, e in runs]):.2%}"

    def seen(maximum: xr.DataArray) -> str:
        higher = over_expectation(maximum).sel(measure="worst") > SAME_COST
        return f"{int(higher.sum())} of {higher.size}"

    exact, trained = six["exact_cost"], six["trained_cost"]
    maximum = trained.max("leaf")
    hasty = maximum.where(maximum["measure"] != "worst", six["worst_maximum_after_one_iteration"])
    rows = {
        "seen on all paths": [seen(exact.max("leaf")), seen(maximum)],
        "the same, worst case trained for one iteration": ["", seen(hasty)],
        f"seen on {six.sizes['path']} paths": [
            seen(exact.isel(leaf=six["drawn_leaf"]).max("path")),
            seen(six["simulated_cost"].max("path")),
        ],
    }
    for paths in PATH_COUNTS:
        rows[f"chance on {paths:,} paths"] = [chance(exact, paths), chance(trained, paths)]
    return pd.DataFrame(rows, index=["exact", "trained"]).T


def _whole_day(day: xr.Dataset) -> pd.DataFrame:
    costs = day["total_cost"]
    mean, maximum = costs.mean("path"), costs.max("path")
    regret = mean - day["informed_cost"].mean("path")
    return _table(
        {
            "converged": _count(day["status"] == "converged", "sample"),
            "iterations": _span(day["iterations"], "sample", "{}"),
            "lower bound final by iteration 2": _count(day["settled_at"] <= 2, "sample"),
            "mean": _interval(mean, "sample"),
            "maximum": _interval(maximum, "sample"),
            "mean - informed policy's": _interval(regret, "sample"),
            "mean - expectation's": _interval(over_expectation(mean), "sample"),
            "maximum - expectation's": _interval(over_expectation(maximum), "sample"),
            "lower mean than expectation": _count(over_expectation(mean) < -SAME_COST, "sample"),
        }
    )


def _table(rows: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(rows).rename_axis(None).T


def _each(values: xr.DataArray, form: str = "{:z.4f}") -> pd.Series:
    return values.to_series().map(form.format)


def _count(flags: xr.DataArray, dim: str) -> pd.Series:
    return _each(flags.sum(dim), f"{{}} of {flags.sizes[dim]}")


def _span(values: xr.DataArray, dim: str, form: str = "{:.3f}") -> pd.Series:
    return _each(values.min(dim), form) + " to " + _each(values.max(dim), form)


def _interval(values: xr.DataArray, dim: str) -> pd.Series:
    return _each(values.mean(dim), "{:z.3f}") + _each(margin(values, dim), " +/- {:.3f}")
