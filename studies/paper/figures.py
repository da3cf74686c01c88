"""Figures 4 to 16, numbered as in the paper."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import flexcvx as fx
from studies.paper.design import MEASURES
from studies.paper.findings import over_expectation

BLUE, ORANGE = "#1f77b4", "#e6780e"
CASE_TITLES = {"out-of-sample": "Requirement 5 (the paper's)", "tight-day": "Requirement 60"}


def write(folder: Path, three: xr.Dataset, six: xr.Dataset, day: xr.Dataset) -> None:
    """Save figure-04.png to figure-16.png."""
    figures = [_objectives(three), *_trees(three), *_six_stage(six), _whole_day(day)]
    note = " (quick run)" if three.attrs["run"] == "quick" else ""
    for number, figure in enumerate(figures, start=4):
        figure.suptitle(f"Figure {number}{note}. {figure.get_suptitle()}", fontsize="medium")
        # `savefig` would draw each figure twice.
        FigureCanvasAgg(figure).print_png(folder / f"figure-{number:02}.png")


def _figure(title: str, height: float = 4.2, width: float = 8) -> Figure:
    figure = Figure((width, height), dpi=100, layout="constrained")
    figure.suptitle(title)
    return figure


def _label(ax: Axes, values: xr.DataArray, y_label: str) -> None:
    ax.set_xticks(range(values.sizes["measure"]), values["measure"].to_numpy())
    ax.set(xlabel="risk measure", ylabel=y_label, axisbelow=True)
    ax.grid(axis="y", color="#e6e6e6")
    ax.spines[["top", "right"]].set_visible(False)


def _legend(figure: Figure) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small")


def _objectives(three: xr.Dataset) -> Figure:
    figure = _figure("Three stages: the objective by each method")
    ax, x = figure.subplots(), np.arange(three.sizes["measure"])
    methods = (("objective", "exact", BLUE, -0.22), ("lower_bound", "SDDP's bound", ORANGE, 0.22))
    for name, label, colour, shift in methods:
        bars = ax.bar(x + shift, three[name], 0.42, color=colour, label=label)
        ax.bar_label(bars, fmt="%.4f", fontsize="small")
    ax.margins(y=0.1)
    _label(ax, three["objective"], "nested risk of the cost")
    _legend(figure)
    return figure


def _trees(three: xr.Dataset) -> Iterator[Figure]:
    for name, risk in MEASURES.items():
        exact = three.sel(measure=name, drop=True)
        figure = _figure(f"Three stages under {risk}", height=7.5)
        fx.plot.tree(
            exact.assign_attrs(objective=float(exact["objective"])),
            probability="nominal" if name == "expectation" else "worst_case",
            ax=figure.subplots(),
        )
        yield figure


def _boxes(ax: Axes, values: xr.DataArray, y_label: str) -> None:
    """A box for each measure, over all other dimensions, with whiskers to the extremes."""
    rows = values.transpose("measure", ...).to_numpy().reshape(values.sizes["measure"], -1)
    x = np.arange(len(rows))
    style: dict[str, Any] = {"medianprops": {"color": "black", "linewidth": 1.6}, "widths": 0.45}
    ax.boxplot(rows.T, positions=x, whis=(0, 100), label="median, quartiles and range", **style)
    ax.plot(x, rows.mean(axis=1), "o", color=BLUE, markersize=5, label="mean", zorder=3)
    _label(ax, values, y_label)


def _excess(values: xr.DataArray) -> xr.DataArray:
    return over_expectation(values).drop_sel(measure="expectation")


def _six_stage(six: xr.Dataset) -> Iterator[Figure]:
    simulated, exact, leaves = six["simulated_cost"], six["exact_cost"], six.sizes["leaf"]
    runs = f"{six.sizes['training']} trainings, each on {six.sizes['path']} common paths"

    def figure(title: str, y_label: str, sampled: xr.DataArray, truth: xr.DataArray) -> Figure:
        drawn = _figure(f"Six stages: {y_label}\n{title}")
        ax = drawn.subplots()
        _boxes(ax, sampled, y_label)
        marks = truth.transpose("measure", ...).to_numpy().reshape(truth.sizes["measure"], -1)
        x = np.arange(len(marks)).repeat(marks.shape[1]) + 0.33
        label = f"exact {truth.name} over all {leaves:,} paths"
        ax.plot(x, marks.ravel(), "<", color=ORANGE, label=label)
        _legend(drawn)
        return drawn

    mean, maximum = simulated.mean("path"), simulated.max("path")
    true_mean = exact.mean("leaf").rename("mean")
    true_maximum = exact.max("leaf").rename("maximum")
    both = xr.concat([true_mean, true_maximum], "statistic").rename("mean and maximum")
    less = " less expectation's"
    first = f"one training, on {six.sizes['path']} paths"
    yield figure(first, "total cost", simulated.isel(training=0), both)
    yield figure(runs, "mean cost", mean, true_mean)
    yield figure(runs, "maximum cost", maximum, true_maximum)
    yield figure(runs, "a path's cost" + less, _excess(simulated), _excess(true_mean))
    yield figure(runs, "mean cost" + less, _excess(mean), _excess(true_mean))
    yield figure(runs, "maximum cost" + less, _excess(maximum), _excess(true_maximum))


def _whole_day(day: xr.Dataset) -> Figure:
    title = (
        f"24 stages: {day.sizes['sample']} training samples of {day.sizes['outcome']} winds, "
        f"each judged on {day.sizes['path']} true paths"
    )
    figure = _figure(title, height=7.2, width=12)
    for row, (case, name) in zip(figure.subplots(2, 3), CASE_TITLES.items(), strict=True):
        costs = day["total_cost"].sel(case=case)
        _boxes(row[0], costs, "total cost")
        _boxes(row[1], _excess(costs.mean("path")), "mean cost less expectation's")
        _boxes(row[2], _excess(costs.max("path")), "maximum cost less expectation's")
        for ax, over in zip(row, ("path", "sample", "sample"), strict=True):
            ax.set_title(f"{name}, by {over}", loc="left", fontsize="medium")
            ax.tick_params(labelsize="small")
            low, high = ax.get_ylim()
            ax.set_ylim(min(low, high - 0.1), max(high, low + 0.1))  # do not magnify solver noise
    _legend(figure)
    return figure
