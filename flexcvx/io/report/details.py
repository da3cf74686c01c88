"""The end of a report: training, the figures behind the finding, and the run's settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.io.report import words
from flexcvx.io.report.blocks import Block, Table, Text
from flexcvx.io.report.contest import Contest
from flexcvx.io.report.words import Words
from flexcvx.model import Policy, compiled
from flexcvx.plot import reading
from flexcvx.plot.canvas import number
from flexcvx.results.sense import MIN

_LEVELS = {"least": 0.0, "5%": 0.05, "median": 0.5, "95%": 0.95, "most": 1.0}
_BOUND_MEANINGS = {
    "exact": "the policy's own value over the whole tree",
    "deterministic": "certain, from an inner approximation",
    "statistical": "from a confidence interval on simulated {}s, so not certain",
}
_TOLD_ELSEWHERE = (
    "flexcvx_format",
    "warnings",
    "data_warnings",
    "portfolio",
    "design",
    "histories",
    "days_left_out",
)


def _text(value: Any, digits: int = 6) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else number(float(value), digits)
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        return words.listed([_text(item) for item in value if _text(item)], 12)
    return "" if value is None else str(value)


def _spaced(name: object) -> str:
    return str(name).replace("_", " ")


def _risk(policy: Policy) -> str:
    return compiled(policy.model).describe(policy.risk)


def objective(
    results: xr.Dataset, policy: Policy | None, say: Words, contest: Contest | None = None
) -> Iterator[Block]:
    """Why a risk-averse or cyclic objective is no forecast, wherever the page shows one."""
    attrs, costs = results.attrs, results.get("total_cost")
    side = "at least" if say.sense is MIN else "at most"
    found: list[tuple[str, str, float, Any]] = []  # risk, words, objective, costs
    if contest and "lower_bound" in results:
        for at, (label, risk) in enumerate(zip(contest.labels, contest.risks, strict=True)):
            bound, own = float(results["lower_bound"][at]), contest.costs[at]
            if risk or words.attitude(str(label)) or bound > own.max():  # else it may be neutral
                who = f"For {contest.names[at].phrase} it is {side}"
                found.append((risk or str(label), who, bound, own))
    elif "objective" in attrs:
        found.append((attrs.get("risk", ""), "Here it is", attrs["objective"], costs))
    elif policy is not None:
        bound = say.sense.bounds_in_costs(policy).lower_bound
        found.append((_risk(policy), f"Here it is {side}", bound, costs))
    averse = [own for own in found if np.isfinite(own[2]) and not words.is_risk_neutral(own[0])]
    if found and words.portfolio(attrs).get("cyclic"):
        yield Text(
            f"The plan repeats, so a policy's objective is the discounted {say.cost} of all its "
            "cycles, adjusted for any aversion to risk. The other figures cover only the steps "
            "that were run, and give no credit for what is stored at their end."
        )
        return
    if not averse:
        return
    period = "scenario" if "objective" in attrs else say.period
    figures = [
        f"{who} {say.money(say.stated(value))}"
        + ("." if seen is None else f", while the worst {period} {say.costs(float(seen.max()))}.")
        for _, who, value, seen in averse[:3]
    ]
    yield Text(
        f"A cautious policy is trained on a risk-adjusted {say.cost}, its objective. That is a "
        f"score for comparing decisions, and no forecast. {' '.join(figures)}"
    )
    yield Text(
        f"The objective can be worse than the worst {period} of a test or a simulation, because "
        "it is nested: at every step it shifts weight to the bad outcomes, and then does so again "
        "at the next. Over many steps it comes to describe a run of bad luck that is far rarer "
        "than any in the sample. It is never worse than the worst that the model allows."
    )


def training(results: xr.Dataset, policy: Policy | None) -> Iterator[Block]:
    if policy is not None:
        sense, reached = compiled(policy.model).sense, "none"
        lower, upper, kind, _ = sense.bounds_in_costs(policy)
        if upper is not None:
            meaning = _BOUND_MEANINGS[kind].format(sense.noun)
            reached = f"{number(sense.amount(upper), 7)} ({kind}: {meaning})"
        rows = [
            ("risk", _risk(policy)),
            ("status", f"{policy.status} after {policy.iterations:,} iterations"),
            (f"{sense.proven} bound", number(sense.amount(lower), 7)),
            (f"{sense.reached} bound", reached),
            ("gap", "unknown" if policy.gap is None else f"{100 * policy.gap:.3g}%"),
        ]
        rows += [("relaxation", policy.relaxation)] if policy.relaxation else []
        yield Table((), rows, "prose")
        yield Text("The bounds are on the risk-adjusted optimum of the model.", "note")
    names = [name for name, array in results.data_vars.items() if array.dims == ("policy",)]
    if names:
        cells = [
            [str(label), *(_text(results[name].to_numpy()[place], 7) for name in names)]
            for place, label in enumerate(results.get_index("policy"))
            if "status" not in names or results["status"].to_numpy()[place]  # not a baseline
        ]
        yield Table(["policy", *map(_spaced, names)], cells)
        note = "Each policy's bounds are on its own objective, so they do not rank the policies."
        yield Text(note, "note")


def distribution(results: xr.Dataset) -> Iterator[Block]:
    runs, total = reading.variants(results), reading.total_name(results)
    if total not in results or "path" not in results[total].dims or len(runs) > 1:
        return
    chance = reading.weights(results)
    values = results[total].transpose("path", ...).to_numpy().reshape(len(chance), -1)
    columns = {"mean": chance @ values}
    if len(chance) > 1:
        if results.attrs.get("method") == "simulation" and "day" not in results.coords:
            columns["standard error"] = values.std(axis=0, ddof=1) / np.sqrt(len(chance))
        levels = reading.quantiles(values, chance, list(_LEVELS.values()))
        columns |= zip(_LEVELS, levels, strict=True)
    labels = map(reading.label_text, results.get_index(runs[0])) if runs else ["all paths"]
    rows = [
        [label, *(_text(column[place].round(8), 5) for column in columns.values())]
        for place, label in enumerate(labels)
    ]
    yield Table([runs[0] if runs else "", *columns], rows)
    if "nominal_probability" in results:
        yield Text("Each path is weighted by its nominal probability.", "note")


def settings(results: xr.Dataset) -> Iterator[Block]:
    facts = {
        _spaced(name): _text(value, 7)
        for name, value in sorted(results.attrs.items(), key=lambda item: item[0] != "method")
        if name not in _TOLD_ELSEWHERE
    }
    facts |= {
        f"{dim}s": f"{results.sizes[dim]:,}" for dim in ("stage", "path") if dim in results.dims
    }
    if rows := [row for row in facts.items() if row[1]]:
        yield Table((), rows, "prose")
    if "block" in results.attrs:
        yield Text(
            "Intervals come from resampling the paths, the same ones for every policy, in blocks "
            "of consecutive paths. The tail is the share of the paths that count as the worst.",
            "note",
        )
