"""Random models that have an optimum, each with a twin whose optimum is known to be the same.

A model may hold stand-ins for "unlimited" and penalties for "never". Its twin is in other units of
power and money, with infinite or moderate limits and with moderate penalties.

A stand-in never binds, since whatever earns money has a true limit, and all true limits together
are far smaller. A penalty is never paid, since each bus then has a cheaper plant without a limit.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

import flexcvx as fx
from studies.robustness.chance import Chance
from studies.robustness.electrolyser import CONES, ELEMENTWISE, Electrolyser

KINDS = ("conventional", "deferrable", "storage", "thermostatic", "day_ahead", "reserve", "custom")
LARGEST_STAND_IN = 1e12
LARGEST_PENALTY = 1e10  # times the prices
LARGEST_RESCALING = 1e6


class Size(NamedTuple):
    """A unit's kind, and the magnitudes of each of its members."""

    kind: str
    members: int | None
    power: float
    price: float


class Draw(Chance):
    """The model of a seed, or its `twin`. With `custom`, it has an electrolyser for sure."""

    def __init__(
        self, seed: int, *, twin: bool = False, max_nodes: int = 3000, custom: bool = False
    ) -> None:
        super().__init__(seed)
        self.twin = twin
        rescaling = LARGEST_RESCALING ** self.rng.uniform(-1, 1, 2)
        watts, money = rescaling.tolist() if twin else (1.0, 1.0)
        self.money: float = money  # in one unit of the model's money
        self.power, self.price = self.magnitude() * watts, self.magnitude() * self.money / watts
        self.has_stand_ins, self.has_penalties = self.chance(0.6), self.chance(0.3)

        count = self.pick(1, 1, 2, 2, 2, 3, 4)
        kinds = self.rng.choice(KINDS, count, replace=False).tolist()
        kinds += ["custom"] * (self.chance(0.2) or custom)
        crowd = self.pick(60, 64, 100) if self.chance(0.08) else None
        self.outcomes = 2 if crowd else self.outcomes
        usual = 3000 if self.chance(0.002) else self.pick(7, 7, 15, 15, 15, 15, 40, 40, 90)
        self.fill(min(max_nodes, 7 if crowd else usual))
        spread = self.pick(0, 1, 3)  # decades either way
        self.sizes = {
            kind: self.size(kind, spread, None if place else crowd)
            for place, kind in enumerate(dict.fromkeys(kinds))
        }
        # No flow reaches this: a unit moves at most about 20 times its power.
        self.reach = 100 * (
            self.power + sum(s.power * (s.members or 1) for s in self.sizes.values())
        )

    @property
    def least_cost(self) -> float:
        """A cost too small to matter even to the smallest unit."""
        rates = [size.power * size.price for size in self.sizes.values()]
        return 1e-3 * self.hours * min(self.power * self.price, *rates)

    def magnitude(self) -> float:
        return 1.0 if self.chance(0.2) else 10 ** self.between(-3, 5)

    def size(self, kind: str, spread: float, crowd: int | None) -> Size:
        # A list would be ambiguous for a fleet with as many members as stages.
        members = self.pick(None, None, None, None, *sorted({2, 3, 4} - {self.stages})[:2])
        power = self.power * 10 ** self.between(-spread, spread)
        price = self.price * 10 ** self.between(-spread / 2, spread / 2)
        return Size(kind, crowd or members, power, price)

    def stand_in(self, per_power: float = 1.0) -> float:
        """A limit that never binds, on a quantity that is `per_power` times a power."""
        moderate = self.reach * per_power
        share, plain = min(1, self.between(0, 1.3)), self.pick(np.inf, moderate)
        if self.twin:
            return plain
        return moderate * max(1, LARGEST_STAND_IN / moderate) ** share

    def maybe_stand_in(self, limit: Any, per_power: float = 1.0) -> Any:
        return self.stand_in(per_power) if self.has_stand_ins and self.chance(0.6) else limit

    def penalty(self) -> float:
        """A price above the backstop's."""
        huge = LARGEST_PENALTY ** min(1, self.between(0.3, 1.2))
        return self.price * (10 if self.twin else huge)

    def unit(self, size: Size, bus: str | None) -> fx.Unit:
        """A unit that is feasible in every outcome, if it looks far enough ahead."""
        kind, members, mw, price = size
        common: dict[str, Any] = {"bus": bus, "members": members}
        hours, energy = self.hours, mw * self.hours

        def limit(low: float = 0.3, high: float = 2) -> Any:
            return self.profile(low * mw, high * mw, members)

        def cost(low: float = 0, high: float = 1) -> Any:
            return self.profile(low * price, high * price, members)

        def finally_(amount: float) -> list[float]:
            return [0.0] * (self.stages - 1) + [amount]

        timing = self.pick("before_horizon", "before_outcome", "once")
        match kind:
            case "conventional":
                limits = {"up_limit": self.maybe_stand_in(limit()), "down_limit": limit(0)}
                return fx.Conventional(up_cost=cost(0.2), down_cost=cost(-0.2), **limits, **common)
            case "deferrable":
                capacity = energy * self.between(0.3, 1) * self.stages
                return fx.DeferrableLoad(
                    power_limit=self.maybe_stand_in(limit()),
                    capacity=capacity,
                    required=finally_(capacity * self.pick(0.5, 0.9, 1)),
                    curtail_limit=self.maybe_stand_in(np.inf),
                    ramp_up=self.maybe_stand_in(self.pick(np.inf, mw / hours), 1 / hours),
                    ramp_down=self.pick(np.inf, mw / hours, 0.2 * mw / hours),
                    consumption_cost=cost(-0.5, 0.3),
                    curtail_cost=cost(0.5, 3),
                    **common,
                )
            case "storage":
                limits = {
                    "capacity": energy * self.between(1, 4),
                    "charge_limit": limit(),
                    "discharge_limit": limit(),
                }
                loose = self.pick(*limits)  # the other two keep it from binding
                limits[loose] = self.maybe_stand_in(
                    limits[loose], hours if loose == "capacity" else 1
                )
                return fx.Storage(
                    initial_energy=energy * self.pick(0, 0.5, 1),
                    required=finally_(energy * self.pick(0, min(1, 0.2 * self.stages))),
                    charge_efficiency=self.pick(1, 0.9, 0.7),
                    discharge_efficiency=self.pick(1, 0.95),
                    throughput_cost=cost(0, 0.1),
                    **limits,
                    **common,
                )
            case "thermostatic":
                weight = price * mw * 10 ** self.between(-1.5, 0.5)
                return fx.ThermostaticLoad(
                    initial_temperature=self.between(18, 23),
                    ideal=21,
                    ambient=self.profile(0, 28),
                    leak=1 - self.pick(1, 0.97, 0.9) ** (1 / hours),
                    heat_limit=self.maybe_stand_in(limit()),
                    cool_limit=self.pick(0, limit()),
                    heat_gain=self.profile(1 / energy, 2 / energy),
                    cool_gain=1 / energy,
                    heat_cost=cost(0, 0.3),
                    discomfort=fx.Discomfort(
                        cold=weight,
                        warm=weight * self.between(0, 1),
                        deadband=self.pick(0, 0.5),
                        exponent=self.pick(1, 1.5, 2, 2, 3),
                    ),
                    **common,
                )
            case "day_ahead":
                premiums = {"up_premium": cost(0.1), "down_premium": cost(0.1)}
                limits = {
                    "buy_limit": self.maybe_stand_in(2 * mw),
                    "sell_limit": self.pick(0, mw),
                    "down_limit": limit(),
                }
                return fx.DayAhead(price=cost(), timing=timing, **premiums, **limits, **common)
            case "reserve":
                costs = {"up_price": cost(0, 0.3), "down_price": cost(0, 0.3), "up_cost": cost()}
                limits = {"up_limit": self.maybe_stand_in(2 * mw), "down_limit": mw}
                return fx.Reserve(timing=timing, **limits, **costs, **common)
        return Electrolyser(
            rating=mw,
            price=price * self.between(0.05, 1),
            offtake=self.profile(0.1 * mw, (0.6 + 0.8 / max(2, self.stages)) * mw),
            efficiency=self.profile(0.6, 0.9),
            cone=self.pick(*ELEMENTWISE if members else CONES),
            **common,
        )

    def backstop(self, bus: str | None) -> fx.Unit:
        return fx.Conventional(
            up_cost=self.profile(self.price, 5 * self.price),
            down_cost=self.price * self.pick(0, 0.1, 1),
            up_limit=self.stand_in(),
            down_limit=self.stand_in(),
            bus=bus,
        )

    def balance(self) -> fx.Balance:
        shed, spill = self.price * self.pick(3, 10, 100, 1000), self.price * self.pick(0, 0.1, 1)
        if self.has_penalties:
            shed, spill = self.penalty(), self.pick(self.penalty(), self.penalty(), spill)
        return fx.Balance(
            demand=self.profile(0, 3 * self.power),
            wind=fx.Random("wind", scale=self.between(1, 5) * self.power),
            shed_cost=shed,
            spill_cost=spill,
        )

    def terminal(self) -> dict[str, fx.TerminalValue] | None:
        if "storage" not in self.sizes or self.chance(0.5):
            return None
        size = self.sizes["storage"]
        energy, exponent = size.power * self.hours, self.pick(1, 1.5, 2)
        below = size.price * energy ** (1 - exponent)
        value = fx.TerminalValue(
            price=size.price / 2, target=energy, below=below, exponent=exponent
        )
        return {"storage.energy": value}

    def model(self) -> fx.Model:
        """Draw the rest. A second call gives another model."""
        buses = self.pick((), (), (), (), ("a", "b"), ("a", "b", "c"))
        places = buses or [None]
        units = {kind: self.unit(size, self.pick(*places)) for kind, size in self.sizes.items()}
        if self.has_penalties:
            units |= {f"backstop_{place}": self.backstop(bus) for place, bus in enumerate(places)}
        lines = {
            source + target: fx.Line(
                source=source,
                target=target,
                limit=self.maybe_stand_in(self.profile(0.1 * self.power, 2 * self.power)),
                reactance=self.pick(None, 0.1, 0.3),
            )
            for source, target in itertools.combinations(buses, 2)
        }
        return fx.Model(
            units,
            stages=self.stages,
            step_hours=self.hours,
            balance=None if buses else self.balance(),
            buses={bus: self.balance() for bus in buses} or None,
            lines=lines or None,
            uncertainty=self.uncertainty(),
            risk=self.risk(),
            discount=self.pick(1, 1, 0.95, 0.5),
            terminal=self.terminal(),
        )
