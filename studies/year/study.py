"""Running the plans, carrying them out with the real cars, and settling them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import flexcvx as fx
from studies.year import design
from studies.year.design import (
    CONNECTION,
    EXPECTATION,
    FORESIGHT,
    ON_ARRIVAL,
    PLANNER,
    ROBUST,
    WIND_RATING,
    Design,
)
from studies.year.fleet import Fleet

_KEPT = {
    "market.schedule": "schedule",
    "battery.charge": "charge",
    "battery.discharge": "discharge",
    "cars.lead": "lead",
}


def settled(plan: pd.DataFrame, market: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """Each day's cost at the real prices, when the cars follow `plan` as well as they can."""
    market = market.loc[plan.index]
    others = plan["charge"] - plan["discharge"] - WIND_RATING * market["wind"]
    cars = fleet.charge(plan["lead"], CONNECTION - others)
    bought = (others + cars["power"]).clip(lower=-CONNECTION)  # any more wind is lost
    deviation = bought - plan["schedule"]
    regulating = market["up"].where(deviation > 0, market["down"])
    cost = market["day_ahead"] * plan["schedule"] + regulating * deviation
    cost += design.WEAR * (plan["charge"] + plan["discharge"])
    hourly = {
        "cost": cost + design.SHORTFALL_COST * cars["undelivered"],
        "undelivered": cars["undelivered"],
        "charged": cars["power"],
        "deviation": deviation.abs(),
    }
    return pd.DataFrame(hourly).groupby(_dates(plan.index).rename("day")).sum()


def mean_of_worst(costs: Any, share: float) -> Any:
    """Along the last axis."""
    return np.sort(costs) @ fx.CVaR(share).probabilities(np.arange(np.shape(costs)[-1]))


@dataclass(frozen=True)
class Study:
    design: Design
    market: pd.DataFrame
    fleet: Fleet

    def __post_init__(self) -> None:
        steps = np.diff(self.market.index) != pd.Timedelta(hours=1)
        if steps.any() or self.market.isna().any(axis=None) or self.market.index[0].hour:
            raise fx.InputError("--data: the prices must begin at midnight, and have every hour")
        if len(self.test_days) < 2:
            raise fx.InputError(
                f"--data: {self.design.training_days} days are for training; give at least two more"
            )

    @property
    def test_days(self) -> pd.DatetimeIndex:
        whole = _dates(self.market.index[self.market.index.hour == 23])
        return whole[self.design.training_days :][: self.design.test_days]

    def run(self, workers: int = 1) -> xr.Dataset:
        """Each contestant's days. Two workers take the two policies apart."""
        jobs = [(EXPECTATION, PLANNER), (ROBUST, FORESIGHT)]
        parts = fx.parallel_map(
            self._contest, jobs if workers > 1 else [sum(jobs, ())], workers=workers
        )
        days = {ON_ARRIVAL: settled(self._on_arrival(), self.market, self.fleet)}
        attrs: dict[str, Any] = {}
        for own, facts in parts:
            days, attrs = days | own, attrs | facts
        names = [ON_ARRIVAL, PLANNER, EXPECTATION, ROBUST, FORESIGHT]
        table = pd.concat({name: days[name] for name in names}, names=["policy"])
        return table.to_xarray().sel(policy=names).assign_attrs(attrs)

    def _contest(self, names: Sequence[str]) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        risks: dict[str, Any] = {EXPECTATION: fx.Expectation()} if EXPECTATION in names else {}
        facts: dict[str, Any] = {}
        if ROBUST in names:
            radii, scores = self.design.radii, self._tuning_scores()
            facts = {"radii": list(radii), "scores": scores, "radius": radii[np.argmin(scores)]}
            risks[ROBUST] = fx.L2(radius=facts["radius"])
        plans = self.plans(risks, [name for name in names if name not in risks], self.test_days)
        return {name: settled(plans[name], self.market, self.fleet) for name in names}, facts

    def _tuning_scores(self) -> list[float]:
        days = pd.date_range(end=self.test_days[0], periods=self.design.tuning_days + 1)[:-1]
        plans = self.plans({f"{r}": fx.L2(radius=r) for r in self.design.radii}, [], days)
        costs = (settled(plan, self.market, self.fleet)["cost"] for plan in plans.values())
        return [float(mean_of_worst(own.to_numpy(), design.TUNING_TAIL)) for own in costs]

    def plans(
        self, risks: Mapping[str, Any], baselines: Sequence[str], days: pd.DatetimeIndex
    ) -> dict[str, pd.DataFrame]:
        """The hourly decisions of each policy and baseline."""
        times = self._hours(days)
        result = fx.walk_forward(
            design.portfolio(self.market, design.Cars(**self.fleet.envelope()), times[0]),
            self.market["wind"],
            risks,
            fit=partial(design.fit_wind, states=self.design.wind_states),
            test_days=days,
            baselines=baselines,
            train={"method": "sddp", "iterations": self.design.iterations},
            keep=list(_KEPT),
        )
        hourly = result[list(_KEPT)].rename(_KEPT).drop_vars("day")
        return {
            name: hourly.sel(policy=name, drop=True)
            .to_dataframe(["path", "stage"])
            .dropna()
            .set_axis(times)
            for name in (*risks, *baselines)
        }

    def _on_arrival(self) -> pd.DataFrame:
        """The battery stands idle, and the schedule is the cars' load less the expected wind."""
        times, past = self._hours(self.test_days), fx.whole_days(self.market["wind"])
        expected: list[float] = []
        for day, hours in _dates(times).value_counts().sort_index().items():
            known = past.isel(path=past["day"] < day).assign_attrs(today=day)
            expected += design.expected_wind(design.fit_wind(known, self.design.wind_states), hours)
        wind, at_once = pd.Series(expected, times), pd.Series(np.inf, times)
        schedule = self.fleet.charge(at_once, CONNECTION + wind)["power"] - wind
        return pd.DataFrame(
            {"schedule": schedule, "charge": 0.0, "discharge": 0.0, "lead": at_once}
        )

    def _hours(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return self.market.index[_dates(self.market.index).isin(days)]


def _dates(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_localize(None).normalize()
