"""The figures that suit a result, as images to embed in a page."""

import base64
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from flexcvx import plot
from flexcvx.model import Policy
from flexcvx.plot import canvas, reading
from flexcvx.plot.scenario_tree import figure_size

_MAX_ALIKE = 8  # figures of one kind


class Image(NamedTuple):
    caption: str
    source: str


def _image(
    caption: str, draw: Callable[..., Any], size: tuple[float, float] = canvas.SIZE
) -> Image:
    from flexcvx.io.report.svg import drawn  # Matplotlib is slow to import

    encoded = base64.b64encode(drawn(draw, size).encode()).decode()
    return Image(caption, f"data:image/svg+xml;base64,{encoded}")


def images(results: xr.Dataset | None, policy: Policy | None) -> Iterator[Image]:
    if policy is not None:
        yield _image(
            "The bounds on the optimum during training.", partial(plot.convergence, policy)
        )
    if results is None or "path" not in results.dims:
        return
    runs = reading.variants(results)
    if runs == ["radius"]:
        yield _image("The cost on held-out days, by radius.", partial(plot.radius, results))
    if "total_cost" in results and results.sizes["path"] > 1:
        caption = "How likely each total cost is. A dot marks the mean."
        yield _image(caption, partial(plot.costs, results))
    if not runs and "stage" in results.dims:
        yield from _stage_images(results)
    elif len(runs) == 1 and reading.per_unit(results, "injection"):
        for place, label in enumerate(results.get_index(runs[0])[:_MAX_ALIKE]):
            run = results.isel({runs[0]: place})
            yield _image(f"The dispatch under {label}.", partial(plot.dispatch, run))


def _stage_images(results: xr.Dataset) -> Iterator[Image]:
    several = results.sizes["path"] > 1
    if reading.per_unit(results, "injection") or "shed" in results:
        caption = "Power fed in is above zero, and power drawn is below."
        yield _image(caption, partial(plot.dispatch, results))
        if several and "total_cost" in results:
            dearest = results.isel(path=[int(results["total_cost"].to_numpy().argmax())])
            yield _image("The path that costs most.", partial(plot.dispatch, dearest))
    if several and {"node", "worst_case_probability"} <= set(results.data_vars):
        caption = "Each edge has the weight that the risk measure gives it, given its parent."
        yield _image(caption, partial(plot.tree, results), figure_size(results.sizes["path"]))
    for name in _fanned(results):
        members = [dim for dim in results[name].dims if dim not in ("path", "stage")]
        caption = f"{name} in each stage"
        count = math.prod(results.sizes[dim] for dim in members)
        caption += f", averaged over its {count:,} members." if members else "."
        # A sum of temperatures or of prices would mean nothing.
        averaged = results.assign({name: results[name].mean(members)})
        yield _image(caption, partial(plot.fan, averaged, name))


def _fanned(results: xr.Dataset) -> list[str]:
    """The outcomes, the price and the states, or else whatever was kept."""
    staged = reading.staged(results)
    states = [name for name in staged if f"{name}.marginal_value" in results]
    first = [*list(reading.outcomes(results).values())[:2], "price", "cost", *states]
    others = [] if states else [name for name in staged if not name.endswith("_probability")]
    return [name for name in dict.fromkeys([*first, *others]) if name in staged][:_MAX_ALIKE]
