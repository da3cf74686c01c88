"""A study's results as tables."""

from collections.abc import Callable, Sequence

import pandas as pd
import xarray as xr

from studies.wind.design import BASELINES, EXPECTATION, FITS, PRIMARY_COMPARISONS, TUNED


def measures(results: xr.Dataset) -> list[str]:
    others = (EXPECTATION, TUNED, *BASELINES)
    return [str(name) for name in results["policy"].to_numpy() if name not in others]


def report(results: xr.Dataset) -> str:
    """A change is in percent of the expectation's cost under the same fit, unless it says not."""
    robust = [TUNED, *measures(results)]
    tables = {
        "Primary: change in mean cost, in percent, with the 95% interval adjusted for "
        f"{PRIMARY_COMPARISONS} comparisons": _table(results, _primary),
        "Change in mean cost, in percent, with unadjusted 95% intervals": _table(
            results, lambda row: _changes(row, [*robust, *BASELINES], "mean")
        ),
        "Change in the cost of the worst tenth of days, likewise": _table(
            results, lambda row: _changes(row, [*robust, *BASELINES], "cvar")
        ),
        "Change in mean cost from the expectation under the other fit, likewise": _table(
            results, _across_fits
        ),
        "Median radius chosen, and in how many windows it was above 0": _table(
            results, lambda row: {name: _radius(row, name) for name in measures(results)}
        ),
        "Further training in the first window: the largest moves among the policies, in percent": (
            _table(results, _convergence)
        ),
    }
    heading = (
        f"{results.attrs['history']}: trained within {results.attrs['training']}, tested on "
        f"{results.attrs['test']}.\nPower is in units of {results.attrs['scale']:.4g}. The cells "
        f"took {float(results['seconds'].sum()):.0f} s of processor time."
    )
    return "\n\n".join([heading, *(f"{title}\n{table}" for title, table in tables.items())])


def _table(results: xr.Dataset, columns: Callable[[xr.Dataset], dict[str, str]]) -> str:
    rows = {
        (fit, size): columns(
            results.sel(fit=fit, size=size).dropna("window", subset=["seconds"], how="all")
        )
        for fit in FITS
        for size in results["size"].to_numpy()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["fit", "days"]).to_string()


def _interval(found: xr.Dataset, prefix: str = "") -> str:
    low, high = float(found[f"{prefix}lower"]), float(found[f"{prefix}upper"])
    return f"{float(found['change']):+.1f} ({low:+.1f}, {high:+.1f})"


def _primary(row: xr.Dataset) -> dict[str, str]:
    found = row.sel(reference=row["fit"].item(), policy=TUNED, metric="mean")
    pays, harms = found["adjusted_upper"] < 0, found["adjusted_lower"] > 0
    return {
        "windows": str(row.sizes["window"]),
        "expectation's cost": f"{float(row['total_cost'].sel(policy=EXPECTATION).mean()):.2f}",
        TUNED: _interval(found, "adjusted_"),
        "robustness": "pays" if pays else "harms" if harms else "not shown to matter",
    }


def _changes(row: xr.Dataset, policies: Sequence[str], metric: str) -> dict[str, str]:
    found = row.sel(reference=row["fit"].item(), metric=metric)
    return {name: _interval(found.sel(policy=name)) for name in policies}


def _across_fits(row: xr.Dataset) -> dict[str, str]:
    other = next(fit for fit in FITS if fit != row["fit"].item())
    found = row.sel(reference=other, metric="mean")
    return {name: _interval(found.sel(policy=name)) for name in (EXPECTATION, TUNED)}


def _radius(row: xr.Dataset, name: str) -> str:
    radii = row["radius"].sel(policy=name)
    return f"{float(radii.median()):.3g}, {int((radii > 0).sum())} of {radii.size}"


def _convergence(row: xr.Dataset) -> dict[str, str]:
    first = row.sel(window=0).drop_sel(policy=list(BASELINES))
    before, after = first["total_cost"].mean("path"), first["further_mean_cost"]
    ratios = [costs / costs.sel(policy=EXPECTATION) for costs in (before, after)]
    moves = {
        "lower bound": first["further_lower_bound"] / first["lower_bound"] - 1,
        "test cost": after / before - 1,
        "change from expectation": ratios[1] - ratios[0],
    }
    return {name: f"{100 * float(abs(move).max()):.2f}" for name, move in moves.items()}
