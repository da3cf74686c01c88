"""What figures and reports read from results: weights, statistics, names and local times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.results.sense import sense_of


def dataset(results: Any, field: str = "results") -> xr.Dataset:
    """`results`, with `path` and `stage` as dimensions even after one was selected."""
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"{field}: expected the dataset from solve() or simulate(), but got a "
            f"{type(results).__name__}"
        )
    for dim in ("stage", "path"):
        if dim in results.coords and dim not in results.dims:
            results = results.expand_dims(dim)
    for dim, size in results.sizes.items():
        if not size:
            raise InputError(f"{field}: is empty along {dim!r}; select at least one")
    return results


def total_name(results: xr.Dataset) -> str:
    return sense_of(results).named("total_cost")


def variants(results: xr.Dataset) -> list[str]:
    """The dimensions along which whole runs lie side by side, such as `policy` and `radius`."""
    dims = results[total].dims if (total := total_name(results)) in results else ()
    return [str(dim) for dim in dims if dim not in ("path", "stage")]


def one_run(results: Any) -> xr.Dataset:
    """`results`, which must hold the stages of a single policy."""
    found = dataset(results)
    if "stage" not in found.dims or "path" not in found.dims:
        raise InputError("results: has no stages; give the results of solve() or simulate()")
    for dim in variants(found):
        if found.sizes[dim] > 1:
            example = f"results.sel({dim}={found[dim].to_numpy().tolist()[0]!r})"
            raise InputError(f"results: holds several runs; pick one, as in {example}")
        found = found.squeeze(dim)
    return found


def variable(results: xr.Dataset, name: str, field: str = "results") -> xr.DataArray:
    if not isinstance(name, str) or name not in results.data_vars:
        raise checks.unknown(field, "variable", name, map(str, results.data_vars))
    return results[name]


def per_unit(results: xr.Dataset, quantity: str) -> dict[str, str]:
    """The variable that holds a quantity such as "cost", by unit."""
    parts = (str(name).partition(".") for name in results.data_vars)
    return {
        unit: f"{unit}.{rest}" for unit, _, rest in parts if rest == quantity and unit != "outcome"
    }


def position(field: str, what: str, labels: pd.Index, label: Any) -> int:
    """Where `label` stands among `labels`."""
    try:
        found = np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.zeros(0, np.intp)
    if len(found) != 1:
        raise checks.unknown(field, what, label, map(label_text, labels[:1000]))
    return int(found[0])


def entry(array: xr.DataArray, member: Any) -> dict[Any, int]:
    """Where a member stands along a vector, or a (row, column) pair in a matrix."""
    dims = [dim for dim in array.dims if dim not in ("path", "stage")]
    labels = member if isinstance(member, tuple) and len(dims) > 1 else (member,)
    return {
        dim: position("member", "member", array.get_index(dim), label)
        for dim, label in zip(dims, labels, strict=False)
    }


def label_text(label: Any) -> str:
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def run_name(dim: str, label: Any) -> str:
    """What to call one of several runs: a policy's name, or "radius 0.2"."""
    return f"{dim} {label:.10g}" if isinstance(label, float) else label_text(label)


def weights(results: xr.Dataset) -> Floats:
    """Each path's probability, given that one of these paths is taken."""
    if "probability" not in results:
        return np.full(results.sizes["path"], 1 / results.sizes["path"])
    given = results["probability"]
    chance = given.mean([dim for dim in given.dims if dim != "path"]).to_numpy()
    return chance / chance.sum()


def in_time_order(results: xr.Dataset) -> Ints:
    """The paths' positions, by date if they have one."""
    if "day" in results.coords and results["day"].dims == ("path",):
        return np.argsort(results["day"].to_numpy(), kind="stable")
    return np.arange(results.sizes["path"])


def energy_unit(power_unit: str) -> str:
    """kWh for kW, and nothing if the power has no unit."""
    return power_unit and power_unit + ("h" if power_unit.lower().endswith("w") else " h")


def quantiles(values: Floats, chance: Floats, levels: Sequence[float]) -> Floats:
    """For each level, the least value along the first axis that is not exceeded that often."""
    if np.all(chance == chance[0]):  # a plain sort is several times quicker
        ranked, reached = np.sort(values, axis=0), chance.cumsum()
    else:
        order = np.argsort(values, axis=0)
        ranked, reached = np.take_along_axis(values, order, axis=0), chance[order].cumsum(axis=0)
    # The slack stops a rounded sum of probabilities from stepping one path too far.
    places = np.array([(reached[:-1] < level - 1e-10).sum(axis=0) for level in levels])
    places[np.equal(levels, 1)] = len(values) - 1
    found = ranked[places] if places.ndim == 1 else np.take_along_axis(ranked, places, axis=0)
    return np.where(np.isnan(ranked[-1]), np.nan, found)


def local_times(results: xr.Dataset, stamps: Any) -> pd.DatetimeIndex:
    """Values of the `time` coordinate, in the results' time zone if they have one."""
    times = pd.DatetimeIndex(stamps)
    if "timezone" not in results.attrs:
        return times
    try:
        return times.tz_localize("UTC").tz_convert(results.attrs["timezone"])
    except (KeyError, ValueError, TypeError):  # a zone that this machine does not know
        return times.tz_localize("UTC")


def stage_times(results: xr.Dataset) -> pd.DatetimeIndex | None:
    """When each stage starts, if that is known and the same on every path."""
    if "time" not in results.coords:
        return None
    time = results["time"]
    if time.dtype.kind != "M" or time.size != results.sizes["stage"]:
        return None
    return local_times(results, time.to_numpy().ravel())


def outcomes(results: xr.Dataset) -> dict[str, str]:
    """The variable that holds each random quantity."""
    names = (str(name) for name in results.data_vars)
    return {name.removeprefix("outcome."): name for name in names if name.startswith("outcome.")}


def staged(results: xr.Dataset) -> list[str]:
    """The variables that hold a quantity for each path and stage."""
    return [
        str(name)
        for name, array in results.data_vars.items()
        if {"path", "stage"} <= set(array.dims) and array.dtype.kind == "f"
    ]
