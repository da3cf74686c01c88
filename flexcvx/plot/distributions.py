"""Figures of the total cost: its distribution, and its course as the radius grows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.plot import canvas, reading
from flexcvx.plot.canvas import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _totals(results: Any, field: str = "results") -> list[tuple[str, Floats, Floats]]:
    """A label, the total costs and their probabilities, for each run in `results`."""
    if isinstance(results, Mapping) and not isinstance(results, xr.Dataset):
        if not results:
            raise InputError(f"{field}: is empty; give at least one result")
        return [
            (f"{reading.label_text(key)} {label}".strip(), values, chance)
            for key, run in results.items()
            for label, values, chance in _totals(run, f"{field}[{key!r}]")
        ]
    results = reading.dataset(results, field)
    total = reading.variable(results, "total_cost", field)
    if dims := reading.variants(results):
        runs = enumerate(results.get_index(dims[0]))
        return _totals({key: results.isel({dims[0]: place}) for place, key in runs}, field)
    if total.dims != ("path",):
        raise InputError(f"{field}: total_cost has no paths; give the results before averaging")
    return [("", total.to_numpy(), reading.weights(results))]


def costs(results: xr.Dataset | Mapping[Any, xr.Dataset], *, ax: "Axes | None" = None) -> "Axes":
    """The cumulative distribution of `total_cost`, with a dot at the mean.

    `results` is one result, several by name, or a comparison or backtest.
    """
    runs = _totals(results)
    ax = canvas.axes(ax)
    entries = []
    for place, (label, values, chance) in enumerate(runs):
        turn, colour = divmod(place, len(canvas.COLOURS))
        style = {"color": canvas.COLOURS[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4]}
        order, mean = np.argsort(values), chance @ values
        x, y = np.append(values[order[0]], values[order]), np.append(0, chance[order].cumsum())
        line = ax.plot(x, y, drawstyle="steps-post", **style)[0]
        ax.plot(mean, chance[values <= mean].sum(), "o", color=style["color"], markersize=5)
        name = f"{plain(label, 28)}: " if label else ""
        entries.append((line, f"{name}mean {canvas.number(mean)}"))
    ax.set_ylim(-0.02, 1.02)
    ax.locator_params(axis="x", nbins=6)
    y_label = "probability of this cost or less"
    return canvas.finish(ax, "Distribution of the total cost", "total cost", y_label, entries)


def radius(results: xr.Dataset | Mapping[float, xr.Dataset], *, ax: "Axes | None" = None) -> "Axes":
    """The total cost against the radius: of `choose_radius`, or of results by their radius."""
    curves: dict[str, Any] = {}
    if isinstance(results, xr.Dataset) and reading.variants(results) == ["radius"]:
        radii, chosen = results["radius"].to_numpy(), results.attrs.get("radius")
        if "score" in results:
            curves["score"] = results["score"].to_numpy()
    elif isinstance(results, Mapping) and all(isinstance(k, int | float) for k in results):
        radii, chosen = np.array(list(results), float), None
        objectives = [getattr(run, "attrs", {}).get("objective") for run in results.values()]
        if None not in objectives:
            curves["objective"] = np.array(objectives)
    else:
        radii = chosen = None
    runs = [] if radii is None else _totals(results)
    if radii is None or len(runs) != len(radii):
        raise InputError(
            "results: expected the dataset from choose_radius(), or a dictionary from each "
            "radius to one result"
        )
    order = np.argsort(radii)
    x, positive = radii[order], radii[radii > 0]
    means = np.array([chance @ values for _, values, chance in runs])[order]
    spread = np.array([reading.quantiles(v, p, (0.05, 0.95)) for _, v, p in runs])[order]

    ax = canvas.axes(ax)
    if len(positive) > 1 and positive.max() > 30 * positive.min():
        if len(positive) == len(radii):
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        ax.xaxis.set_major_formatter("{x:g}")
    entries: list[tuple[Any, str]] = [
        (ax.plot(x, means, "o-", color=canvas.BLUE)[0], "mean"),
        (ax.fill_between(x, *spread.T, color=canvas.BLUE, alpha=0.15, lw=0), "5% to 95% of paths"),
    ]
    for label, values in curves.items():
        entries.append((ax.plot(x, values[order], "x--", color=canvas.ORANGE)[0], label))
    if chosen is not None:
        entries.append((ax.axvline(chosen, color="black", linestyle=":"), f"chosen: {chosen:.4g}"))
    return canvas.finish(ax, "Cost against radius", "radius", "total cost", entries)
