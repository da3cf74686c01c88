"""The table that `compare` and `backtest` print."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from flexcvx.cli.output import number, say, say_table

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_HEADINGS = {
    "mean_cost": "mean",
    "cvar_cost": "CVaR",
    "max_cost": "max",
    "mean_profit": "mean",
    "cvar_profit": "CVaR",
    "min_profit": "min",
    "shed_energy": "shed",
    "curtailment": "curtailed",
    "spilled_energy": "spilled",
    "discomfort": "discomfort",
    "undelivered_energy": "undelivered",
}
_NOISE = 1e-5  # what a solver leaves in a quantity that is zero
_FIGURES = ("estimate", "lower", "upper", "difference", "difference_lower", "difference_upper")


def scores_as_json(scores: xr.Dataset) -> dict[str, Any]:
    own = [name for name, variable in scores.data_vars.items() if variable.dims == ("policy",)]
    policies = {}
    for policy in scores["policy"].to_numpy():
        row = scores.sel(policy=policy)
        policies[policy] = {
            metric: {name: row[name].sel(metric=metric).item() for name in _FIGURES}
            for metric in scores["metric"].to_numpy()
        } | {name: row[name].item() for name in own if row["status"].item()}
    settings = {name: scores.attrs[name] for name in ("reference", "tail", "confidence")}
    return {"paths": scores.sizes["path"], **settings, "policies": policies}


def say_training(scores: xr.Dataset) -> None:
    """How far each policy's training came. Baselines have no status."""
    from flexcvx.results.sense import sense_of

    side = sense_of(scores).reached
    fields = "policy", "lower_bound", "upper_bound", f"{side}_bound_kind", "status"
    say("\n  Bounds on each policy's own objective:\n")
    rows = zip(*(scores[field].to_numpy().tolist() for field in fields), strict=True)
    say_table(
        ["policy", "lower", "upper", f"kind of {side}", "status"],
        [(name, number(low), number(high), *words) for name, low, high, *words in rows if words[1]],
    )


def say_scores(scores: xr.Dataset) -> None:
    """The costs or profits, and any other metric that is not zero throughout."""
    from flexcvx.results.sense import sense_of

    estimate, attrs, noun = scores["estimate"], scores.attrs, sense_of(scores).noun
    names = scores["policy"].to_numpy().tolist()
    metrics = [
        metric
        for metric in scores["metric"].to_numpy().tolist()
        if metric.endswith(f"_{noun}") or abs(estimate.sel(metric=metric)).max() > _NOISE
    ]
    columns = [_aligned(estimate.sel(metric=metric).to_numpy()) for metric in metrics]
    say("")
    say_table(
        ["policy", *(_HEADINGS.get(metric, metric) for metric in metrics)],
        list(zip(names, *columns, strict=True)),
    )
    each = "day" if "day" in scores.coords else "path"
    tail = f"CVaR is the mean of the worst {attrs['tail'] * 100:g}%"
    say(f"\n  {noun.capitalize()}s are per {each}; {tail}.")
    others = [name for name in names if name != attrs["reference"]]
    if others:
        say(f"  Differences from {attrs['reference']}, with {attrs['confidence']:.0%} intervals:\n")
        columns = [_differences(scores.sel(policy=others, metric=m)) for m in metrics[:2]]
        say_table(["policy", "mean", "CVaR"], list(zip(others, *columns, strict=True)))


def _differences(scores: xr.Dataset) -> list[str]:
    import numpy as np

    figures = np.array([scores[name] for name in _FIGURES[3:]])
    cells = np.reshape(_aligned(figures.ravel(), "+", digits=4), figures.shape)
    return [mean if low == "-" else f"{mean} [{low}, {high}]" for mean, low, high in cells.T]


def _aligned(values: np.ndarray, sign: str = "", digits: int = 5) -> list[str]:
    """A column with one number of decimals, so that solver noise shows as zero."""
    import numpy as np

    size = np.abs(np.nan_to_num(values)).max()
    places = int(np.clip(digits - 1 - np.floor(np.log10(size or 1)), 0, 6))
    return [number(v) if np.isnan(v) else f"{v:{sign}z,.{places}f}" for v in values]
