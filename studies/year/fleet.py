"""The cars: one store to plan with, and the single stays that must carry a plan out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
CHARGER = 7.4
_HOUR = pd.Timedelta(hours=1)


class Fleet(NamedTuple):
    """By stay. Times are in hours from the first of `times`."""

    times: pd.DatetimeIndex
    arrival: Floats
    departure: Floats
    energy: Floats
    power: Floats

    @classmethod
    def of(cls, stays: pd.DataFrame, times: pd.DatetimeIndex) -> "Fleet":
        arrival, departure = (
            ((stays[end] - times[0]) / _HOUR).to_numpy() for end in ("arrival", "departure")
        )
        energy = stays["energy"].to_numpy()
        # A stay that took more than the usual charger gives must have had a stronger one.
        power = np.maximum(CHARGER, energy / (departure - arrival))
        return cls(times, arrival, departure, energy, power)

    def earliest(self, hour: float) -> Floats:
        """What each stay has by `hour`, if it charges on arrival."""
        return np.clip(self.power * (hour - self.arrival), 0, self.energy)

    def latest(self, hour: float) -> Floats:
        """What each stay must have by `hour`, to be full when it leaves."""
        return np.clip(self.energy - self.power * (self.departure - hour), 0, self.energy)

    def most(self, hour: int) -> Floats:
        """What each charger can give in the hour from `hour` on."""
        present = np.minimum(self.departure, hour + 1) - np.maximum(self.arrival, hour)
        return self.power * present.clip(min=0)

    def envelope(self) -> pd.DataFrame:
        """For each hour: the `need` of the latest charging, the most `lead` over it, and `power`.

        These sums allow plans that the real cars cannot follow, so `charge` has the last word.
        """
        rows = []
        for hour in range(len(self.times)):
            due = self.latest(hour + 1)
            lead = (self.earliest(hour + 1) - due).sum()
            power = np.minimum(self.most(hour), self.earliest(hour + 1) - self.latest(hour)).sum()
            rows.append(((due - self.latest(hour)).sum(), lead, power))
        return pd.DataFrame(rows, self.times, ["need", "lead", "power"]).clip(lower=0)

    def charge(self, lead: pd.Series, room: pd.Series) -> pd.DataFrame:
        """Follow a planned `lead` hour by hour with the real stays, and draw at most `room`.

        A car that can wait no longer charges, whatever the plan. The rest goes to the cars with
        the least time to spare.
        """
        first = self.times.get_loc(lead.index[0])
        held, rows = self.latest(first), []
        for hour, (planned, limit) in enumerate(zip(lead, room.clip(lower=0), strict=True), first):
            most = self.most(hour)
            here = np.flatnonzero(most)
            lacking = (self.energy - held)[here]
            order = np.argsort(self.departure[here] - lacking / self.power[here], kind="stable")
            here, possible = here[order], np.minimum(most[here], lacking)[order]
            due = (self.latest(hour + 1) - held)[here]
            urgent = _in_turn(np.clip(due, 0, possible), limit)
            wanted = min(due.sum() + planned, limit)
            given = urgent + _in_turn(possible - urgent, wanted - urgent.sum())
            held[here] += given
            leaving = here[self.departure[here] <= hour + 1]
            rows.append((given.sum(), (self.energy - held)[leaving].sum()))
        return pd.DataFrame(rows, lead.index, ["power", "undelivered"])


def _in_turn(wishes: Floats, total: float) -> Floats:
    """Each gets its wish, until `total` runs out."""
    return np.clip(total - (np.cumsum(wishes) - wishes), 0, wishes)
