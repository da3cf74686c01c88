"""Holding days of a case's histories out, for a backtest."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.checks import Ints
from flexcvx.errors import InputError
from flexcvx.evaluate.calendar.timetable import HELD_OUT
from flexcvx.io.case.history import History
from flexcvx.uncertainty import Product, Uncertainty
from flexcvx.uncertainty.processes import as_part, graph_of


class Holdout(NamedTuple):
    past: xr.Dataset
    unseen: xr.Dataset
    fit: Callable[[xr.Dataset], Uncertainty]  # for some of the past days


class Histories(NamedTuple):
    """The parts of a product: each is fitted to a history, or given in tables."""

    parts: Sequence[History | Uncertainty]

    @property
    def origins(self) -> dict[str, str]:
        drawn = "drawn from the case's tables"
        each = (
            part.origins if isinstance(part, History) else dict.fromkeys(part.names, drawn)
            for part in self.parts
        )
        return {name: origin for origins in each for name, origin in origins.items()}

    def __str__(self) -> str:
        return "; ".join(str(part) for part in self.parts if isinstance(part, History))


def parts_of(history: History | Histories | None) -> Sequence[History | Uncertainty]:
    return history.parts if isinstance(history, Histories) else [history] if history else []


def joined(history: History | Histories | None, processes: list[Uncertainty]) -> Uncertainty:
    """One process, from one for each part of `history`."""
    return Product(processes) if isinstance(history, Histories) else processes[0]


def hold_out(history: History | Histories, test_days: int | None) -> Holdout:
    """The last `test_days` of each history, by default a third, and the days before them."""
    parts = parts_of(history)
    fitted = {at: part for at, part in enumerate(parts) if isinstance(part, History)}
    dates = {}
    for at, part in fitted.items():
        with as_part(f"parts[{at}]" if isinstance(history, Histories) else ""):
            dates[at] = part.days()["day"].to_index()
    paired = dict(zip(dates, _paired(list(dates.values())), strict=True))
    count = len(next(iter(paired.values())))
    test_days = max(1, round(count * HELD_OUT)) if test_days is None else test_days
    if test_days >= count:
        raise InputError(
            f"--test-days: the history has {count} whole day(s), so holding out {test_days} leaves "
            "none to train on; give more history, or hold out fewer"
        )
    split = count - test_days
    known = {at: int(own[split]) if test_days else len(dates[at]) for at, own in paired.items()}
    days = {at: part.days(known[at]) for at, part in fitted.items()}

    joint, *others = (days[at].isel(path=own) for at, own in paired.items())
    for other in others:
        joint = joint.assign(other.drop_vars("day").data_vars)
    rng = np.random.default_rng(0)
    for given in (part for part in parts if not isinstance(part, History)):
        graph = graph_of(given, joint.sizes["stage"])
        drawn = graph.sample(rng.random((count, len(graph.layers))))
        values = np.stack([k.values[own] for k, own in zip(graph.layers, drawn.T, strict=True)])
        for name, table in zip(graph.names, values.T, strict=True):
            joint[name] = ("path", "stage"), table
    past = joint.isel(path=slice(split))

    def fit(chosen: xr.Dataset) -> Uncertainty:
        """Each part also learns from its earlier days that have no partner."""
        left_out = np.flatnonzero(~past["day"].isin(chosen["day"].to_numpy()))
        processes = [
            part.fit(days[at].isel(path=np.setdiff1d(range(known[at]), paired[at][left_out])))
            if isinstance(part, History)
            else part
            for at, part in enumerate(parts)
        ]
        return joined(history, processes)

    return Holdout(past, joint.isel(path=slice(split, None)), fit)


def _paired(dates: Sequence[pd.DatetimeIndex]) -> list[Ints]:
    """Which of each history's days go together: by date if most can, or else the last of each."""
    shared, fewest = reduce(pd.Index.intersection, dates), min(map(len, dates))
    if 2 * len(shared) >= fewest:
        return [own.get_indexer(shared) for own in dates]
    return [np.arange(len(own) - fewest, len(own)) for own in dates]
