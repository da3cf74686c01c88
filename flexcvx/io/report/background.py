"""What stands behind a finding: the runs, the portfolio and the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.evaluate.account import in_words
from flexcvx.io.report import words
from flexcvx.io.report.blocks import Block, Items, Section, Table, Text
from flexcvx.io.report.contest import Contest
from flexcvx.io.report.words import Words, count, figure, listed
from flexcvx.plot import reading
from flexcvx.profiles.horizon import describe_steps

_MOST_UNITS, _MOST_WARNINGS = 12, 8
_KINDS = {
    "conventional": "regulating plant",
    "deferrable": "deferrable load",
    "thermostatic": "heating or cooling",
    "renewable": "renewable generation",
    "connection": "grid connection",
    "day-ahead": "day-ahead market",
    "vehicles": "electric vehicles",
    "custom": "a unit of your own",
    "Branches": "lines or transformers",
    "StorageUnits": "storage units",
    "GlobalConstraints": "limits on the whole horizon",
    **{name: name.lower() for name in ("Generators", "Loads", "Links", "Stores")},
}
_SIZES = {
    "available": "gives",
    "power_limit": "draws",
    "charge_limit": "charges at",
    "discharge_limit": "discharges at",
    "heat_limit": "heats with",
    "cool_limit": "cools with",
    "import_limit": "buys",
    "export_limit": "sells",
    "buy_limit": "buys ahead",
    "sell_limit": "sells ahead",
    "up_limit": "regulates up by",
    "down_limit": "regulates down by",
}


def lines(results: xr.Dataset, name: str) -> list[str]:
    """An attribute that holds a list, or a line for each entry."""
    value = results.attrs.get(name, "")
    return list(
        dict.fromkeys(value.splitlines() if isinstance(value, str) else map(str, np.ravel(value)))
    )


def warnings(results: xr.Dataset) -> list[str]:
    return list(dict.fromkeys([*lines(results, "data_warnings"), *lines(results, "warnings")]))


def cautions(results: xr.Dataset, say: Words) -> list[str]:
    """What a reader must know before acting on the finding."""
    method, notes = results.attrs.get("method"), []
    if method == "compare":
        notes.append(
            f"These {say.period}s are drawn from the model that the policies were trained on. "
            "Only a backtest shows how they do on real ones."
        )
    elif method == "choose_radius":
        notes.append("The best of several looks better than it is. Confirm it with a backtest.")
    elif method == "backtest" and "mode" not in results.attrs:
        notes.append(
            f"Only the uncertain quantities changed from one test {say.period} to the next. Any "
            "other prices and profiles, and the starting state, were the same each time."
        )
    elif results.attrs.get("mode") == "same day":
        notes.append(
            f"Every test {say.period} is the case's own, from the same starting state. Only the "
            "uncertain quantities change."
        )
    if reused := lines(results, "profiles_reused"):
        notes.append(f"Every test {say.period} reuses the same values for: {in_words(reused)}.")
    if found := warnings(results):
        notes.append(f"See the {count(len(found), 'warning')} under “The data”.")
    return notes


def runs(contest: Contest) -> Iterator[Block]:
    rows = []
    for name, risk in zip(contest.names, contest.risks, strict=True):
        meaning = name.meaning or (risk and f"It was trained under the risk measure {risk}.")
        if meaning:
            rows.append([name.label, meaning])
    if rows:
        yield Table((), rows, "prose")


def portfolio(results: xr.Dataset, say: Words) -> Iterator[Block]:
    known = words.portfolio(results.attrs)
    if units := known.get("units"):
        rows = [[unit["name"], _kind(unit), _sizes(unit, say)] for unit in units]
        width = 3 if any(row[2] for row in rows) else 2
        yield Table(["Unit", "Kind", "At most"][:width], [row[:width] for row in rows], "prose")
    if known.get("buses"):
        buses = f"{known['buses']:,} bus{'es' * (known['buses'] > 1)}"
        # A network from PyPSA has its lines among the units.
        lines = f" and {count(known['lines'], 'line')}" if known["lines"] else ""
        yield Text(f"The grid has {buses}{lines}.")
    yield from _unit_costs(results, say)


def _kind(unit: dict[str, Any]) -> str:
    kind = _KINDS.get(unit["kind"], unit["kind"])
    if "stays" in unit["sizes"]:
        return f"{kind}, from a table of {count(unit['sizes']['stays'], 'stay')}"
    return kind + f", {unit['count']:,} of them" * (unit["count"] > 1)


def _sizes(unit: dict[str, Any], say: Words) -> str:
    sizes = {name: size for name, size in unit["sizes"].items() if size}
    parts = [
        f"{verb} {say.of_power(sizes[name])}" for name, verb in _SIZES.items() if name in sizes
    ]
    if "capacity" in sizes:
        verb = "takes" if unit["kind"] == "deferrable" else "holds"
        parts.insert(0, f"{verb} {say.of_energy(sizes['capacity'])}")
    return ", ".join(parts) + " in all" * (bool(parts) and unit["count"] > 1)


def _unit_costs(results: xr.Dataset, say: Words) -> Iterator[Block]:
    units = reading.per_unit(results, "cost")
    if not units or reading.variants(results) or not {"path", "stage"} <= set(results.dims):
        return
    chance = reading.weights(results)
    discount = results.attrs.get("discount", 1.0) ** results["stage"].to_numpy()

    def mean(name: str) -> float:
        return float(chance @ results[name].transpose("path", "stage").to_numpy() @ discount)

    named = {"balance": "unserved or spilled power", "terminal": "the state at the end"}
    shares = [(named.get(unit, unit), say.clean(mean(name))) for unit, name in units.items()]
    shares = sorted((own for own in shares if own[1]), key=lambda own: -abs(own[1]))[:_MOST_UNITS]
    if shares and "cost" in results:
        total = mean("cost")
        if rest := say.clean(total - sum(cost for _, cost in shares)):
            shares.append(("everything else", rest))
        shares.append(("total", total))
    if shares:
        places = words.decimals(cost for _, cost in shares)
        rows = [(name, figure(say.stated(cost), places)) for name, cost in shares]
        yield Table([f"Where the {say.cost} comes from", say.heading(f"average {say.cost}")], rows)
        yield Text(say.sign_note(cost for _, cost in shares), "note")


def data(results: xr.Dataset, say: Words) -> Iterator[Block]:
    facts = [*_horizon(results, say), *(lines(results, "design") or _paths(results, say))]
    facts += [f"The history behind {line}." for line in lines(results, "histories")]
    facts += [f"The history behind {line}." for line in lines(results, "origins")]
    if facts and not say.currency:
        facts.append("Amounts are in the case's own currency, which it does not name.")
    if facts:
        yield Items(facts)
    for heading, found in (
        ("Warnings", warnings(results)),
        ("Days that were left out", lines(results, "days_left_out")),
    ):
        if found:
            blocks: list[Block] = [Items(found[:_MOST_WARNINGS], "caution")]
            if rest := found[_MOST_WARNINGS:]:
                blocks.append(Section(f"{len(rest):,} more", [Items(rest)], is_folded=True))
            yield Section(heading, blocks)


def _horizon(results: xr.Dataset, say: Words) -> Iterator[str]:
    known = words.portfolio(results.attrs)
    stages, hours = known.get("stages", results.sizes.get("stage")), results.attrs.get("step_hours")
    if stages and hours is not None:
        hours = hours[:stages] if np.ndim(hours) else hours  # a run may span several plans
        steps = f"{count(stages, 'step')} of {describe_steps(hours)}"
        times = reading.stage_times(results) if "stage" in results.dims else None
        start = ""
        if times is not None and "day" not in results.coords and results["stage"][0] == 0:
            start = f", from {times[0]:%Y-%m-%d %H:%M}" + (f" ({times.tz})" if times.tz else "")
        yield f"A plan has {steps}{start}."
    if known.get("cyclic"):
        yield "The plan repeats for ever, so the policy values what it leaves for the next one."
    if (discount := results.attrs.get("discount", 1)) != 1:
        yield f"Each step's {say.cost} counts {discount:g} times as much as that of the one before."


def _paths(results: xr.Dataset, say: Words) -> Iterator[str]:
    quantities = words.portfolio(results.attrs).get("uncertain", list(reading.outcomes(results)))
    if quantities:
        yield f"Not known in advance: {listed(quantities, 8)}."
    if "day" in results.coords:
        days = np.sort(results["day"].to_numpy().ravel())
        first, last = (reading.label_text(day) for day in days[[0, -1]])
        yield f"It was run on {count(len(days), say.period)} of data, from {first} to {last}."
