"""The days of a run as one dataset, laid out like that of `backtest`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import notices, terms
from flexcvx.evaluate import account
from flexcvx.evaluate.calendar.profiles import closed_units
from flexcvx.evaluate.calendar.run import Run
from flexcvx.evaluate.scores import Bootstrap, scorecard
from flexcvx.evaluate.trials import Finding, training_variables
from flexcvx.model import compiled
from flexcvx.results.dataset import plain_labels

_TROUBLES = ("uncertified", "time_limit", "iteration_limit")  # the gravest first


def scored(run: Run, reference: int, bootstrap: Bootstrap, every: int) -> xr.Dataset:
    """`every` is the number of days between fits."""
    own, contestants = compiled(run.model), run.contestants
    timetable, handover, days = run.timetable, run.handover, run.timetable.days
    dates = pd.DatetimeIndex([day.date for day in days]).as_unit("ns")
    table = np.array([[e.totals for e in one.entries] for one in contestants]).swapaxes(1, 2)
    names, coords = [one.name for one in contestants], {"day": ("path", dates.to_numpy())}
    result = scorecard("policy", names, table, reference, bootstrap, coords)
    result = result.assign(training_variables([_overall(c.trainings) for c in contestants]))
    endings = [[entry.terminal for entry in one.entries] for one in contestants]
    result["terminal_cost"] = ("policy", "path"), np.array(endings)
    for name, labels in run.kept.items():
        result[name] = _stacked(run, name, labels)
    path = account.typical(table[0, 0])
    examples = np.array([one.entries[path].example for one in contestants])
    result = account.with_example(result, path, examples, run.shown, days[path].horizon)

    left_out = [f"{date:%Y-%m-%d}: {why}" for date, why in timetable.left_out.items()]
    data = [
        f"{key}: has values for no test day but the model's own, so every day reuses those"
        for key in timetable.for_one_day
    ]
    if left_out:
        data.append(f"gaps leave out {len(left_out)} day(s), the first being {left_out[0]}")
    data += run.data_notes.lines()
    notes = run.notes.lines()
    for note in (*data, *notes):
        notices.warn(note)
    return account.described(
        own.sense.stated(result),
        data,
        **own.horizon.attrs,
        risks=["" if c.risk is None else own.describe(c.risk) for c in contestants],
        method="backtest",
        mode="calendar",
        discount=float(run.model.discount),
        observed=list(timetable.history),
        profiles_followed=timetable.followed,
        profiles_reused=timetable.reused,
        units_not_inspected=closed_units(run.model),
        states_carried=handover.carried,
        states_reset=handover.reset,
        states_reset_by_period=handover.peaks,
        billing_period=handover.billing_period,
        refit_every=every,
        days_left_out=left_out,
        **account.period("test", dates),
        **account.period("training", timetable.past if timetable.inputs.fit else None),
        **({"warnings": "\n".join(notes)} if notes else {}),
    )


def _stacked(run: Run, name: str, labels: Any) -> xr.DataArray:
    """A kept variable over (policy, path, stage). It is NaN after the end of a short day."""
    days, is_fleet = run.timetable.days, name.startswith(run.fleets)
    axes = [] if is_fleet else terms.axes_of(labels)
    longest = max(day.carried for day in days)
    values = np.full((len(run.contestants), len(days), longest, *map(len, axes)), np.nan)
    for row, one in zip(values, run.contestants, strict=True):
        for own, entry, day in zip(row, one.entries, days, strict=True):
            own[: day.carried] = entry.kept.get(name, 0 if is_fleet else np.nan)
    coords = {"stage": np.arange(longest)} | {axis.name: plain_labels(axis) for axis in axes}
    return xr.DataArray(values, coords, ("policy", "path", *coords))


def _overall(trainings: Sequence[Finding]) -> Finding | None:
    """The first day's bounds, with a status that hides no other day's trouble."""
    if not trainings:
        return None
    statuses = {own.status for own in trainings}
    status = next((own for own in _TROUBLES if own in statuses), trainings[0].status)
    return trainings[0]._replace(status=status)
