"""A model's horizon on other dates. Its stages keep their time on the local clock."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.fit.steps import DAY, HOUR, on_clock
from flexcvx.profiles import Horizon, stage_starts, step_lengths
from flexcvx.profiles.horizon import means_over


class Day(NamedTuple):
    date: pd.Timestamp
    start: pd.Timestamp
    end: pd.Timestamp  # of the stages that are carried out
    horizon: Horizon
    like: Ints  # for each stage, the model's own stage at that time of day
    carried: int  # how many stages are carried out; the rest is look-ahead

    def means(self, series: pd.Series | pd.DataFrame) -> Floats:
        """(stages, columns): the mean of a dated series over each stage, or NaN at a gap."""
        return stage_means(series, self.start, self.horizon)


def stage_means(series: Any, start: pd.Timestamp, horizon: Horizon) -> Floats:
    frame = pd.DataFrame(series)
    if len(frame) < 2:  # it has no step of its own
        return frame.reindex(stage_starts(start, horizon.lengths)).to_numpy(float)
    return means_over(frame, pd.DatetimeIndex([start]), horizon.lengths)[0]


@dataclasses.dataclass(frozen=True)
class Clock:
    """When each day begins, and how it is divided."""

    home: Horizon  # the model's own
    start: pd.Timestamp
    carried: int

    @classmethod
    def of(cls, home: Horizon, start: pd.Timestamp, stages: int | None) -> "Clock":
        """By default a day is carried out to the last stage that ends a whole number of days."""
        if stages is not None:
            return cls(home, start, checks.count("stages", stages, high=home.stages))
        ends = np.flatnonzero(np.cumsum(home.lengths).round(6) % 24 == 0)
        return cls(home, start, int(ends[-1]) + 1 if ends.size else home.stages)

    @property
    def date(self) -> pd.Timestamp:
        return date_of(self.start)

    def days(self, first: pd.Timestamp, last: pd.Timestamp) -> list[Day]:
        """The days that begin between two dates, and do not overlap."""
        apart = math.ceil(self.home.lengths[: self.carried].sum() / 24 - 1e-6)
        dates = pd.date_range(date_of(first), date_of(last))
        return [self.day(date) for date in dates[((dates - self.date) // DAY) % apart == 0]]

    def day(self, date: pd.Timestamp) -> Day:
        """A clock change drops or repeats short stages, and changes the length of a long one."""
        usual = self.home.lengths
        wall = stage_starts(self.start.tz_localize(None) + (date - self.date), np.append(usual, 0))
        edges = wall if self.start.tz is None else on_clock(wall, self.start.tz)
        change = np.asarray(((edges[1:] - edges[:-1]) - (wall[1:] - wall[:-1])) / HOUR)
        hours = usual + change
        is_split = np.isclose(hours / usual, np.round(hours / usual)) | (hours < 1e-6)
        counts = np.where(is_split, np.round(hours / usual), 1).astype(np.intp)
        lengths = np.repeat(np.where(is_split, usual, hours), counts)
        times = stage_starts(edges[0], lengths)
        like = np.maximum(wall.searchsorted(times.tz_localize(None) + HOUR / 3600, "right") - 1, 0)
        horizon = dataclasses.replace(
            self.home, stages=len(lengths), hours=step_lengths(lengths, None), times=times
        )
        carried = int(counts[: self.carried].sum())
        return Day(date, edges[0], edges[self.carried], horizon, like, carried)

    def unchanged(self, day: Day) -> Day:
        """`day` with the model's own stages, whatever the clocks do."""
        horizon = dataclasses.replace(self.home, times=stage_starts(day.start, self.home.lengths))
        return day._replace(horizon=horizon, like=np.arange(horizon.stages), carried=self.carried)

    def is_usual(self, day: Day) -> bool:
        return (day.horizon.stages, day.horizon.hours) == (self.home.stages, self.home.hours)


def date_of(moment: pd.Timestamp) -> pd.Timestamp:
    return moment.tz_localize(None).normalize()
