"""What a backtest says of itself: its design, and one day in full."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.evaluate.baselines.running import FORESIGHT
from flexcvx.model import Model
from flexcvx.profiles import Horizon

_MOST_OWNERS = 8
_FIELDS = {
    "available": "available power",
    "required": "required energy",
    "ambient": "ambient temperature",
    "ideal": "ideal temperature",
    "on": "on/off state",
}
_SHOWN = ("demand", "wind", "shed", "spill", "price", "cost")


def example_variables(model: Model) -> list[str]:
    own = (f"{unit}.{name}" for name in ("injection", "energy") for unit in sorted(model.units))
    return [*own, *_SHOWN]


def example_table(arrays: Mapping[str, Floats], names: Sequence[str], stages: int) -> Floats:
    """(stages, names) from one path's arrays: sums over members, and the buses' mean price."""
    table = np.full((stages, len(names)), np.nan)
    for at, name in enumerate(names):
        if name in arrays:
            values = arrays[name][:stages].reshape(stages, -1)
            table[:, at] = values.mean(axis=1) if name == "price" else values.sum(axis=1)
    return table


def typical(costs: Floats) -> int:
    """The path with the median cost."""
    return int(np.argsort(costs, kind="stable")[(len(costs) - 1) // 2])


def with_example(
    result: xr.Dataset, path: int, tables: Floats, names: Sequence[str], horizon: Horizon
) -> xr.Dataset:
    """`result` with one path's dispatch, (policy, stage, name). `horizon` is that day's."""
    hours = horizon.lengths[: tables.shape[1]]
    example = xr.DataArray(
        tables,
        {"example_variable": list(names), "example_hours": ("example_stage", hours)},
        ("policy", "example_stage", "example_variable"),
    ).dropna("example_variable", how="all")
    dates = dates_of(result)
    return result.assign(example=example).assign_attrs(
        example_day=str(path) if dates is None else f"{dates[path]:%Y-%m-%d}",
        example_start="00:00" if horizon.times is None else f"{horizon.times[0]:%H:%M}",
    )


def dates_of(days: xr.Dataset) -> pd.DatetimeIndex | None:
    is_dated = "day" in days.coords and days["day"].dtype.kind == "M"
    return pd.DatetimeIndex(days["day"].to_numpy()) if is_dated else None


def period(name: str, dates: Any) -> dict[str, Any]:
    """The attributes for the "test" days or the "training" days."""
    if dates is None or not len(dates):
        return {}
    ends = {f"{name}_from": f"{min(dates):%Y-%m-%d}", f"{name}_to": f"{max(dates):%Y-%m-%d}"}
    return ends | {f"{name}_days": len(dates)}


def period_in_words(attrs: Mapping[str, Any], name: str) -> str:
    count, first, last = (attrs[f"{name}_{end}"] for end in ("days", "from", "to"))
    return f"{count:,} day{'s' * (count != 1)}, {first} to {last}"


def described(result: xr.Dataset, data_warnings: Sequence[str] = (), **facts: Any) -> xr.Dataset:
    """`result` with more facts of its design, and with all of them in sentences."""
    attrs = result.attrs | facts
    if notes := [*data_warnings, *attrs.get("data_warnings", "").splitlines()]:
        attrs["data_warnings"] = "\n".join(dict.fromkeys(notes))
    return result.assign_attrs(
        attrs, design=[line for line in _sentences(attrs, result.indexes["policy"]) if line]
    )


def in_words(keys: Iterable[str]) -> str:
    """Profiles or states, as in "demand; import price and import limit (grid)"."""
    owners: dict[str, list[str]] = {}
    for key in keys:
        part, _, rest = key.partition(".")
        if part in ("units", "buses", "lines") and rest:
            part, _, rest = rest.partition(".")
        field = re.sub(r"(\.(scale|offset))+$", "", rest)
        words = _FIELDS.get(field, re.sub("[._]", " ", field))
        owner, words = ("" if part == "balance" else part, words) if rest else ("", part)
        owners.setdefault(owner, []).append(words)
    phrases = [
        ", ".join(dict.fromkeys(own)) + f" ({owner})" * bool(owner) for owner, own in owners.items()
    ]
    more = len(phrases) - _MOST_OWNERS
    return "; ".join(phrases[:_MOST_OWNERS]) + f"; and those of {more:,} more" * (more > 0)


def _sentences(attrs: Mapping[str, Any], names: Collection[str]) -> list[str]:
    def listed(opening: str, key: str) -> str:
        spell = ", ".join if key == "observed" else in_words
        return f"{opening}: {spell(attrs[key])}." if attrs.get(key) else ""

    lines = [f"The test ran on {period_in_words(attrs, 'test')}." if "test_from" in attrs else ""]
    if "training_from" in attrs:
        every = attrs["refit_every"]
        again = "every day" if every == 1 else f"every {every} days"
        lines.append(
            f"The uncertainty was fitted to {period_in_words(attrs, 'training')}"
            + (f", and again {again} to all the days before." if every else ".")
        )
    elif attrs["observed"]:
        lines.append(
            "The uncertainty was used as given. The test is fair only if it was not fitted to "
            "the test days."
        )
    if attrs["mode"] == "same day":
        lines.append(
            "Every test day was the model's own day, from its initial state. No profile followed "
            "the calendar, and no state was carried."
        )
    foresight = (
        "Perfect foresight knew one day at a time, so a policy that began a day from better "
        "states can beat it."
    )
    left_out = len(attrs.get("days_left_out", ()))
    return [
        *lines,
        listed("Not known in advance, and seen step by step", "observed"),
        listed("Each day had its own values, known when it began, for", "profiles_followed"),
        listed("Every day reused the same values for", "profiles_reused"),
        listed("Not inspected, as their profiles are in their own code", "units_not_inspected"),
        listed("Each policy and baseline carried over from its own day before", "states_carried"),
        listed("Started afresh every day", "states_reset"),
        listed(f"Started afresh every {attrs.get('billing_period')}", "states_reset_by_period"),
        foresight * (FORESIGHT in names and bool(attrs["states_carried"])),
        f"Gaps in the data left out {left_out:,} day{'s' * (left_out != 1)}." * bool(left_out),
    ]
