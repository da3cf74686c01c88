"""The study's figures: a panel for each history, and training days along the x axis."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studies.wind.design import EXPECTATION, FITS, TUNED
from studies.wind.findings import measures

_FIT_NAMES = {"independent": "independent fit", "markov": "Markov fit"}
_COLOURS = ("#1f77b4", "#e6780e", "#2ca02c", "#9467bd")
_DPI = 110


def write(out: Path, studies: Sequence[xr.Dataset]) -> None:
    _overview(studies).savefig(out / "wind.png", dpi=_DPI)
    _by_measure(studies).savefig(out / "wind-measures.png", dpi=_DPI)


def _overview(studies: Sequence[xr.Dataset]) -> Figure:
    figure, axes = _panels(1, len(studies), "Cost on held-out days")
    for ax, results in zip(axes[0], studies, strict=True):
        found = results.sel(reference="independent", metric="mean")
        series = {
            "robust, independent fit": found.sel(fit="independent", policy=TUNED),
            "expectation, Markov fit": found.sel(fit="markov", policy=EXPECTATION),
            "robust, Markov fit": found.sel(fit="markov", policy=TUNED),
        }
        _draw(ax, _name(results), series)
        foresight = found["change"].sel(fit="independent", policy="perfect foresight")
        ax.plot(
            foresight,
            "--" if foresight.size > 1 else "_",
            color="#777777",
            linewidth=1,
            label="perfect foresight",
        )
    return _finish(figure, "mean cost against expectation\nwith an independent fit (%)")


def _by_measure(studies: Sequence[xr.Dataset]) -> Figure:
    figure, axes = _panels(len(FITS), len(studies), "Each measure, at its cross-validated radius")
    for row, fit in zip(axes, FITS, strict=True):
        for ax, results in zip(row, studies, strict=True):
            found = results.sel(reference=fit, fit=fit, metric="mean")
            series = {name: found.sel(policy=name) for name in measures(results)}
            _draw(ax, f"{_name(results)}, {_FIT_NAMES[fit]}", series)
    return _finish(figure, "mean cost against expectation\nwith the same fit (%)")


def _name(results: xr.Dataset) -> str:
    return str(results.attrs["history"]).replace("$", r"\$")


def _panels(rows: int, columns: int, title: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(7, 4.4 * columns), 1.6 + 2.8 * rows), layout="constrained")
    figure.suptitle(f"{title} (unadjusted 95% intervals; lower is better)", fontsize="medium")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey="row")


def _draw(ax: Axes, title: str, series: dict[str, xr.Dataset]) -> None:
    for place, (label, found) in enumerate(series.items()):
        sizes, middle = found["size"].to_numpy(), found["change"]
        ax.errorbar(
            np.arange(len(sizes)) + 0.16 * (place - (len(series) - 1) / 2),
            middle,
            [middle - found["lower"], found["upper"] - middle],
            fmt="o",
            markersize=4,
            color=_COLOURS[place],
            label=label,
        )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set_xticks(range(len(sizes)), list(map(str, sizes)))
    ax.set(xlabel="training days", xlim=(-0.5, len(sizes) - 0.5), axisbelow=True)
    ax.grid(axis="y", color="#e6e6e6")
    ax.spines[["top", "right"]].set_visible(False)


def _finish(figure: Figure, label: str) -> Figure:
    for ax in figure.axes:
        ax.set_ylabel(label)
        ax.label_outer()
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False)
    return figure
