"""The figures that suit a result, as images to embed in a page."""

import base64
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import plot
from flexcvx.io.report.blocks import Block, Image, Text
from flexcvx.io.report.contest import Contest
from flexcvx.io.report.words import Words, opening
from flexcvx.model import Policy
from flexcvx.plot import canvas, reading
from flexcvx.plot.distributions import savings_of
from flexcvx.plot.scenario_tree import figure_size

_MAX_ALIKE = 8  # figures of one kind
_SIZE = (8.6, 3.5)
_DWARFS = 4  # a curve so many times the policies' size would flatten theirs
_VISIBLE = 1e-4  # of the largest power
_BALANCE = ("demand", "wind", "shed", "spill")


def _image(
    caption: str, draw: Callable[..., Any], size: tuple[float, float] | None = None
) -> Image:
    """Without a `size`, it is one of the main figures: untitled, and drawn for phones too."""
    from flexcvx.io.report import svg  # Matplotlib is slow to import

    def untitled(ax: Any) -> None:
        draw(ax=ax).set_title("", loc="left")

    texts = svg.wide_and_narrow(untitled, _SIZE) if size is None else [svg.drawn(draw, size)]
    encoded = (base64.b64encode(text.encode()).decode() for text in texts)
    return Image(caption, *(f"data:image/svg+xml;base64,{text}" for text in encoded))


def savings(contest: Contest) -> Iterator[Block]:
    """Differences from the baseline, since the costs themselves would lie on top of each other."""
    results, say, base = contest.results, contest.say, contest.baseline
    if contest.dim == "radius":
        yield _image(
            f"The {say.cost} on held-out days, by radius.",
            partial(plot.radius, say.sense.stated(results)),
        )
    sizes = np.abs(contest.costs - contest.costs[base]).mean(axis=1)
    reach = sizes[contest.policies].max(initial=0)
    if contest.paths < 2 or reach <= say.noise:
        return
    others = [at for at, own in enumerate(contest.is_baseline) if own and at != base]
    shown = [*contest.policies[:_MAX_ALIKE], *(at for at in others if sizes[at] < _DWARFS * reach)]
    is_dated = "day" in results.coords
    if is_dated:
        yield _savings(contest, base, shown, cumulative=True)
    yield _savings(contest, base, shown, cumulative=False)
    # Savings that are large beside their differences lie on top of each other too.
    anchor = next((at for at in contest.rules if at in shown), contest.policies[0])
    apart = np.abs(contest.costs - contest.costs[anchor]).mean(axis=1)
    close = [at for at in shown if at != anchor and apart[at] < reach / _DWARFS]
    if apart[close].max(initial=0) > say.noise:
        yield _savings(contest, anchor, close, cumulative=is_dated)


def _savings(contest: Contest, base: int, shown: list[int], *, cumulative: bool) -> Image:
    say, labels = contest.say, [name.label for name in contest.names]
    named = say.sense.stated(contest.results[["total_cost"]].assign_coords({contest.dim: labels}))

    def draw(ax: Any) -> Any:
        savings_of(named, labels[base], shown, cumulative, ax)
        if not cumulative:
            ax.set_xlabel(f"share of the {say.period}s")
        return ax

    what = f"{say.saving} against {contest.names[base].phrase}"
    if cumulative:
        return _image(f"The {what}, added up over time. A line that rises is doing better.", draw)
    return _image(f"Each {say.period}'s {what}, from the least to the most.", draw)


def spread(results: xr.Dataset, say: Words) -> Iterator[Block]:
    if "total_cost" in results and "path" in results["total_cost"].dims:
        costs = results["total_cost"].to_numpy()
        if results.sizes["path"] > 1 and np.ptp(costs) > say.noise:
            caption = (
                f"The chance that the {say.cost} is at most each amount. A dot marks the mean."
            )
            yield _image(caption, partial(plot.costs, say.sense.stated(results)))


def dispatch(results: xr.Dataset, say: Words, contest: Contest | None) -> Iterator[Block]:
    signs = "Power that feeds the site is above 0, and power that is drawn is below."
    if contest is not None:
        yield from _compared_dispatch(contest, signs)
    elif _has_dispatch(results) and not reading.variants(results):
        costs = results["total_cost"].to_numpy() if "total_cost" in results else np.zeros(1)
        middle = reading.quantiles(costs, reading.weights(results)[: len(costs)], [0.5])[0]
        days = {"A typical": int(np.abs(costs - middle).argmin())}
        if costs.max() > middle + say.noise:
            days["The worst"] = int(costs.argmax())
        for which, at in days.items():
            day = results.isel(path=[at])
            date = (
                f" ({reading.label_text(day['day'].to_numpy()[0])})" if "day" in day.coords else ""
            )
            told = f"{which} {say.period}{date}, which {say.costs(costs[at])}. " * (len(costs) > 1)
            yield _stack(told + signs * (which == "A typical"), day)


def _has_dispatch(results: xr.Dataset) -> bool:
    staged = {"path", "stage"} <= set(results.dims)
    return staged and bool(reading.per_unit(results, "injection"))


def _compared_dispatch(contest: Contest, signs: str) -> Iterator[Block]:
    results, base = contest.results, contest.baseline
    best = contest.policies[0] if contest.policies else base
    if "example" in results:
        day, date = _example(results), str(results.attrs.get("example_day", ""))
    elif _has_dispatch(results):
        day = results.isel(path=[np.argsort(contest.costs[best])[contest.paths // 2]])
        date = reading.label_text(day["day"].to_numpy()[0]) if "day" in day.coords else ""
    else:
        return
    powers = [*reading.per_unit(day, "injection").values(), *(n for n in _BALANCE if n in day)]
    if not set(powers) - set(_BALANCE):
        return
    own, other = (day[powers].isel({contest.dim: at}, drop=True).fillna(0) for at in (best, base))
    name, baseline = contest.names[best].phrase, contest.names[base].phrase
    when = f"on {date}" if "-" in date else f"in one of the {contest.say.period}s"
    yield _stack(f"What {name} does {when}. {signs}", own)
    if best == base:
        return
    change = (own - other).assign_attrs(own.attrs).drop_vars(["demand", "wind"], errors="ignore")
    if _largest(change) <= _VISIBLE * _largest(own):
        yield Text(opening(f"{baseline} does the same there."))
    else:
        caption = f"The difference from {baseline}. Above 0, a unit feeds in more or draws less."
        yield _stack(caption, change, _VISIBLE * _largest(own))


def _example(results: xr.Dataset) -> xr.Dataset:
    """The day that a backtest keeps, laid out like a simulation."""
    hours = results["example_hours"].to_numpy()
    day = results["example"].to_dataset("example_variable").drop_vars("example_hours")
    day = day.rename(example_stage="stage").assign_coords(stage=range(len(hours)))
    day.attrs = {"step_hours": hours, "power_unit": results.attrs.get("power_unit", "")}
    start = f"{results.attrs.get('example_day')} {results.attrs.get('example_start')}"
    first = pd.to_datetime(start, format="%Y-%m-%d %H:%M", errors="coerce")
    if first is not pd.NaT and round(hours.sum(), 6) not in (23, 25):  # else the clocks change
        times = first + pd.to_timedelta(hours.cumsum() - hours, unit="h")
        day = day.assign_coords(time=("stage", times.to_numpy()))
    return day.expand_dims(path=[0])


def _largest(day: xr.Dataset) -> float:
    return max(float(np.abs(array.to_numpy()).max()) for array in day.data_vars.values())


def _stack(caption: str, day: xr.Dataset, floor: float | None = None) -> Image:
    """The dispatch, without what stays at 0 all day."""
    layers = [*reading.per_unit(day, "injection").values(), *(n for n in _BALANCE[2:] if n in day)]
    floor = _VISIBLE * _largest(day[layers]) if floor is None else floor
    idle = [name for name in layers if np.abs(day[name].to_numpy()).max() <= floor]
    idle = [name for name in idle if name in _BALANCE]  # units stay, and so keep their colours
    return _image(caption, partial(plot.dispatch, day.drop_vars(idle)))


def training(policy: Policy | None) -> Iterator[Block]:
    if policy is not None:
        caption = "The bounds on the optimum during training."
        yield _image(caption, partial(plot.convergence, policy), canvas.SIZE)


def by_stage(results: xr.Dataset) -> Iterator[Block]:
    if reading.variants(results) or not {"path", "stage"} <= set(results.dims):
        return
    paths = results.sizes["path"]
    if paths > 1 and {"node", "worst_case_probability"} <= set(results.data_vars):
        caption = "Each edge has the weight that the risk measure gives it, given its parent."
        yield _image(caption, partial(plot.tree, results), figure_size(paths))
    for name in _fanned(results):
        members = [dim for dim in results[name].dims if dim not in ("path", "stage")]
        caption = f"{name} in each stage"
        count = math.prod(results.sizes[dim] for dim in members)
        caption += f", averaged over its {count:,} members." if members else "."
        # A sum of temperatures or of prices would mean nothing.
        averaged = results.assign({name: results[name].mean(members)})
        yield _image(caption, partial(plot.fan, averaged, name), canvas.SIZE)


def _fanned(results: xr.Dataset) -> list[str]:
    """The outcomes, the price and the states, or else whatever was kept."""
    staged = reading.staged(results)
    states = [name for name in staged if f"{name}.marginal_value" in results]
    first = [*list(reading.outcomes(results).values())[:2], "price", "cost", "profit", *states]
    others = [] if states else [name for name in staged if not name.endswith("_probability")]
    return [name for name in dict.fromkeys([*first, *others]) if name in staged][:_MAX_ALIKE]
