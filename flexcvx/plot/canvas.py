"""Axes, legends and colours that every figure shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.plot.reading import stage_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (8.0, 4.2)
BLUE, ORANGE, RED, GREY = "#1f77b4", "#e6780e", "#d62728", "#777777"
# Red is left for shedding, and grey for spilling and for remainders.
COLOURS = (
    *(BLUE, ORANGE, "#2ca02c", "#9467bd", "#8c564b", "#17becf"),
    *("#e377c2", "#bcbd22", "#aec7e8", "#ffbb78", "#98df8a", "#393b79"),
)


def axes(ax: "Axes | None", size: tuple[float, float] = SIZE) -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, but got a {type(ax).__name__}")
    return ax


def plain(name: object, width: int = 32) -> str:
    """A user's name as one line of at most `width` characters, never read as mathematics."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    if len(text) > width:  # names often differ only at the end
        text = f"{text[: width // 2]}…{text[-(width - width // 2 - 1) :]}"
    return text.replace("$", r"\$")


def with_unit(label: str, results: Any, unit: str) -> str:
    """An axis' label, with the results' "currency" or "power_unit" if they name it."""
    name = results.attrs.get(unit) if isinstance(results, xr.Dataset) else None
    return f"{label} ({plain(name)})" if name else label


def number(value: float, digits: int = 4) -> str:
    """`value` to so many significant digits, or to the unit if it has more than those."""
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def finish(ax: "Axes", title: str, x: str, y: str, entries: Sequence[tuple[Any, str]]) -> "Axes":
    """Label the axes, with the legend beside them so that it hides nothing."""
    ax.set_title(title, loc="left", fontsize="medium", pad=14)
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    hide_noise(ax, "y")
    if entries:
        legend = ax.legend(
            [handle for handle, _ in entries],
            ["-"] * len(entries),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
            frameon=False,
            fontsize="small",
            labelspacing=0.35,
            ncols=-(-len(entries) // 20),
        )
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)  # afterwards, as a legend may drop a label that starts with "_"
    return ax


def hide_noise(ax: "Axes", axis: str) -> None:
    """Widen an axis whose values differ only by a solver's tolerance, which it would magnify."""
    low, high = ax.get_xlim() if axis == "x" else ax.get_ylim()
    if abs(high - low) < 1e-6 * abs(high) + 1e-7:
        margin = 0.05 * abs(high) if abs(high) > 1e-6 else 1.0
        ax.set(**{f"{axis}lim": (low - margin, high + margin)})


def whole_ticks(ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def date_ticks(ax: "Axes") -> None:
    """Ticks on whole days, however few there are."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=1, maxticks=7)
    locator.intervald[dates.HOURLY] = [24]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.DateFormatter("%d %b\n%Y"))


def stage_axis(ax: "Axes", results: xr.Dataset) -> tuple[Floats, str]:
    """Set up the x axis. Returns each stage's start and end in turn, and the axis' label."""
    from matplotlib import dates

    class Locator(dates.AutoDateLocator):
        def __call__(self) -> Any:
            return np.unique(super().__call__())  # an hour that the clocks skip falls on the next

    times, numbers = stage_times(results), results["stage"].to_numpy()
    hours = np.asarray(results.attrs.get("step_hours", 1))
    if times is None and hours.ndim:
        starts, length = (hours.cumsum() - hours)[numbers], hours[numbers]
        label = "hours from the start"
    elif times is None:
        whole_ticks(ax)
        starts, length, label = numbers - 0.5, 1.0, "stage"
    else:
        locator = Locator(tz=times.tz, minticks=3, maxticks=8)
        ax.xaxis_date(times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, times.tz, show_offset=False)
        )
        starts = dates.date2num(times.to_pydatetime())
        length = (hours[numbers] if hours.ndim else hours) / 24
        label = f"time from {times[0]:%Y-%m-%d %H:%M}" + (f" ({times.tz})" if times.tz else "")
    ax.set_xlim(starts.min(), (starts + length).max())
    return np.column_stack([starts, starts + length]).ravel(), label
