"""The study's two tables: from the user's files, or invented."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import flexcvx as fx
from studies.year.design import ZONE

MARKET, STAYS = "dk2.csv", "ev-charging.csv"
_PRICES = ["day_ahead", "up", "down"]


def read(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """Prices per kWh with the wind, the stays that can be planned, and how many cannot."""
    market = fx.read_series(folder / MARKET, [*_PRICES, "wind"], timezone=ZONE).tz_convert(ZONE)
    market[_PRICES] /= 1000
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be planned", fx.FlexcvxWarning)
        stays = fx.read_stays(folder / STAYS, timezone=ZONE)
    is_sound = stays["problem"] == ""
    return market, stays.loc[is_sound, ["arrival", "departure", "energy"]], int((~is_sound).sum())


def write_synthetic(folder: Path, days: int, cars: int) -> None:
    """Invented files in the layout of the real ones, with `cars` stays a day."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2030-01-01", periods=24 * days, freq="h", tz=ZONE, name="time")
    weather = pd.Series(rng.normal(size=len(times))).ewm(alpha=0.05).mean().to_numpy()
    price = (
        40 - 12 * np.cos((times.hour.to_numpy() - 3) * np.pi / 12) + rng.normal(0, 3, len(times))
    )
    regulation = rng.normal(0, 8, len(times))
    market = {
        "day_ahead": price,
        "up": price + regulation.clip(min=0),
        "down": price + regulation.clip(max=0),
        "wind": (0.5 + 2.5 * weather).clip(0, 1),
    }
    pd.DataFrame(market, times.tz_convert("UTC")).round(3).to_csv(folder / MARKET)
    hours = 24 * np.repeat(np.arange(days), cars) + rng.uniform(10, 23, days * cars)
    arrival = times[0].tz_localize(None) + pd.to_timedelta(hours, unit="h")
    length = rng.uniform(2, 18, len(hours))
    stays = {
        "Start_plugin": arrival,
        "End_plugout": arrival + pd.to_timedelta(length, unit="h"),
        "El_kWh": np.minimum(rng.uniform(3, 22, len(hours)), 6 * length).round(2),
    }
    pd.DataFrame(stays).to_csv(folder / STAYS, index=False, date_format="%Y-%m-%d %H:%M")
