"""The report's vocabulary: money and energy in the case's units, days, and policies' names.

Every word for a cost or a saving is here. The numbers that come in are always costs.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.errors import InputError
from flexcvx.evaluate.baselines.running import FORESIGHT
from flexcvx.evaluate.stays import ON_ARRIVAL
from flexcvx.plot import reading
from flexcvx.results.sense import MIN, Sense
from flexcvx.risk import Worst, is_neutral, parse_risk

BETTER, WORSE, UNCLEAR, SAME = "better", "worse", "no clear difference", "the same"
_TOLERANCE = 1e-5  # of the energy that moves: what a solver leaves in a quantity that is zero
_NEUTRAL = "risk-neutral policy"
# Each baseline's name in a sentence, and what it does. The first that ran is the one to beat.
BASELINES = {
    ON_ARRIVAL: (
        "charging on arrival",
        "Each vehicle charges as soon as it is plugged in.",
    ),
    "rolling horizon": (
        "the rolling horizon",
        "At every step it plans ahead as if the expected forecast were certain, and carries out "
        "the first step of that plan.",
    ),
    "myopic": ("the myopic rule", "It does what is cheapest now, and looks no further."),
    FORESIGHT: (
        FORESIGHT,
        "It knows in advance how the uncertainty turns out. Nobody can run it: it shows what "
        "better forecasts could be worth.",
    ),
}


def decimals(values: Iterable[float]) -> int:
    """The decimals that suit numbers which are read together."""
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not size or size >= 99.995:
        return 0
    return max(2, 1 - math.floor(math.log10(size)))


def figure(value: float, places: int | None = None) -> str:
    if math.isnan(value):
        return ""
    places = decimals([value]) if places is None else places
    return f"{value:z,.{places}f}".replace("-", "\N{MINUS SIGN}")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: Sequence[str], most: int = 4) -> str:
    names = [*names[: most - 1], f"{len(names) - most + 1:,} more"] if len(names) > most else names
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def opening(text: str) -> str:
    """`text` as the start of a sentence. A user's name begins with a quotation mark, and stays."""
    return text[:1].upper() + text[1:]


def share(part: float) -> str:
    """A percentage with two digits or more, which never rounds up to 100."""
    if 0.995 <= part < 1:
        return "over 99%"
    return f"{100 * part:,.0f}%" if part >= 0.0995 else f"{100 * part:.2g}%"


def portfolio(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What results remember of their model. Older ones remember nothing."""
    try:
        return dict(json.loads(attrs["portfolio"]))
    except (KeyError, TypeError, ValueError):
        return {}


@dataclass(frozen=True)
class Words:
    currency: str
    power: str
    energy: str
    period: str  # what a path is called
    per: str  # as in "5 EUR a day"
    noise: float  # a smaller cost is a solver's tolerance
    energy_noise: float
    sense: Sense  # whether the reader thinks in costs or in profits

    @classmethod
    def of(cls, results: xr.Dataset, sense: Sense = MIN) -> "Words":
        attrs, power = results.attrs, str(results.attrs.get("power_unit", ""))
        stages = max(portfolio(attrs).get("stages", 0), results.sizes.get("stage", 0))
        steps = np.asarray(attrs.get("step_hours", 0), float)
        hours = float(steps.sum() if steps.ndim else steps * stages)
        is_dated = "day" in results.coords
        if 23 <= hours <= 25 or (is_dated and hours < 23):
            period, per = "day", "a day"
        else:
            period = "period" if is_dated else "scenario"
            per = f"over {hours:,g} hour{'s' * (hours != 1)}" if hours else f"per {period}"
        size = float(abs(results["total_cost"]).max()) if "total_cost" in results else 0.0
        faint = _TOLERANCE * max(1.0, _largest_power(results) * (hours or 1))
        currency, energy = str(attrs.get("currency", "")), reading.energy_unit(power)
        return cls(currency, power, energy, period, per, max(1e-7, 1e-6 * size), faint, sense)

    @property
    def cost(self) -> str:
        return self.sense.noun

    @property
    def saving(self) -> str:
        return "saving" if self.sense is MIN else "gain"

    def stated(self, cost: float) -> float:
        """A cost as a table shows it."""
        return float(self.sense.amount(self.clean(cost)))

    def sign_note(self, costs: Iterable[float]) -> str:
        if min(map(self.stated, costs), default=0) >= 0:
            return ""
        return f"A negative {self.cost} is {'money earned' if self.sense is MIN else 'a loss'}."

    def clean(self, value: float) -> float:
        return 0.0 if abs(value) <= self.noise else float(value)

    def money(self, value: float) -> str:
        return _with_unit(figure(self.clean(value)), self.currency)

    def span(self, low: float, high: float) -> str:
        return f"{figure(self.clean(low))} to {self.money(high)}"

    def of_energy(self, value: float) -> str:
        return _with_unit(_trimmed(value), self.energy)

    def of_power(self, value: float) -> str:
        return _with_unit(_trimmed(value), self.power)

    def heading(self, text: str, unit: str | None = None) -> str:
        """A column's heading, with the currency or another unit under it."""
        return f"{opening(text)}\n{self.currency if unit is None else unit}"

    def costs(self, cost: float) -> str:
        """As in "costs 5 EUR" or "earns 5 EUR"."""
        return f"{'earns' if self.clean(cost) < 0 else 'costs'} {self.money(abs(cost))}"

    def beside(self, cost: float, other: float) -> str:
        """As in "costs 5 EUR, against 7 EUR", in which both amounts are of one kind."""
        earns, other = self.clean(cost) < 0, self.clean(other)
        kind = (
            "" if earns == (other < 0) or not other else "a cost of " if earns else "earnings of "
        )
        return f"{self.costs(cost)}, against {kind}{self.money(abs(other))}"

    def saves(self, saving: float, cost: float) -> str:
        """What a policy that has this `cost` does, before its baseline's name."""
        base, amount = cost + saving, f"{self.money(abs(saving))} {self.per}"
        if self.clean(cost) * self.clean(base) > 0:  # else a percentage would mean nothing
            amount += f" ({share(abs(saving / base))})"
        if self.clean(cost) < 0 and self.clean(base) <= 0:
            return f"earns {amount} {'more' if saving > 0 else 'less'} than"
        return f"saves {amount} against" if saving > 0 else f"costs {amount} more than"

    def on_average(self, low: float, high: float) -> str:
        """An interval for a mean cost."""
        if high < 0:
            return f"the true average earnings are {self.span(-high, -low)}"
        if low < 0:
            ends = f"earning {self.money(-low)} and paying {self.money(high)}"
            return f"the true average lies between {ends}"
        return f"the true average is {self.span(low, high)}"

    def either_way(self, low: float, high: float) -> str:
        """What a policy does, if the interval of its saving holds 0."""
        return f"saves at most {self.money(high)} {self.per} and loses at most {self.money(-low)}"


def _largest_power(results: xr.Dataset) -> float:
    arrays = [results[name] for name in reading.per_unit(results, "injection").values()]
    if "example" in results and "example_variable" in results.dims:
        is_power = results.get_index("example_variable").str.endswith(".injection")
        arrays.append(results["example"].isel(example_variable=is_power))
    return max((float(np.nanmax(np.abs(a.to_numpy()), initial=0)) for a in arrays), default=0.0)


def _trimmed(value: float) -> str:
    text = figure(value)
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _with_unit(number: str, unit: str) -> str:
    return f"{number}\N{NO-BREAK SPACE}{unit}" if unit else number


def attitude(risk: str) -> tuple[str, str] | None:
    """A short name for a policy under this measure and its aim, if `risk` is a measure's text."""
    try:
        measures = [parse_risk(part) for part in dict.fromkeys(risk.split("; "))]
    except InputError:
        return None
    if all(map(is_neutral, measures)):
        return _NEUTRAL, "It aims for the best result on average."
    if all(isinstance(measure, Worst) for measure in measures):
        return "worst-case policy", "It prepares for the worst outcome at every step."
    return "cautious policy", ("It gives bad outcomes more weight than their probability.")


def is_risk_neutral(risk: str) -> bool:
    return (attitude(risk) or [""])[0] == _NEUTRAL


@dataclass(frozen=True)
class Name:
    """What to call one of the runs in a comparison."""

    label: str  # in a table or a legend
    phrase: str  # in a sentence
    meaning: str


def names(results: xr.Dataset, dim: str, is_baseline: Sequence[bool]) -> list[Name]:
    """Plain names for baselines, and for policies that are named after their risk measure."""
    given = [reading.run_name(dim, label) for label in results.get_index(dim)]
    if dim != "policy":
        return [Name(opening(name), name, "") for name in given]
    plain = [attitude(name) if name == name.lower() else None for name in given]
    taken = Counter([*(own[0] for own in plain if own), *map(str.lower, given)])
    seen: Counter[str] = Counter()
    found = []
    for name, own, baseline in zip(given, plain, is_baseline, strict=True):
        if baseline and name in BASELINES:
            label = name if opening(name) in given else opening(name)
            found.append(Name(label, *BASELINES[name]))
        elif own is None:
            quoted = f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"
            found.append(Name(name, quoted, ""))
        else:
            seen[own[0]] += 1
            short = f"{own[0]} {seen[own[0]]}" if taken[own[0]] > 1 else own[0]
            phrase = short if taken[own[0]] > 1 else f"the {short}"
            found.append(Name(opening(short), phrase, f"{own[1]} The files call it {name}."))
    return found
