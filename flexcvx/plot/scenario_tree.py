"""The scenario tree, from left to right, with its probabilities and values."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.plot import canvas, reading
from flexcvx.plot.canvas import plain
from flexcvx.results.sense import sense_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS, _MAX_COLUMNS = 40, 5
_ROW_POINTS, _COLUMN_POINTS = 13, 75  # the room that a node's labels need


class Part(NamedTuple):
    """The part of a tree that is drawn: a path for each row, and a stage for each column."""

    paths: Ints
    stages: range
    note: str


def tree(
    results: xr.Dataset,
    *,
    probability: str = "worst_case",
    outcome: str | None = None,
    root: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Exact results as a tree, with probabilities on the edges and the cost to go at the nodes.

    Args:
        results: What `solve` or `evaluate` returned.
        probability: "worst_case" or "nominal".
        outcome: The random quantity that colours the nodes. By default the first.
        root: The number of the node to start from. Of a large tree, it shows the stages that fit.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    results = reading.one_run(results)
    if "node" not in results:
        raise InputError("results: has no tree; give the results of solve() or policy.evaluate()")
    if probability not in ("worst_case", "nominal"):
        raise checks.unknown("probability", "kind", probability, ("worst_case", "nominal"))
    quantities = reading.outcomes(results)
    if outcome is not None and outcome not in quantities:
        raise checks.unknown("outcome", "random quantity", outcome, quantities)
    outcome = next(iter(quantities), None) if outcome is None else outcome

    def table(name: str) -> Any:
        array = reading.variable(results, name).transpose("path", "stage", ...)
        return (array.mean(array.dims[2:]) if array.ndim > 2 else array).to_numpy()

    node, chance = table("node"), table(f"{probability}_probability")
    noun = sense_of(results).noun
    values = table(f"{noun}_to_go") if f"{noun}_to_go" in results else None
    rows, columns = _MAX_ROWS, _MAX_COLUMNS
    if ax is not None:
        box = canvas.axes(ax).bbox
        width, height = np.array([box.width, box.height]) * 72 / ax.figure.dpi
        rows = max(1, int(height / _ROW_POINTS))
        columns = max(1, int(0.85 * width / _COLUMN_POINTS - 0.7))
    part = _fitting_part(node, chance, root, rows, columns)
    ax = canvas.axes(ax, figure_size(len(part.paths)))
    shown = np.ix_(part.paths, np.array(part.stages))
    shade = None if outcome is None else table(quantities[outcome])[shown]
    fills = _fills(ax, shade, outcome, node[shown].shape)

    start = results.attrs.get("objective")
    if root is not None:
        start = None if values is None else values[node == root][0]
    before = np.full(len(part.paths), (len(part.paths) - 1) / 2)
    _box(ax, -1, before[0], None if values is None else start, np.ones(4))
    for column, stage in enumerate(part.stages):
        here = node[part.paths, stage]
        for row in np.unique(here, return_index=True)[1]:
            below, path = here == here[row], part.paths[row]
            y = float(np.flatnonzero(below).mean())
            _edge(ax, column, before[row], y, chance[path, stage])
            _box(ax, column, y, None if values is None else values[path, stage], fills[row, column])
            before[below] = y

    times, numbers = reading.stage_times(results), results["stage"].to_numpy()
    ticks = [
        f"{numbers[s]}" + ("" if times is None else f"\n{times[s]:%H:%M}") for s in part.stages
    ]
    ax.set_xticks(range(-1, len(ticks)), ["start" if root is None else f"node {root}", *ticks])
    ax.set(xlim=(-1.35, len(ticks) - 0.65), ylim=(len(part.paths) - 0.3, -0.7), yticks=[])
    title = f"{probability.replace('_', '-').capitalize()} probabilities"
    title += "" if values is None else f", and the {noun} to go at each node"
    canvas.finish(ax, title, f"stage{part.note}", "scenarios", ())
    ax.grid(False)
    ax.spines["left"].set_visible(False)
    return ax


def figure_size(paths: int) -> tuple[float, float]:
    """A figure with room for the rows of a tree that has so many paths."""
    return canvas.SIZE[0], max(3.0, 1.6 + 0.22 * min(paths, _MAX_ROWS))


def _fitting_part(node: Ints, chance: Floats, root: int | None, rows: int, columns: int) -> Part:
    paths, first, total = np.arange(len(node)), 0, node.shape[1]
    if root is not None:
        paths, stages = np.nonzero(node == checks.count("root", root, low=0))
        if not paths.size or stages[0] == total - 1:
            raise InputError(
                f"root: no branches leave node {root}; take a number from results['node'] in a "
                "stage before the last"
            )
        first = int(stages[0]) + 1
    last = first
    while last + 1 < min(total, first + columns) and len(np.unique(node[paths, last + 1])) <= rows:
        last += 1
    paths = paths[np.unique(node[paths, last], return_index=True)[1]]
    notes = [f"{last + 1 - first} of {total} stages"] * (last + 1 - first < total)
    if len(paths) > rows:
        notes.append(f"the {rows} likeliest of {len(paths):,} branches")
        paths = paths[np.argsort(-chance[paths, last], kind="stable")[:rows]]
    paths = paths[np.lexsort(node[paths, first : last + 1].T[::-1])]  # siblings side by side
    return Part(paths, range(first, last + 1), f" ({', '.join(notes)})" if notes else "")


def _fills(ax: "Axes", shade: Floats | None, name: str | None, shape: tuple[int, ...]) -> Floats:
    """Each node's colour, and the bar that explains it."""
    from matplotlib.cm import ScalarMappable

    if shade is None:
        return np.ones((*shape, 4))
    scale = ScalarMappable(cmap="viridis")
    scale.set_array(shade)
    ax.figure.colorbar(scale, ax=ax, label=plain(name), fraction=0.04, pad=0.02, aspect=30)
    return scale.to_rgba(shade)


def _edge(ax: "Axes", column: int, start: float, end: float, chance: float) -> None:
    style = ":" if chance < 5e-4 else "-"
    x = [column - 1, column - 0.58, column]
    ax.plot(x, [start, end, end], style, color=canvas.GREY, linewidth=0.6 + 3 * chance, zorder=1)
    blank = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    ax.text(column - 0.43, end, f"{abs(chance):.2f}", ha="center", va="center", size=7, bbox=blank)


def _box(ax: "Axes", x: float, y: float, value: float | None, fill: Floats) -> None:
    ink = "black" if fill[:3] @ (0.3, 0.59, 0.11) > 0.5 else "white"
    text = "    " if value is None else _short(value)
    frame = {"boxstyle": "round,pad=0.22", "facecolor": fill, "edgecolor": "#444444", "lw": 0.5}
    ax.text(x, y, text, ha="center", va="center", size=7.5, color=ink, bbox=frame)


def _short(value: float) -> str:
    """A number that fits between two columns."""
    return (
        f"{value:.4g}".replace("e+0", "e") if abs(value) >= 1e6 else canvas.number(round(value, 6))
    )
