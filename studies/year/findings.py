"""The study's table and figure, with paired intervals."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from studies.year.design import (
    BLOCK_DAYS,
    COMPARISONS,
    CONFIDENCE,
    EXPECTATION,
    FORESIGHT,
    ON_ARRIVAL,
    PLANNER,
    RESAMPLES,
    ROBUST,
    TAIL,
)
from studies.year.fleet import Floats
from studies.year.study import mean_of_worst

_HEADINGS = ("mean cost, EUR a day", f"worst {TAIL:.0%} of days, EUR", "undelivered, kWh a day")


def resampled(results: xr.Dataset, policy: str) -> Floats:
    """(metrics, samples): the days as they came, and then the same resamples for every policy."""
    count = results.sizes["day"]
    block = max(1, min(BLOCK_DAYS, count // 2))
    starts = np.random.default_rng(0).integers(count, size=(RESAMPLES, -(-count // block), 1))
    picks = (starts + np.arange(block)).reshape(RESAMPLES, -1)[:, :count] % count
    picks = np.vstack([np.arange(count), picks])
    cost, lacking = (
        results[n].sel(policy=policy).to_numpy()[picks] for n in ("cost", "undelivered")
    )
    return np.array([cost.mean(axis=1), mean_of_worst(cost, TAIL), lacking.mean(axis=1)])


def _cells(samples: Floats, sign: str = "") -> list[str]:
    low, high = np.quantile(samples[:, 1:], [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=1)
    rows = zip(samples[:, 0], low, high, strict=True)
    return [f"{x:{sign}z.2f} [{a:{sign}z.2f}, {b:{sign}z.2f}]" for x, a, b in rows]


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def report(results: xr.Dataset) -> str:
    """Markdown."""
    samples = {str(name): resampled(results, name) for name in results["policy"].to_numpy()}
    worst, deviation = results["cost"].max("day"), results["deviation"].mean("day")
    levels = [
        [name, *_cells(own), f"{worst.loc[name]:.2f}", f"{deviation.loc[name]:.0f}"]
        for name, own in samples.items()
    ]
    changes = [[f"{a} minus {b}", *_cells(samples[a] - samples[b], "+")] for a, b in COMPARISONS]
    days, attrs = results.indexes["day"], results.attrs
    tried = ", ".join(
        f"{r:g}: {s:.3f}" for r, s in zip(attrs["radii"], attrs["scores"], strict=True)
    )
    return "\n\n".join(
        [
            f"{len(days)} test days, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}. The cars took "
            f"{results['charged'].loc[ON_ARRIVAL].mean():.0f} kWh a day. The radius is "
            f"{attrs['radius']:g} (scores on the past: {tried}).",
            _table(["", *_HEADINGS, "worst day, EUR", "deviation, kWh a day"], levels),
            _table(["difference", *_HEADINGS], changes),
        ]
    )


def draw(results: xr.Dataset, path: Path) -> None:
    from matplotlib.dates import DateFormatter  # Matplotlib is slow to import
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes: Any = figure.subplots(1, 2)
    colours = {PLANNER: "#2ca02c", EXPECTATION: "#1f77b4", ROBUST: "#e6780e", FORESIGHT: "#777777"}
    for ax, reference in zip(axes, (ON_ARRIVAL, PLANNER), strict=True):
        saved = (results["cost"].sel(policy=reference, drop=True) - results["cost"]).cumsum("day")
        for name in (name for name in colours if name != reference):
            ax.plot(results["day"], saved.sel(policy=name), color=colours[name], label=name)
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set(title=f"Saved so far against {reference}", ylabel="EUR")
        ax.xaxis.set_major_formatter(DateFormatter("%b"))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)
