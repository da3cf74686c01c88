"""What the studies on real wind share."""

from pathlib import Path

import xarray as xr

import flexcvx as fx


def read_days(path: Path, stages: int = 24) -> xr.Dataset:
    """The hourly forecast error, as "wind", on each day that has its first `stages` hours."""
    errors = fx.read_history(path, step_hours=1)["error"]
    return fx.whole_days(errors.rename("wind"), stages=stages)


def spread(path: Path, training: xr.Dataset) -> float:
    """The standard deviation of the training days' errors, which sizes a portfolio."""
    deviation = float(training["wind"].std())
    if deviation <= 1e-9 * float(abs(training["wind"]).max()):
        raise fx.InputError(
            f"{path}: the forecast error never varies on the training days, so it cannot size a "
            "portfolio; check the forecast and actual columns"
        )
    return deviation


def period(days: xr.Dataset) -> str:
    first, last = days["day"].dt.strftime("%Y-%m-%d").to_numpy()[[0, -1]]
    return f"{days.sizes['path']} days from {first} to {last}"


def finished(policy: fx.Policy) -> fx.Policy:
    """Ctrl-C makes training return early, and such a policy must not pass for a result."""
    if policy.status == "interrupted":
        raise KeyboardInterrupt
    return policy
