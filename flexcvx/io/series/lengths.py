"""The length of each row's interval, in a file whose step may change."""

import re

import numpy as np
import pandas as pd

from flexcvx.fit.steps import DAY, HOUR, on_even_clock
from flexcvx.io.series.gaps import MOST_ROWS
from flexcvx.notices import warn

_RUN = 3  # so many equal distances in a row are a step, and fewer are gaps
_ENERGY = re.compile(r"(?<![/a-z])(?<!/ )(?<!per.)[kMG]?Wh\b", re.I)


def written_lengths(lengths: pd.TimedeltaIndex) -> pd.TimedeltaIndex:
    """Ends less starts on the wall clock, mended for ends like 00:59 and for clock changes."""
    own = pd.Series(lengths.where(lengths < pd.Timedelta(minutes=4), lengths.ceil("5min")))
    before, after = own.shift(1).fillna(own.shift(-1)), own.shift(-1).fillna(own.shift(1))
    jumps = (before == after) & (abs(own - before) == HOUR) & (len(own) > 2)
    return pd.TimedeltaIndex(own.where(~jumps, before))


def spaced_lengths(times: pd.DatetimeIndex, *, are_ends: bool) -> pd.TimedeltaIndex | None:
    """Each row's step, if the stamps' spacing changes for good and not just at a gap."""
    ticks = on_even_clock(times).as_unit("s").asi8 * (-1 if are_ends else 1)
    distinct, place = np.unique(ticks, return_inverse=True)
    distances = pd.Series(np.diff(distinct))
    run = distances.groupby((distances != distances.shift()).cumsum()).transform("size")
    steps = distances.where((run >= _RUN) & (distances <= DAY.total_seconds()))
    if steps.nunique() < 2:
        return None
    finest = steps.min()
    steps = steps.mask(distances == finest, finest).ffill().bfill()
    stretch = (steps != steps.shift()).cumsum()
    lasts = distances.groupby(stretch).transform("sum") >= DAY.total_seconds()
    is_step = (lasts | stretch.isin(stretch.iloc[[0, -1]])) & (steps % finest == 0)
    steps = steps.where(is_step, finest)
    if steps.nunique() < 2:
        return None
    steps = np.append(
        steps.where((distances >= steps) | (steps == finest), distances), steps.iloc[-1]
    )
    return pd.to_timedelta(steps[place], unit="s")


def on_finest_step(
    source: object, frame: pd.DataFrame, lengths: pd.TimedeltaIndex | None, is_written: bool
) -> pd.DataFrame:
    """`frame`, in time order, with each longer interval's values repeated through it."""
    if lengths is None or lengths.hasnans or lengths.nunique() < 2 or lengths.max() > DAY:
        return frame
    seconds, starts = lengths.as_unit("s").asi8, frame.index
    step = int(np.gcd.reduce(seconds))
    overlap = np.any((starts + lengths)[:-1] > starts[1:])
    if (
        overlap
        or lengths.min() > DAY / 2
        or not 0 < min(seconds.min(), 300) <= step
        or seconds.sum() / step > MOST_ROWS
    ):
        return frame  # these are no steps, and the report of gaps says so
    counts = seconds // step
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    index = starts.repeat(counts) + pd.to_timedelta(within * step, unit="s")
    energies = [name for name in frame if _ENERGY.search(name)]
    if energies or not is_written:
        row = int(np.argmax(seconds != seconds[0]))
        doubt = f"but not energy, which {energies[0]!r} seems to be" if energies else "not energy"
        warn(
            f"{source}: the step changes from {lengths[0] / HOUR:g} h to {lengths[row] / HOUR:g} h "
            f"at {starts[row]}, so each longer interval's value was repeated through it; that "
            f"suits power and prices, {doubt}"
        )
    return frame.iloc[np.repeat(np.arange(len(frame)), counts)].set_axis(
        index.as_unit(starts.unit).rename(starts.name)
    )
