"""Figures over the stages: the dispatch stack and fan charts."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.plot import canvas, reading
from flexcvx.plot.canvas import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1e-5  # of the stack's height
_BANDS = (
    (0, 1, 0.12, "least to most"),
    (0.05, 0.95, 0.25, "5% to 95%"),
    (0.25, 0.75, 0.45, "25% to 75%"),
)


def dispatch(results: xr.Dataset, path: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The units' injections, shed and spill, stacked against demand - wind. Buses are summed.

    Args:
        results: What `solve`, `evaluate` or `simulate` returned, or one policy selected from a
            backtest.
        path: The label of the path to show. By default, the mean over all.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    results = reading.one_run(results)
    units = reading.per_unit(results, "injection")
    if not units and "shed" not in results:
        raise InputError(
            "results: holds no injections; a dispatch needs a model with a balance, and a keep "
            "that includes '*.injection'"
        )
    if path is not None:
        place = reading.position("path", "path", results.get_index("path"), path)
        results = results.isel(path=[place])
    chance = reading.weights(results)

    def mean(name: str) -> Floats:
        return chance @ _summed(results[name])

    layers = _unit_layers({unit: mean(name) for unit, name in units.items()})
    for name, sign, colour in (("shed", 1, canvas.RED), ("spill", -1, "#444444")):
        if name in results:
            layers.append((name, sign * mean(name)[None], {"facecolor": colour}))
    need = mean("demand") - mean("wind") if "demand" in results and "wind" in results else None
    if need is not None:
        rest = need - sum(rows.sum(axis=0) for _, rows, _ in layers)
        if np.abs(rest).max() > _VISIBLE * max(1.0, *(np.abs(r).max() for _, r, _ in layers)):
            style: dict[str, Any] = {"facecolor": "white", "edgecolor": canvas.GREY, "hatch": "///"}
            layers.append(("not recorded", rest[None], style))

    ax = canvas.axes(ax)
    x, x_label = canvas.stage_axis(ax, results)
    entries: list[tuple[Any, str]] = []
    top, bottom = np.zeros(len(x)), np.zeros(len(x))
    for label, rows, style in layers:
        for base, clip in ((top, np.maximum), (bottom, np.minimum)):
            height = clip(rows, 0).sum(axis=0).repeat(2)
            area = ax.fill_between(x, base, base + height, linewidth=0, **style)
            base += height
        entries.append((area, label))
    ax.axhline(0, color="white", linewidth=0.8)
    if need is not None:
        line = ax.plot(x, need.repeat(2), color="black", linewidth=1.6)[0]
        entries.insert(0, (line, "demand - wind" if mean("wind").any() else "demand"))
    which = f"mean of {len(chance):,} paths"
    if len(chance) == 1:
        which = f"path {plain(reading.label_text(results.get_index('path')[0]))}"
        if "day" in results.coords:
            which += f" ({plain(reading.label_text(results['day'].to_numpy().flat[0]))})"
    y_label = canvas.with_unit("power into the balance", results, "power_unit")
    return canvas.finish(ax, f"Dispatch, {which}", x_label, y_label, entries)


def _unit_layers(power: dict[str, Floats]) -> list[tuple[str, Floats, dict[str, Any]]]:
    """A layer for each unit, or one for all the smallest when there are too many to tell apart."""
    ranked = sorted(power, key=lambda unit: -np.abs(power[unit]).sum())
    small = ranked[len(canvas.COLOURS) - 1 :] if len(ranked) > len(canvas.COLOURS) else []
    shown = [unit for unit in power if unit not in small]
    layers: list[tuple[str, Floats, dict[str, Any]]] = [
        (plain(unit), power[unit][None], {"facecolor": colour})
        for unit, colour in zip(shown, canvas.COLOURS, strict=False)
    ]
    if small:
        rows = np.array([power[unit] for unit in small])
        layers.append((f"{len(small):,} other units", rows, {"facecolor": "#c7c7c7"}))
    return layers


def _summed(array: xr.DataArray) -> Floats:
    """A variable by path and stage, summed over any members."""
    values = array.transpose("path", "stage", ...).to_numpy()
    return values.reshape(*values.shape[:2], -1).sum(axis=2, dtype=float)


def fan(results: xr.Dataset, name: str, *, member: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The mean and quantiles of a variable in each stage, with paths weighted by probability.

    Args:
        results: What `solve`, `evaluate` or `simulate` returned, or one policy selected from a
            backtest.
        name: The variable, such as "battery.energy".
        member: Picks one member of a vector. By default they are summed.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    results = reading.one_run(results)
    array = reading.variable(results, name, "name")
    if not {"path", "stage"} <= set(array.dims):
        raise InputError(f"name: {name!r} has no value by path and stage; choose one that has")
    members = [dim for dim in array.dims if dim not in ("path", "stage")]
    title = plain(name, 48)
    if member is not None:
        if not members:
            raise InputError(f"member: {name!r} is not a vector; leave member out")
        array, title = array.isel(reading.entry(array, member)), f"{title}, {plain(member, 24)}"
    elif members:
        title += f", sum of {math.prod(array.sizes[dim] for dim in members):,}"
    values, chance = _summed(array), reading.weights(results)

    ax = canvas.axes(ax)
    x, x_label = canvas.stage_axis(ax, results)
    levels = [0.5, *(level for band in _BANDS for level in band[:2])]
    at = dict(zip(levels, reading.quantiles(values, chance, levels).repeat(2, axis=1), strict=True))
    entries: list[tuple[Any, str]] = [
        (ax.plot(x, (chance @ values).repeat(2), color="black", zorder=3)[0], "mean")
    ]
    if len(chance) > 1:
        entries.append((ax.plot(x, at[0.5], color=canvas.BLUE, linestyle="--")[0], "median"))
        for low, high, alpha, label in reversed(_BANDS):
            band = ax.fill_between(x, at[low], at[high], color=canvas.BLUE, alpha=alpha, lw=0)
            entries.append((band, label))
    return canvas.finish(ax, title, x_label, plain(name), entries)
