"""Finding gaps, filling them on request, and changing the step."""

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit.steps import DAY, HOUR, on_even_clock, time_step
from flexcvx.notices import warn

MOST_ROWS = 20_000_000


def find_gaps(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The runs of absent rows or missing values between a series' first and last rows.

    Each has its `start`, its `end` (the first step after it), its number of `steps`, and the
    `columns` it touches. Columns with no value at all are not counted.

    Args:
        frame: A series or a table with time stamps, as `read_series` returns.
    """
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(f"frame: expected a pandas DataFrame or Series, but got {frame!r:.80}")
    table = pd.DataFrame(frame)
    if table.notna().any(axis=None):
        table = table.dropna(axis="columns", how="all")
    is_timed = isinstance(table.index, pd.DatetimeIndex) and len(table) > 1
    if is_timed:
        table = on_full_grid("frame", table)
        after = table.index[-1:] + _grid_step("frame", table.index)
    edges = table.index.append(after) if is_timed else pd.RangeIndex(len(table) + 1)
    missing = table.isna().to_numpy()
    changes = np.flatnonzero(np.diff(missing.any(axis=1), prepend=False, append=False))
    starts, ends = changes[::2], changes[1::2]
    touched = [
        tuple(table.columns[missing[start:end].any(axis=0)])
        for start, end in zip(starts, ends, strict=True)
    ]
    return pd.DataFrame(
        {"start": edges[starts], "end": edges[ends], "steps": ends - starts, "columns": touched}
    )


def report_gaps(source: object, frame: pd.DataFrame) -> None:
    try:
        gaps = find_gaps(frame)
    except InputError as uneven:
        warn(f"{source}{str(uneven).removeprefix('frame')}")
        return
    if len(gaps):
        start = gaps["start"].iloc[0]
        where = start if isinstance(start, pd.Timestamp) else f"value {start + 1}"
        warn(
            f"{source}: {len(gaps)} gap(s), {gaps['steps'].sum()} step(s) in all, the first at "
            f"{where}; nothing was filled there, and find_gaps lists them"
        )


def _grid_step(field: str, index: pd.DatetimeIndex) -> pd.Timedelta | pd.DateOffset:
    step = time_step(field, index)
    return step if on_even_clock(index).tz == index.tz else pd.DateOffset(days=step.days)


def on_full_grid(field: str, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with a row of NaN for each absent step."""
    check_stamps(field, frame.index)
    first, last = frame.index.min(), frame.index.max()
    if (last - first) / time_step(field, frame.index) > MOST_ROWS:
        raise InputError(f"{field}: the stamps run from {first} to {last}; correct the stray one")
    grid = pd.date_range(first, last, freq=_grid_step(field, frame.index), name=frame.index.name)
    return frame.reindex(grid)


def check_stamps(field: str, index: pd.Index) -> None:
    if index.hasnans:
        raise InputError(f"{field}: a row has no time stamp; give it one, or drop it")
    if index.has_duplicates:
        raise InputError(
            f"{field}: {index[index.duplicated()][0]} occurs twice; drop one row, or give the "
            "stamps a time zone if the clocks changed"
        )


def resample(field: str, frame: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """Means over longer steps, NaN unless complete; or each mean repeated over shorter ones."""
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"step_hours: {field} has no time stamps to resample by; leave it out")
    old = time_step(field, frame.index)
    new = (checks.number("step_hours", step_hours, low=1 / 3600, high=24) * HOUR).round("s")
    if new == old:
        return frame
    if max(new, old) % min(new, old):
        raise InputError(
            f"step_hours: {step_hours:g} does not fit the {old / HOUR:g} h steps of {field}; "
            "make one a multiple of the other"
        )
    full = on_full_grid(field, frame)
    if new < old:
        end = full.index[-1] + _grid_step(field, full.index)
        grid = pd.date_range(full.index[0], end, freq=new, inclusive="left", name=full.index.name)
        return full.reindex(grid, method="ffill")
    if (full.index[0] - full.index[0].normalize()) % old:
        raise InputError(
            f"step_hours: the interval at {full.index[0]} in {field} is not a whole number of "
            "steps from midnight, so the means would straddle it; give stamps='inside' if each "
            "stamp lies within its interval"
        )
    groups = full.resample("D" if new == DAY else new)
    means = groups.mean()
    ends = means.index + (pd.DateOffset(days=1) if new == DAY else new)
    needed = ((ends - means.index) / old).to_numpy()
    return means.where(groups.count().to_numpy() == needed[:, None])


def means_ahead(field: str, series: pd.Series, step_hours: float) -> pd.Series:
    """Like `resample`, but with the mean of a step from every stamp, not only from midnight on."""
    count = step_hours * HOUR / time_step(field, series.index)
    if count <= 1 or step_hours > 24 or abs(count - round(count)) > 1e-6:
        return resample(field, series.to_frame(), step_hours).iloc[:, 0]
    full, width = on_full_grid(field, series.to_frame()).iloc[:, 0], round(count)
    padded = np.append(full.to_numpy(), np.full(width - 1, np.nan))
    means = np.lib.stride_tricks.sliding_window_view(padded, width).mean(axis=1)
    return pd.Series(means, full.index, name=series.name)


def fill_gaps(field: str, frame: pd.DataFrame, fill: str | float) -> pd.DataFrame:
    if isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1:
        frame = on_full_grid(field, frame)
    if fill == "linear":
        return frame.interpolate(limit_area="inside")
    if fill == "previous":
        return frame.ffill()
    if isinstance(fill, str | bool):
        raise InputError(f"fill: expected 'linear', 'previous' or a number, but got {fill!r:.80}")
    return frame.fillna(checks.number("fill", fill))
