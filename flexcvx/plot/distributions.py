"""Figures of the total cost: its distribution, and its course as the radius grows."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.plot import canvas, reading
from flexcvx.plot.canvas import plain
from flexcvx.results.sense import MIN, Sense, in_costs, sense_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":", (0, (6, 4)))


def _sense(results: Any) -> Sense:
    """That of one result, or of several by name."""
    if isinstance(results, xr.Dataset):
        return sense_of(results)
    senses = set(map(_sense, results.values())) if isinstance(results, Mapping) else set()
    if len(senses) > 1:
        raise InputError("results: some are costs and others profits; give their models one sense")
    return senses.pop() if senses else MIN


def _totals(results: Any, field: str = "results") -> list[tuple[str, Floats, Floats]]:
    """A label, the total costs or profits and their probabilities, for each run in `results`."""
    if isinstance(results, Mapping) and not isinstance(results, xr.Dataset):
        if not results:
            raise InputError(f"{field}: is empty; give at least one result")
        return [
            (f"{reading.label_text(key)} {label}".strip(), values, chance)
            for key, run in results.items()
            for label, values, chance in _totals(run, f"{field}[{key!r}]")
        ]
    results = reading.dataset(results, field)
    total = reading.variable(results, reading.total_name(results), field)
    if dims := reading.variants(results):
        runs = enumerate(results.get_index(dims[0]))
        named = {reading.run_name(dims[0], key): results.isel({dims[0]: at}) for at, key in runs}
        return _totals(named, field)
    if total.dims != ("path",):
        raise InputError(f"{field}: {total.name} has no paths; give the results before averaging")
    return [("", total.to_numpy(), reading.weights(results))]


def costs(results: xr.Dataset | Mapping[Any, xr.Dataset], *, ax: "Axes | None" = None) -> "Axes":
    """The cumulative distribution of `total_cost` or `total_profit`, with a dot at the mean.

    Args:
        results: One result, a dictionary of several by name, or a comparison or backtest.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    runs, noun = _totals(results), _sense(results).noun
    ax = canvas.axes(ax)
    entries = []
    for place, (label, values, chance) in enumerate(runs):
        # Dashes keep curves that coincide visible.
        colour, dashes = canvas.COLOURS[place % len(canvas.COLOURS)], _DASHES[place % len(_DASHES)]
        order, mean = np.argsort(values), float(chance @ values)
        x, y = np.append(values[order[0]], values[order]), np.append(0, chance[order].cumsum())
        line = ax.plot(x, y, drawstyle="steps-post", color=colour, linestyle=dashes)[0]
        ax.plot(mean, chance[values <= mean].sum(), "o", color=colour, markersize=5)
        name = f"{plain(label, 28)}: " if label else ""
        entries.append((line, f"{name}mean {canvas.number(mean)}"))
    ax.set_ylim(-0.02, 1.02)
    canvas.hide_noise(ax, "x")
    ax.locator_params(axis="x", nbins=6)
    y_label = f"probability of this {noun} or less"
    x_label = canvas.with_unit(f"total {noun}", results, "currency")
    return canvas.finish(ax, f"Distribution of the total {noun}", x_label, y_label, entries)


def savings(
    results: xr.Dataset, baseline: Any = None, *, cumulative: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """What each policy saves against one of them, path by path, from the least to the most.

    Args:
        results: A backtest or a comparison.
        baseline: The name of the policy or baseline to measure from. By default the reference.
        cumulative: Add the savings up in the order of the days, in place of sorting them.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    return savings_of(results, baseline, None, cumulative, ax)


def savings_of(
    results: xr.Dataset, baseline: Any, shown: list[int] | None, cumulative: bool, ax: "Axes | None"
) -> "Axes":
    """`savings` of the runs at the positions `shown`. A run's colour goes by its position."""
    word = "saving" if _sense(results) is MIN else "gain"
    results = in_costs(reading.dataset(results))
    dims = reading.variants(results)
    if len(dims) != 1 or "path" not in results["total_cost"].dims or "probability" in results:
        raise InputError("results: expected the dataset from backtest() or compare()")
    labels, order = results.get_index(dims[0]), reading.in_time_order(results)
    if baseline is None:
        baseline = results.attrs.get("reference", labels[0])
    base = reading.position("baseline", dims[0], labels, baseline)
    totals = results["total_cost"].transpose(dims[0], "path").to_numpy()[:, order]
    gains, is_dated = totals[base] - totals, "day" in results.coords

    ax = canvas.axes(ax)
    if not cumulative:
        x = np.linspace(0, 100, len(order) + 1)
        x_label = f"share of the {'days' if is_dated else 'paths'}"
        curves, style = np.sort(gains)[:, [*range(len(order)), -1]], "steps-post"
        ax.xaxis.set_major_formatter("{x:g}%")
    else:
        x, x_label = (results["day"].to_numpy()[order], "") if is_dated else (order + 1, "paths")
        curves, style = gains.cumsum(axis=1), "default"
        canvas.date_ticks(ax) if x.dtype.kind == "M" else canvas.whole_ticks(ax)
    ax.axhline(0, color="black", linewidth=0.8)
    entries = []
    for at in shown or [at for at in range(len(labels)) if at != base]:
        colour, dashes = canvas.COLOURS[at % len(canvas.COLOURS)], _DASHES[at % len(_DASHES)]
        line = ax.plot(x, curves[at], drawstyle=style, color=colour, linestyle=dashes)[0]
        entries.append((line, plain(reading.run_name(dims[0], labels[at]), 28)))
    title = f"{word.capitalize()} against {plain(reading.run_name(dims[0], labels[base]))}"
    y_label = canvas.with_unit(f"{word} so far" if cumulative else word, results, "currency")
    return canvas.finish(ax, title, x_label, y_label, entries)


def radius(results: xr.Dataset | Mapping[float, xr.Dataset], *, ax: "Axes | None" = None) -> "Axes":
    """The total cost against the radius.

    Args:
        results: What `choose_radius` returned, or a dictionary from each radius to a result.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    radii = np.zeros(0)
    if isinstance(results, xr.Dataset):
        if reading.variants(results) == ["radius"]:
            results = results.sortby("radius")
            radii = results["radius"].to_numpy()
    elif isinstance(results, Mapping) and all(isinstance(key, numbers.Real) for key in results):
        given: Mapping[Any, Any] = results
        results = {key: given[key] for key in sorted(given)}
        radii = np.array(list(results), float)
    if not radii.size or len(runs := _totals(results)) != radii.size:
        raise InputError(
            "results: expected the dataset from choose_radius(), or a dictionary from each "
            "radius to one result"
        )

    ax = canvas.axes(ax)
    positive = radii[radii > 0]
    if len(positive) > 1 and positive[-1] > 30 * positive[0]:
        if len(positive) == len(radii):
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])))
        ax.xaxis.set_major_formatter("{x:g}")
    means = [chance @ values for _, values, chance in runs]
    entries: list[tuple[Any, str]] = [(ax.plot(radii, means, "o-", color=canvas.BLUE)[0], "mean")]
    if isinstance(results, xr.Dataset):
        entries += _choice(ax, results)
    else:
        spread = np.array([reading.quantiles(v, chance, (0.05, 0.95)) for _, v, chance in runs])
        band = ax.fill_between(radii, *spread.T, color=canvas.BLUE, alpha=0.15, lw=0)
        entries.append((band, "5% to 95% of paths"))
        objectives = [run.attrs.get("objective") for run in results.values()]
        if None not in objectives:
            line = ax.plot(radii, np.array(objectives), "x--", color=canvas.ORANGE)[0]
            entries.append((line, "objective"))
    noun = _sense(results).noun
    y_label = canvas.with_unit(f"total {noun}", results, "currency")
    return canvas.finish(ax, f"{noun.capitalize()} against radius", "radius", y_label, entries)


def _choice(ax: "Axes", results: xr.Dataset) -> list[tuple[Any, str]]:
    """The chosen radius, and the score behind it if that is money."""
    entries: list[tuple[Any, str]] = []
    noun = sense_of(results).noun
    criterion, radii = results.attrs.get("criterion", f"mean_{noun}"), results["radius"]
    name, colour = plain(criterion.replace("_", " ")), canvas.BLUE
    if "score" in results and criterion.endswith(f"_{noun}"):
        if criterion != f"mean_{noun}":
            colour = canvas.ORANGE
            entries.append((ax.plot(radii, results["score"], "o-", color=colour)[0], name))
        if "score_difference" in results:
            best = results["score"] - results["score_difference"]
            low, high = (best + results[f"score_difference_{side}"] for side in ("lower", "upper"))
            band = ax.fill_between(radii, low, high, color=colour, alpha=0.15, lw=0)
            entries.append((band, "interval, paired\nwith the chosen radius"))
    if (chosen := results.attrs.get("radius")) is not None:
        line = ax.axvline(chosen, color="black", linestyle=":")
        entries.append((line, f"chosen: {chosen:.4g},\nby {name}"))
    return entries
