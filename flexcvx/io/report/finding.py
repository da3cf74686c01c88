"""What a report opens with: the result in a few sentences, which must be true of any numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from flexcvx.checks import Floats
from flexcvx.io.report import words
from flexcvx.io.report.blocks import Block, Table, Text
from flexcvx.io.report.contest import FEWEST_PATHS, Contest, Saving, resampled
from flexcvx.io.report.words import Words, count, figure, opening, share
from flexcvx.model import Policy
from flexcvx.plot import reading
from flexcvx.risk import CVaR

_FEW_PATHS = 30
# A deterministic bound is on the optimum, and not on what the policy itself achieves.
_NEARNESS = {
    "exact": "By its own aim, the policy is proven to be {} the best possible.",
    "statistical": "By its own aim, the policy is estimated to be {} the best possible.",
    "deterministic": "What training expects of the policy is proven to be {} the best possible.",
}
_CUT_SHORT = ("time_limit", "iteration_limit", "interrupted")
_MOST_SENTENCES = 3  # of policies; the table has them all
_UNSERVED = {
    "undelivered_energy": "the vehicles' energy undelivered",
    "shed_energy": "demand unserved",
}
_SIDE_EFFECTS = {
    "undelivered_energy": "not delivered to vehicles",
    "shed_energy": "demand not served",
    "curtailment": "load given up",
    "spilled_energy": "generation not used",
    "discomfort": "discomfort",
}
_CRITERIA = {
    "mean_cost": "on average",
    "cvar_cost": "on the bad days",
    "max_cost": "on the worst day",
}


def _tail(results: xr.Dataset) -> float:
    return float(results.attrs.get("tail", 0.1))


def _level(results: xr.Dataset) -> str:
    return f"{100 * results.attrs.get('confidence', 0.95):g}%"


def _sample(results: xr.Dataset, say: Words) -> str:
    """As in "30 test days"."""
    method = results.attrs.get("method")
    kind = "test " if method in ("backtest", "choose_radius") else "simulated "
    kind = "recorded " if kind == "simulated " and "day" in results.coords else kind
    return count(results.sizes["path"], kind + say.period)


def _bad(costs: Floats, tail: float, chance: Floats | None = None) -> float:
    return CVaR(tail).value(costs, chance)


def of_contest(contest: Contest) -> Iterator[Block]:
    results, say, base = contest.results, contest.say, contest.baseline
    if contest.dim == "radius" and "radius" in results.attrs:
        aim = _CRITERIA.get(results.attrs.get("criterion", ""), "by the criterion given")
        yield Text(
            f"The radius {results.attrs['radius']:g} did best {aim}, and was chosen.", "lead"
        )
    if contest.policies:
        best, *others = contest.policies
        lead = _saving(contest, best, base, f"Over {_sample(results, say)}, ")
        yield Text(" ".join([lead, *_risks(contest, best)]), "lead")
        for at in others[: _MOST_SENTENCES - 1]:
            yield Text(" ".join([_saving(contest, at, base), *_risks(contest, at)]))
        if len(others) >= _MOST_SENTENCES:
            yield Text(f"The table has all {len(others) + 1:,} policies.")
        # A saving against a weak rule must not hide that a simple one does as well.
        rival = min(contest.rules, key=contest.means.__getitem__, default=base)
        if contest.means[rival] < contest.means[base] - say.noise:
            better = f"{opening(contest.names[rival].phrase)} is a stronger baseline."
            yield Text(f"{better} {_saving(contest, best, rival)}")
    else:
        subject = f"Over {_sample(results, say)}, {contest.names[base].phrase}"
        yield from _spread(results, say, contest.costs[base], subject)
        yield Text(
            f"No other policy or simple rule was run, so there is no {say.saving} to report."
        )


def cautions(contest: Contest) -> Iterator[str]:
    if FEWEST_PATHS <= contest.paths < _FEW_PATHS:
        few = count(contest.paths, contest.say.period)
        yield f"This rests on only {few}, which may miss rare and costly ones."
    if "status" in contest.results:
        statuses = contest.results["status"].to_numpy()
        for causes, text in (
            (_CUT_SHORT, "Training was cut short for {}, and more of it may give a better result."),
            (("uncertified",), "The final check of training failed for {}."),
        ):
            if found := [
                n.phrase for n, s in zip(contest.names, statuses, strict=True) if s in causes
            ]:
                yield text.format(words.listed(found))


def _saving(contest: Contest, at: int, base: int, before: str = "") -> str:
    say, own, other = contest.say, contest.names[at].phrase, contest.names[base].phrase
    found = (contest.against_baseline if base == contest.baseline else contest.savings(base))[at]
    level, cost = _level(contest.results), contest.means[at]
    does = say.saves(found.mean, cost) if found.mean else "does as well on average as"
    low, high = sorted([abs(found.low), abs(found.high)])
    if found.verdict == words.SAME:
        text = f"{own} does exactly as well as {other}: each {say.costs(cost)} {say.per}."
    elif found.verdict == words.UNCLEAR:
        text = (
            f"there is no clear difference between {own} and {other}: with {level} confidence, "
            f"the first {say.either_way(found.low, found.high)}."
        )
    elif not found.verdict:
        text = f"{own} {does} {other}, but that is too few {say.period}s to rule out chance."
        if contest.paths > 1:
            gains = contest.costs[base] - contest.costs[at]
            on = "on" if say.period == "day" else "in"
            better, worse = ((sign * gains > say.noise).sum() for sign in (1, -1))
            text += (
                f" It did better {on} {better or 'none'} of them, and worse {on} {worse or 'none'}."
            )
    elif high - low <= say.noise:
        text = f"{own} {does} {other}, with next to no variation."
    else:
        text = f"{own} {does} {other} ({say.span(low, high)}, with {level} confidence)."
    return opening(before + text)


def _risks(contest: Contest, at: int) -> Iterator[str]:
    say, base, tail = contest.say, contest.baseline, _tail(contest.results)
    own, other = contest.costs[at], contest.costs[base]
    on, whose = "On" if say.period == "day" else "In", contest.names[base].phrase
    worst = f"its worst {say.period} it {say.beside(own.max(), other.max())}"
    if contest.against_baseline[at].verdict == words.SAME:
        yield f"{on} the worst {say.period} each {say.costs(own.max())}." * (contest.paths > 1)
    elif contest.paths * tail > 1 and tail < 1:
        bad, others = _bad(own, tail), _bad(other, tail)
        days = f"{share(tail)} of {say.period}s"
        is_unsure = say.clean(bad - others) and not contest.differs_on_bad_days(at)
        doubt = ", a difference that could be chance" if is_unsure else ""
        yield f"{on} its worst {days} it {say.beside(bad, others)} for {whose}{doubt}."
        if say.clean(own.max() - other.max()) > 0 >= say.clean(bad - others):
            yield f"But {on.lower()} {worst}."
    elif contest.paths > 1:
        yield f"{on} {worst} for {whose}."
    for name, what in _UNSERVED.items():
        if name in contest.results:
            left, before = contest.by_path(name).mean(axis=1)[[at, base]]
            if left > before + say.energy_noise:  # a saving may have been bought with this
                amounts = say.of_energy(left), say.of_energy(before * (before > say.energy_noise))
                yield f"It leaves {amounts[0]} of {what} {say.per}, against {amounts[1]}."


def scoreboard(contest: Contest) -> Iterator[Block]:
    """Every run's cost, saving and bad days, and then what else they differ in."""
    say, base, costs, tail = contest.say, contest.baseline, contest.costs, _tail(contest.results)
    order = list(dict.fromkeys([*contest.policies, base, *contest.rules, *range(len(costs))]))
    labels = [name.label for name in contest.names]
    if len(order) > 1:
        labels[base] += "\nthe baseline"
    if contest.foresight is not None:
        labels[contest.foresight] = (
            contest.names[contest.foresight].label + "\nnot possible in practice"
        )
    columns = {say.heading(f"average {say.cost}"): _column(say, contest.means)}
    if len(order) > 1 and any(s.verdict != words.SAME for s in contest.against_baseline):
        found = contest.against_baseline
        cells = ["" if at == base else _with_limits(s) for at, s in enumerate(found)]
        columns[say.heading(say.saving)] = cells
        if contest.paths >= FEWEST_PATHS:
            columns["Verdict"] = ["" if at == base else s.verdict for at, s in enumerate(found)]
    if contest.paths * tail > 1 and tail < 1:
        bad = [_bad(own, tail) for own in costs]
        columns[say.heading(f"worst {share(tail)} of {say.period}s")] = _column(say, bad)
    if contest.paths > 1:
        columns[say.heading(f"worst {say.period}")] = _column(say, costs.max(axis=1))
    yield _table(labels, order, columns)
    notes = [
        f"Amounts are for one {say.period}.",
        f"A {say.cost} counts all that the case puts a price on, including any penalties and any "
        "value of what is left in store at the end.",
        say.sign_note([*contest.means, *costs.max(axis=1)]),
    ]
    if "Verdict" in columns:
        notes.insert(1, f"Under each {say.saving} is its {_level(contest.results)} interval.")
    yield Text(" ".join(notes), "note")

    effects, has_some = {}, np.zeros(len(order), bool)
    for name, heading in _SIDE_EFFECTS.items():
        if name in contest.results:
            means = contest.by_path(name).mean(axis=1)
            floor = say.noise if name == "discomfort" else say.energy_noise
            if (shows := np.abs(means) > floor).any():
                unit, has_some = None if name == "discomfort" else say.energy, has_some | shows
                effects[say.heading(heading, unit)] = [figure(mean) for mean in means * shows]
    if effects:
        yield _table(
            [n.label for n in contest.names], [at for at in order if has_some[at]], effects
        )
        rest = "" if has_some.all() else " The others have none."
        yield Text(
            f"Averages for one {say.period}, with any price in the {say.cost}s above.{rest}", "note"
        )


def _table(labels: list[str], order: list[int], columns: dict[str, list[str]]) -> Table:
    rows = [[labels[at], *(column[at] for column in columns.values())] for at in order]
    return Table(["", *columns], rows)


def _column(say: Words, values: Floats | list[float]) -> list[str]:
    cleaned = [say.stated(value) for value in values]
    # One ruinous run must not round away the differences between the others.
    places = words.decimals([min(filter(None, map(abs, cleaned)), default=0.0)])
    return [figure(value, min(places, words.decimals(cleaned) + 2)) for value in cleaned]


def _with_limits(saving: Saving) -> str:
    places = words.decimals([saving.mean or saving.high or saving.low])
    limits = f"\n{figure(saving.low, places)} to {figure(saving.high, places)}"
    return figure(saving.mean, places) + limits * (saving.high > saving.low)


def of_one_run(results: xr.Dataset, say: Words) -> Iterator[Block]:
    """The finding of a solve or a simulation, which has no baseline."""
    costs, method = results["total_cost"].to_numpy(), results.attrs.get("method")
    policy = (words.attitude(str(results.attrs.get("risk", ""))) or ["policy"])[0]
    if method not in ("exact", "evaluation"):
        who = "the rolling horizon" if method == "rolling_horizon" else f"the {policy}"
        yield from _spread(results, say, costs, f"Over {_sample(results, say)}, {who}")
        return
    chance = reading.weights(results)
    who = (
        f"The best {policy.removeprefix('risk-neutral ')}" if method == "exact" else f"The {policy}"
    )
    is_whole = "probability" in results and abs(float(results["probability"].sum()) - 1) < 1e-6
    among = f"{'all' if is_whole else 'the selected'} {count(len(costs), 'scenario')}"
    lead = f"{who} {say.costs(chance @ costs)} {say.per}"
    if len(costs) == 1:
        yield Text(lead + ("." if is_whole else " in the selected scenario."), "lead")
    else:
        yield Text(f"{lead}, on average over {among}.", "lead")
        yield Text(_range(say, costs, chance, 0.1, "scenario"))


def unserved(results: xr.Dataset, say: Words) -> Iterator[Block]:
    """What one run leaves undone, which its cost alone would hide."""
    if results.sizes.get("stage", 0) < words.portfolio(results.attrs).get("stages", 1):
        return
    hours = np.asarray(results.attrs.get("step_hours", 1.0))
    hours = hours[results["stage"].to_numpy() % len(hours)] if hours.ndim else hours
    units = words.portfolio(results.attrs).get("units", ())
    sources: dict[str, dict[str, Any]] = {
        "undelivered_energy": {
            f"{u['name']}.shortfall": 1 for u in units if u["kind"] == "vehicles"
        },
        "shed_energy": {"shed": hours},
    }
    for total, factors in sources.items():
        left = 0.0
        for name in factors.keys() & set(reading.staged(results)):
            values = results[name].transpose("path", ..., "stage").to_numpy() * factors[name]
            left += reading.weights(results) @ np.nansum(values.reshape(len(values), -1), axis=1)
        if left > say.energy_noise:
            yield Text(
                f"On average it leaves {say.of_energy(left)} of {_UNSERVED[total]} {say.per}."
            )


def _spread(results: xr.Dataset, say: Words, costs: Floats, subject: str) -> Iterator[Block]:
    """One policy's mean over a sample, how sure that is, and its bad days."""
    mean, paths = float(costs.mean()), len(costs)
    lead = f"{subject} {say.costs(mean)} {say.per}" + " on average" * (paths > 1) + "."
    if paths < FEWEST_PATHS:
        lead += f" {opening(count(paths, say.period))} cannot show how sure that is."
    elif np.ptp(costs) > say.noise:
        if "day" in results.coords:  # neighbouring days are alike
            summary = resampled(results, costs[None], 0)
            low, high = summary["lower"][0, 0], summary["upper"][0, 0]
        else:
            reach = stdtrit(paths - 1, (1 + results.attrs.get("confidence", 0.95)) / 2)
            low, high = mean + np.array([-1, 1]) * reach * costs.std(ddof=1) / np.sqrt(paths)
        lead += f" With {_level(results)} confidence, {say.on_average(low, high)}."
    yield Text(lead, "lead")
    if paths > 1:
        yield Text(_range(say, costs, None, _tail(results), say.period))


def _range(say: Words, costs: Floats, chance: Floats | None, tail: float, period: str) -> str:
    if np.ptp(costs) <= say.noise:
        return f"That is the same for every {period}."
    on, bad = "on" if period == "day" else "in", _bad(costs, tail, chance)
    ends = f"{on} the best {period} it {say.costs(costs.min())}, and {on} the worst it "
    text = opening(f"{ends}{say.costs(costs.max())}.")
    if bad < costs.max() - say.noise and tail < 1:
        text += (
            f" {opening(on)} the worst {share(tail)} of {period}s it {say.costs(bad)} on average."
        )
    return text


def of_training(policy: Policy, say: Words, style: str = "") -> Iterator[Block]:
    """How near to the best a policy is known to be."""
    lower, upper, kind, gap = say.sense.bounds_in_costs(policy)
    if policy.status == "uncertified":
        yield Text(
            "The policy failed its final check, so do not rely on it. Train it again.", "caution"
        )
    elif gap is None:
        yield Text("Training did not measure how near to the best this policy is.", style)
    else:
        distance = max(0.0, say.clean((upper or 0.0) - lower))
        text = _NEARNESS[kind].format(
            f"within {say.money(distance)} of" if distance else "equal to"
        )
        yield Text(text, style)
