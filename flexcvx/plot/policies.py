"""Figures of a policy: how training converged, and the value of a state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.model import Policy, compiled
from flexcvx.model.observations import named_state
from flexcvx.plot import canvas, reading
from flexcvx.plot.canvas import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLE_PATHS = 31


def check_policy(policy: Any) -> None:
    if not isinstance(policy, Policy):
        raise InputError(f"policy: expected a trained Policy, but got a {type(policy).__name__}")


def convergence(policy: Policy, *, against: str = "iteration", ax: "Axes | None" = None) -> "Axes":
    """Both bounds during training.

    Args:
        policy: A trained policy.
        against: "iteration" or "seconds".
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    check_policy(policy)
    if against not in ("iteration", "seconds"):
        raise checks.unknown("against", "axis", against, ("iteration", "seconds"))
    history, sense = policy.history, compiled(policy.model).sense
    kind = history.attrs[f"{sense.reached}_bound_kind"]
    ax = canvas.axes(ax)
    entries = []
    for name, colour, size, label in (
        (f"{sense.reached}_bound", canvas.ORANGE, 14, f"{sense.reached} bound ({kind})"),
        (f"{sense.proven}_bound", canvas.BLUE, 6, f"{sense.proven} bound"),
    ):
        known = history.isel(iteration=np.isfinite(history[name].to_numpy()))
        if count := known.sizes["iteration"]:
            style: dict[str, Any] = {
                "color": colour,
                "marker": ".",
                "ms": size,
                "markevery": 1 if count < 30 else [-1],
            }
            line = ax.plot(known[against], known[name], drawstyle="steps-post", **style)[0]
            entries.append((line, label))
    if against == "iteration":
        canvas.whole_ticks(ax)
    gap = "" if policy.gap is None else f", gap {100 * policy.gap:.3g}%"
    return canvas.finish(ax, f"Training: {policy.status}{gap}", against, "objective", entries)


def value_function(
    policy: Policy,
    stage: int,
    state_name: str,
    *,
    member: Any = None,
    between: tuple[float, float] | None = None,
    state: Mapping[str, Any] | None = None,
    points: int = 41,
    ax: "Axes | None" = None,
) -> "Axes":
    """`policy.value` as one state varies.

    Args:
        policy: A trained policy.
        stage: The stage that the state enters.
        state_name: The state to vary, such as "battery.energy".
        member: Picks one member, if the state is a vector.
        between: Its least and greatest value. By default, what it reaches in a small simulation.
        state: Values for the other states. By default, those on the path of median cost.
        points: How many values to try.
        ax: The Matplotlib Axes to draw on. By default a new figure.
    """
    check_policy(policy)
    stage = checks.count("stage", stage, low=0, high=policy.model.stages - 1)
    points = checks.count("points", points, low=2, high=10_000)
    first = policy.initial_state
    names = [name for name in policy.model.states if name in first]
    if state_name not in names:
        raise checks.unknown("state_name", "state", state_name, names)
    if state is not None and not isinstance(state, Mapping):
        raise InputError(f"state: expected values by state name, but got {state!r:.60}")
    patterns = [state_name, *([] if policy.model.uncertainty is None else ["outcome.*"])]
    runs = policy.simulate(_SAMPLE_PATHS, keep=patterns)
    place = _member(runs[state_name], member)
    ends = runs[state_name].to_numpy().reshape(_SAMPLE_PATHS, policy.model.stages, -1)[..., place]
    visited = np.insert(ends, 0, np.ravel(first[state_name])[place], axis=1)
    grid = np.linspace(*_span(between, visited), points)
    if np.ravel(_are_whole(policy)[state_name])[place]:
        grid = np.unique(np.round(grid))
    held = {**_typical_state(policy, runs, stage), **(state or {})}
    policy.value(stage, held)  # refuses a wrong `state` by name
    vector = np.broadcast_to(held[state_name], np.shape(first[state_name])).astype(float)
    values = np.empty(len(grid))
    for point, x in enumerate(grid):
        vector.flat[place] = x
        values[point] = policy.value(stage, {**held, state_name: vector})

    ax = canvas.axes(ax)
    dead, sense = np.isinf(values), compiled(policy.model).sense
    line = ax.plot(grid, np.where(dead, np.nan, values), color=canvas.BLUE)[0]
    reached = visited[:, stage].min(), visited[:, stage].max()
    band = ax.axvspan(*reached, color=canvas.ORANGE, alpha=0.2)
    entries: list[tuple[Any, str]] = [
        (line, f"{sense.proven} estimate"),
        (band, "reached in simulation"),
    ]
    if dead.any():
        along: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": canvas.RED}
        entries.append((ax.plot(grid[dead], 0.02 * dead[dead], "x", **along)[0], "dead end"))
    name = plain(state_name) + ("" if member is None else f", {plain(member, 20)}")
    x_label = f"{name} at the stage's start"
    return canvas.finish(
        ax, f"Value from stage {stage} on", x_label, f"{sense.noun} to go", entries
    )


def _are_whole(policy: Policy) -> dict[str, Any]:
    """By name and laid out like the states, 1 for each entry that is an integer."""
    problem = compiled(policy.model).problem
    first = problem.programs[problem.prelude.place(0)]
    return named_state(problem, 0, 1.0 * np.isin(first.outgoing, first.integers))


def _member(array: xr.DataArray, member: Any) -> int:
    if array.ndim == 2:
        if member is not None:
            raise InputError(f"member: {array.name!r} is not a vector; leave member out")
        return 0
    places = {} if member is None else reading.entry(array, member)
    if len(places) < array.ndim - 2:
        first = tuple(array.get_index(dim).tolist()[0] for dim in array.dims[2:])
        example = f"member={first if first[1:] else first[0]!r}"
        raise InputError(f"member: {array.name!r} is a vector; name the one to vary, as {example}")
    return int(np.ravel_multi_index(list(places.values()), array.shape[2:]))


def _span(between: Any, visited: checks.Floats) -> tuple[float, float]:
    if between is None:
        low, high = visited.min(), visited.max()
        size = max(abs(low), 1.0)
        return (low, high) if high - low > 1e-6 * size else (low - size / 2, high + size / 2)
    ends = checks.floats("between", between)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(
            f"between: expected (low, high) with low below high, but got {between!r:.60}"
        )
    return ends[0], ends[1]


def _typical_state(policy: Policy, runs: xr.Dataset, stage: int) -> dict[str, Any]:
    """All that enters `stage` on the path of median cost, with decisions taken in advance."""
    path = runs.isel(path=np.argsort(runs[reading.total_name(runs)].to_numpy())[_SAMPLE_PATHS // 2])
    outcomes = reading.outcomes(path)
    state = policy.initial_state
    for earlier in range(stage):
        seen = {quantity: path[name].isel(stage=earlier) for quantity, name in outcomes.items()}
        state = policy.decide(earlier, state, seen).state
    return state
