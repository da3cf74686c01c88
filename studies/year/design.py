"""The portfolio, the split, and what is known when. In kW, kWh and EUR."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import flexcvx as fx

ZONE = "Europe/Copenhagen"  # Norway keeps the same time
WIND_RATING = 40.0
CONNECTION = 40.0
SHORTFALL_COST = 0.5
WEAR = 0.002
BATTERY = fx.Storage(
    capacity=50,
    charge_limit=25,
    discharge_limit=25,
    charge_efficiency=0.95,
    discharge_efficiency=0.95,
    throughput_cost=WEAR,
)
LAST_KNOWN_HOUR = 11  # of the day before, since the day-ahead market closes at noon
PREMIUM_DAYS = 28
LEAST_PREMIUM = 0.0005

ON_ARRIVAL, PLANNER, FORESIGHT = "charge on arrival", "rolling horizon", "perfect foresight"
EXPECTATION, ROBUST = "expectation", "L2"
COMPARISONS = (
    (PLANNER, ON_ARRIVAL),
    (EXPECTATION, ON_ARRIVAL),
    (EXPECTATION, PLANNER),
    (ROBUST, EXPECTATION),
    (FORESIGHT, EXPECTATION),
)
TAIL, TUNING_TAIL = 0.1, 0.25
BLOCK_DAYS, RESAMPLES, CONFIDENCE = 7, 5000, 0.95


@dataclass(frozen=True)
class Design:
    training_days: int = 120  # January to April
    tuning_days: int = 21  # the last of those
    test_days: int | None = None  # all that follow
    radii: tuple[float, ...] = (0.03, 0.1, 0.3)
    wind_states: int = 4
    iterations: int = 25


FULL = Design()
QUICK = Design(
    training_days=4, tuning_days=1, test_days=2, radii=(0.1,), wind_states=2, iterations=1
)


@dataclass(frozen=True, kw_only=True)
class Market(fx.Unit):
    """A day-ahead schedule and the deviations from it, all through one connection."""

    price: pd.Series
    up_premium: pd.Series
    down_premium: pd.Series

    def build(self, stage: fx.Stage) -> None:
        schedule = stage.control(
            "schedule", lower=-CONNECTION, upper=CONNECTION, timing="before_horizon"
        )
        up, down = (stage.control(name, lower=0, upper=2 * CONNECTION) for name in ("up", "down"))
        bought = schedule + up - down
        stage.require(bought <= CONNECTION, bought >= -CONNECTION, name="connection")
        stage.cost(stage.at(self.price) * bought)
        stage.cost(stage.at(self.up_premium) * up + stage.at(self.down_premium) * down)
        stage.inject(bought)


@dataclass(frozen=True, kw_only=True)
class Cars(fx.Unit):
    """The fleet as one store, which holds its lead over the latest possible charging."""

    need: pd.Series
    lead: pd.Series
    power: pd.Series

    def build(self, stage: fx.Stage) -> None:
        charge = stage.control("charge", lower=0, upper=stage.at(self.power))
        missed = stage.control("missed", lower=0, upper=stage.at(self.need))
        lead = stage.state("lead", initial=0, lower=0, upper=stage.at(self.lead))
        stage.require(
            lead.end == lead.start + stage.hours * (charge + missed - stage.at(self.need))
        )
        stage.cost(SHORTFALL_COST * missed)
        stage.consume(charge)


def premiums(market: pd.DataFrame) -> pd.DataFrame:
    """What a deviation from the schedule turned out to cost, beyond the day-ahead price."""
    price = market["day_ahead"]
    return pd.DataFrame({"up": market["up"] - price, "down": price - market["down"]})


def expected_premiums(market: pd.DataFrame) -> pd.DataFrame:
    """For each hour, the mean premiums of the weeks that had ended when its market closed."""
    dates = market.index.tz_localize(None).normalize()
    daily = premiums(market).groupby(dates).mean().asfreq("D")
    known = daily.rolling(PREMIUM_DAYS, min_periods=1).mean().shift(2)
    return known.loc[dates].set_axis(market.index).clip(lower=LEAST_PREMIUM)


def fit_wind(days: xr.Dataset, states: int) -> fx.Markov:
    """A chain for the farm's output, which starts from what was known when the market closed."""
    chain, last = fx.fit_markov(days.isel(path=slice(-1)), states=states), days.isel(path=-1)
    waited = (pd.Timestamp(days.attrs["today"]) - days["day"].to_index()[-1]).days
    then = chain.starting_from(last["wind"][LAST_KNOWN_HOUR].item()).initial
    steps = np.linalg.matrix_power(chain.transition, 24 * waited - LAST_KNOWN_HOUR - 1)
    return fx.Markov(chain.values, initial=then @ steps, transition=chain.transition)


def expected_wind(chain: fx.Markov, hours: int) -> list[float]:
    chances = (chain.initial @ np.linalg.matrix_power(chain.transition, n) for n in range(hours))
    return [WIND_RATING * float(own @ chain.values["wind"]) for own in chances]


def portfolio(market: pd.DataFrame, cars: Cars, start: pd.Timestamp) -> fx.Model:
    expected = expected_premiums(market)
    units = {
        "market": Market(
            price=market["day_ahead"], up_premium=expected["up"], down_premium=expected["down"]
        ),
        "battery": BATTERY,
        "cars": cars,
    }
    return fx.Model(
        units,
        balance=fx.Balance(wind=fx.Random("wind", scale=WIND_RATING), shed_limit=0, spill_limit=0),
        uncertainty=fx.Independent(wind=[0.5]),  # each day's fit replaces it
        stages=24,
        start=start,
        currency="EUR",
        power_unit="kW",
    )
