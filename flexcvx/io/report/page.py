"""The HTML report: its facts and tables, and the template that they fill."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from flexcvx.io.report.figures import images
from flexcvx.model import Policy
from flexcvx.plot import reading
from flexcvx.plot.canvas import number

_MAX_UNITS = 50
_DECIMALS = 8  # so that a solver's 1e-12 reads as 0
_NOISE = 1e-8  # of the total: a smaller cost is the solver's tolerance
_LEVELS = {"least": 0.0, "5%": 0.05, "median": 0.5, "95%": 0.95, "most": 1.0}
_BOUND_MEANINGS = {
    "exact": "the policy's own value over the whole tree",
    "deterministic": "certain, from an inner approximation",
    "statistical": "from a confidence interval on simulated costs, so not certain",
}


class Section(NamedTuple):
    """A table whose first column names its rows."""

    heading: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template)


def render(
    title: str, results: xr.Dataset | None, policy: Policy | None, files: Mapping[str, str]
) -> str:
    sections = [] if results is None else [_facts(results)]
    if policy is not None:
        sections.append(_bounds(policy))
    if results is not None:
        sections += [
            s for part in (_metrics, _runs, _total_cost, _unit_costs) for s in part(results)
        ]
    notes = "" if results is None else results.attrs.get("warnings", "")
    return _template().render(
        title=title,
        warnings=notes.splitlines() if isinstance(notes, str) else notes,
        sections=sections,
        images=list(images(results, policy)),
        files=files,
    )


def _text(value: Any, digits: int = 6) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else number(float(value), digits)
    return "" if value is None else str(value)


def _words(name: object) -> str:
    return str(name).replace("_", " ")


def _facts(results: xr.Dataset) -> Section:
    facts = {
        _words(name): _text(value, 7)
        for name, value in sorted(results.attrs.items(), key=lambda item: item[0] != "method")
        if name not in ("flexcvx_format", "warnings")
    }
    facts |= {
        f"{dim}s": f"{results.sizes[dim]:,}" for dim in ("stage", "path") if dim in results.dims
    }
    if "stage" in results.dims and (times := reading.stage_times(results)) is not None:
        facts["start"] = str(times[0])
    return Section("Run", (), list(facts.items()))


def _bounds(policy: Policy) -> Section:
    kind, risk = policy.upper_bound_kind, policy.risk
    upper = "none"
    if policy.upper_bound is not None:
        upper = f"{number(policy.upper_bound, 7)} ({kind}: {_BOUND_MEANINGS[kind]})"
    rows = [
        ("risk", "; ".join(map(str, risk)) if isinstance(risk, tuple) else str(risk)),
        ("status", f"{policy.status} after {policy.iterations:,} iterations"),
        ("lower bound", number(policy.lower_bound, 7)),
        ("upper bound", upper),
        ("gap", "unknown" if policy.gap is None else f"{100 * policy.gap:.3g}%"),
    ]
    return Section("Policy", (), rows, "The bounds are on the risk-adjusted optimum of the model.")


def _total_cost(results: xr.Dataset) -> Iterator[Section]:
    runs = reading.variants(results)
    if "total_cost" not in results or "path" not in results["total_cost"].dims or len(runs) > 1:
        return
    chance = reading.weights(results)
    values = results["total_cost"].transpose("path", ...).to_numpy().reshape(len(chance), -1)
    columns = {"mean": chance @ values}
    note = "Discounted."
    if "nominal_probability" in results:
        note += " Each path is weighted by its nominal probability."
    if len(chance) > 1:
        if results.attrs.get("method") == "simulation":
            columns["standard error"] = values.std(axis=0, ddof=1) / np.sqrt(len(chance))
            note += " A simulated mean is no upper bound on a risk-averse objective."
        levels = reading.quantiles(values, chance, list(_LEVELS.values()))
        columns |= zip(_LEVELS, levels, strict=True)
    labels = map(reading.label_text, results.get_index(runs[0])) if runs else ["all paths"]
    rows = [
        [label, *(_text(column[place], 5) for column in columns.values())]
        for place, label in enumerate(labels)
    ]
    yield Section("Total cost", [runs[0] if runs else "", *columns], rows, note)


def _unit_costs(results: xr.Dataset) -> Iterator[Section]:
    units = reading.per_unit(results, "cost")
    if not units or reading.variants(results) or not {"path", "stage"} <= set(results.dims):
        return
    chance = reading.weights(results)
    discount = results.attrs.get("discount", 1.0) ** results["stage"].to_numpy()

    def mean(name: str) -> float:
        return float(chance @ results[name].transpose("path", "stage").to_numpy() @ discount)

    shares = sorted(((unit, mean(name)) for unit, name in units.items()), key=lambda s: -abs(s[1]))
    shares = shares[:_MAX_UNITS]
    if "cost" in results:
        total = mean("cost")
        size = max(abs(total), abs(shares[0][1]))
        shares = [(name, cost if abs(cost) > _NOISE * size else 0.0) for name, cost in shares]
        rest = total - sum(cost for _, cost in shares)
        if abs(rest) > _NOISE * size * len(shares):
            shares.append(("everything else", rest))
        shares.append(("total", total))
    rows = [(name, _text(cost, 5)) for name, cost in shares]
    note = "Discounted, and summed over the stages."
    yield Section("Cost by unit", ("unit", "mean cost"), rows, note)


def _runs(results: xr.Dataset) -> Iterator[Section]:
    """What a comparison knows of each policy's training."""
    names = [name for name, array in results.data_vars.items() if array.dims == ("policy",)]
    if names:
        rows = [
            [str(policy), *(_text(results[name].to_numpy()[place], 7) for name in names)]
            for place, policy in enumerate(results.get_index("policy"))
            if "status" not in names or results["status"].to_numpy()[place]  # not a baseline
        ]
        note = "Each policy's bounds are on its own objective, so they do not rank the policies."
        yield Section("Training", ["policy", *map(_words, names)], rows, note)


def _metrics(results: xr.Dataset) -> Iterator[Section]:
    """A comparison's estimates, and its paired differences, each with its interval."""
    dims = (*reading.variants(results), "metric")
    level = f"{100 * results.attrs['confidence']:g}% " if "confidence" in results.attrs else ""
    reference = reading.run_name(dims[0], results.attrs.get("reference", "the reference"))
    for heading, names in (
        ("Metrics", ("estimate", "lower", "upper")),
        (f"Differences from {reference}", ("difference", "difference_lower", "difference_upper")),
    ):
        if len(dims) != 2 or any(n not in results or results[n].ndim != 2 for n in names):
            continue
        cells = np.stack([results[name].transpose(*dims) for name in names], axis=-1)
        rows = [
            [reading.label_text(run), *(_with_interval(*cell) for cell in row)]
            for run, row in zip(results.get_index(dims[0]), cells.round(_DECIMALS), strict=True)
        ]
        header = [dims[0], *map(_words, results.get_index("metric"))]
        yield Section(heading, header, rows, f"Below each figure is its {level}interval.")


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    interval = "" if np.isnan(lower + upper) else f"\n{_text(lower, 4)} to {_text(upper, 4)}"
    return _text(estimate, 4) + interval
