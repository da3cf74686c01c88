"""Solve seeded random models exactly, and check each optimum against SDDP's bounds.

python -m studies.robustness --models 500
"""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import flexcvx as fx

AGREEMENT = 2e-6  # how far a bound may cross the optimum, relative to the costs at stake
GAP = 1e-4


@dataclass(frozen=True, kw_only=True)
class Electrolyser(fx.Unit):
    """Fills a tank for a random offtake, with a loss in a cone. An empty tank is a dead end."""

    rating: float
    price: float
    offtake: fx.Profile
    efficiency: fx.Profile
    cone: str

    def build(self, stage: fx.Stage) -> None:
        full = self.rating * stage.hours
        power = stage.control("power", lower=0, upper=self.rating)
        tank = stage.state("tank", initial=full, lower=0, upper=3 * full)
        made = stage.at(self.efficiency) * power
        stage.require(tank.end == tank.start + stage.hours * (made - stage.at(self.offtake)))
        load, level = power / self.rating, tank.end / full
        losses = {
            "norm": cp.norm(cp.hstack([load - 0.3, level - 1])),
            "exp": cp.exp(load) + cp.exp(-level),
            "power": cp.power(load, 1.7),
            "square": cp.square(load - level),
        }
        stage.cost(self.price * self.rating * losses[self.cone])
        if self.cone == "norm":
            stage.require(cp.norm(cp.hstack([load, level / 3])) <= 1.2)
        stage.consume(power)


class Draw:
    """The random choices of one model. Every random quantity lies between 0 and 1."""

    def __init__(self, seed: int, max_nodes: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.power, self.price = (self.magnitude() for _ in range(2))
        self.hours = self.pick(1.0, 1.0, 0.25, 1 / 12, 3.0, 24.0, self.between(0.1, 2))
        rarity = self.rng.random()
        usual = 3000 if rarity < 0.04 else self.pick(15, 40, 130, 400)
        nodes = max_nodes if rarity < 0.012 else min(max_nodes, usual)
        self.outcomes = self.pick(2, 2, 3, 3, 4, 5, 7)
        fitting = int(np.sum(np.cumsum(float(self.outcomes) ** np.arange(1, 11)) <= nodes))
        self.stages = 1 if self.chance(0.03) else max(1, fitting)

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def magnitude(self) -> float:
        return 1.0 if self.chance(0.2) else 10 ** self.between(-3, 5)

    def profile(self, low: float, high: float, members: int | None = None) -> Any:
        kind = self.rng.random()
        if kind < 0.15:
            return fx.Random(self.pick("wind", "price"), offset=low, scale=high - low)
        if kind < 0.45:
            return self.rng.uniform(low, high, self.stages).tolist()
        return fx.Each(self.rng.uniform(low, high, members)) if members else self.between(low, high)

    def distribution(self, size: int) -> np.ndarray:
        weights = self.rng.dirichlet(np.full(size, self.pick(0.7, 3, 100)))
        if size > 2 and self.chance(0.15):
            weights[self.rng.integers(size)] = self.pick(0, 0, 1e-6)
        return weights / weights.sum()

    def uncertainty(self) -> Any:
        kind, size = self.pick("independent", "independent", "markov", "tree"), self.outcomes
        if kind == "tree":
            parents, chances, level = [], [], range(-1, 0)
            for _ in range(self.stages):
                for node in level:
                    count = int(self.rng.integers(max(1, size - 2), size + 1))
                    parents += [node] * count
                    chances += list(self.distribution(count))
                level = range(level.stop, len(parents))
            wind, price = self.rng.random((2, len(parents)))
            return fx.Tree(wind=wind, price=price, parent=parents, probability=chances)
        wind, price = self.rng.random(self.pick((2, size), (2, self.stages, size)))
        first = self.distribution(size)
        if kind == "independent":
            return fx.Independent(wind=wind, price=price, probability=first)
        matrix = [self.distribution(size) for _ in range(size)]
        return fx.Markov(wind=wind, price=price, initial=first, transition=matrix)

    def measure(self) -> fx.RiskMeasure:
        radius = 10 ** self.pick(self.between(-2, 0), self.between(-2, 0), self.between(-8, 3))
        tail = self.between(0.02, 1)
        balls = fx.L1, fx.L2, fx.Chi2, fx.KL, fx.ReverseKL, fx.Wasserstein
        tails = fx.Worst(), fx.CVaR(tail), fx.ECVaR(tail, self.between(0, 1))
        return self.pick(fx.Expectation(), *tails, *(ball(radius) for ball in balls))

    def risk(self) -> Any:
        share = self.between(0, 1)
        mixture = share * self.measure() + (1 - share) * self.measure()
        return self.pick(
            *[self.measure()] * 5, mixture, [self.measure() for _ in range(self.stages)]
        )

    def unit(self, kind: str, bus: str | None) -> fx.Unit:
        """A unit that is feasible in every outcome, if it looks far enough ahead."""
        # A list would be ambiguous for a fleet with as many members as stages.
        members = self.pick(None, None, None, *sorted({2, 3, 4} - {self.stages})[:2])
        common: dict[str, Any] = {"bus": bus, "members": members}
        mw, hours, energy = self.power, self.hours, self.power * self.hours

        def limit(low: float = 0.3, high: float = 2) -> Any:
            return self.profile(low * mw, high * mw, members)

        def cost(low: float = 0, high: float = 1) -> Any:
            return self.profile(low * self.price, high * self.price, members)

        def finally_(amount: float) -> list[float]:
            return [0.0] * (self.stages - 1) + [amount]

        timing = self.pick("before_horizon", "before_outcome", "once")
        match kind:
            case "conventional":
                limits = {"up_limit": limit(), "down_limit": limit(0)}
                return fx.Conventional(up_cost=cost(0.2), down_cost=cost(-0.2), **limits, **common)
            case "deferrable":
                capacity = energy * self.between(0.3, 1) * self.stages
                return fx.DeferrableLoad(
                    power_limit=limit(),
                    capacity=capacity,
                    required=finally_(capacity * self.pick(0.5, 0.9, 1)),
                    ramp_up=self.pick(np.inf, mw / hours),
                    ramp_down=self.pick(np.inf, mw / hours, 0.2 * mw / hours),
                    consumption_cost=cost(-0.5, 0.3),
                    curtail_cost=cost(0.5, 3),
                    **common,
                )
            case "storage":
                return fx.Storage(
                    capacity=energy * self.between(1, 4),
                    charge_limit=limit(),
                    discharge_limit=limit(),
                    initial_energy=energy * self.pick(0, 0.5, 1),
                    required=finally_(energy * self.pick(0, min(1, 0.2 * self.stages))),
                    charge_efficiency=self.pick(1, 0.9, 0.7),
                    discharge_efficiency=self.pick(1, 0.95),
                    throughput_cost=cost(0, 0.1),
                    **common,
                )
            case "thermostatic":
                weight = self.price * mw * 10 ** self.between(-1.5, 0.5)
                return fx.ThermostaticLoad(
                    initial_temperature=self.between(18, 23),
                    ideal=21,
                    ambient=self.profile(0, 28),
                    leak=1 - self.pick(1, 0.97, 0.9) ** (1 / hours),
                    heat_limit=limit(),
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
                    "buy_limit": 2 * mw,
                    "sell_limit": self.pick(0, mw),
                    "down_limit": limit(),
                }
                return fx.DayAhead(price=cost(), timing=timing, **premiums, **limits, **common)
            case "reserve":
                costs = {"up_price": cost(0, 0.3), "down_price": cost(0, 0.3), "up_cost": cost()}
                return fx.Reserve(up_limit=2 * mw, down_limit=mw, timing=timing, **costs, **common)
        return Electrolyser(
            rating=mw,
            price=self.price * self.between(0.05, 1),
            offtake=self.profile(0.1 * mw, (0.6 + 0.8 / max(2, self.stages)) * mw),
            efficiency=self.profile(0.6, 0.9),
            cone=self.pick("norm", "exp", "power", "square"),
            bus=bus,
        )

    def balance(self) -> fx.Balance:
        return fx.Balance(
            demand=self.profile(0, 3 * self.power),
            wind=fx.Random("wind", scale=self.between(1, 5) * self.power),
            shed_cost=self.price * self.pick(3, 10, 100, 1000),
            spill_cost=self.price * self.pick(0, 0.1, 1),
        )


def random_model(seed: int, *, max_nodes: int = 20_000, custom: bool = False) -> fx.Model:
    """A model with an optimum. With `custom`, a unit with a cone of its own is in it for sure."""
    draw = Draw(seed, max_nodes)
    buses = draw.pick((), (), (), ("a", "b"), ("a", "b", "c"))
    known = "conventional deferrable storage thermostatic day_ahead reserve custom"
    kinds = draw.rng.choice(known.split(), draw.pick(1, 2, 3, 4), replace=False).tolist()
    units = {
        kind: draw.unit(kind, draw.pick(*buses or [None])) for kind in kinds + ["custom"] * custom
    }
    lines = {
        source + target: fx.Line(
            source=source,
            target=target,
            limit=draw.profile(0.1 * draw.power, 2 * draw.power),
            reactance=draw.pick(None, 0.1, 0.3),
        )
        for source, target in itertools.combinations(buses, 2)
    }
    terminal = None
    if "storage" in units and draw.chance(0.5):
        energy, exponent = draw.power * draw.hours, draw.pick(1, 1.5, 2)
        below = draw.price * energy ** (1 - exponent)
        value = fx.TerminalValue(
            price=draw.price / 2, target=energy, below=below, exponent=exponent
        )
        terminal = {"storage.energy": value}
    return fx.Model(
        units,
        stages=draw.stages,
        step_hours=draw.hours,
        balance=None if buses else draw.balance(),
        buses={bus: draw.balance() for bus in buses} or None,
        lines=lines or None,
        uncertainty=draw.uncertainty(),
        risk=draw.risk(),
        discount=draw.pick(1, 1, 0.95, 0.5),
        terminal=terminal,
    )


class Finding(NamedTuple):
    solver: str | None  # None if the exact method failed
    closed: bool  # whether SDDP's lower bound reached the optimum, to within twice the gap
    faults: list[str]


def check(model: fx.Model, *, least_size: float = 0.0, **training: Any) -> Finding:
    """Solve a model both ways. A fault is an error, or a bound on the wrong side.

    Differences are relative to the costs, or to `least_size` if the costs are all near 0.
    """
    solver = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fx.FlexcvxWarning)
        try:
            exact = model.solve(keep="cost")
            solver, optimum = exact.attrs["solver"], exact.attrs["objective"]
            policy = model.train(gap=GAP, **training)
        except Exception as error:  # a crash is a finding, and the study goes on
            method = "SDDP" if solver else "exact"
            return Finding(solver, False, [f"{method}: {type(error).__name__}: {error}"])
    # Costs of both signs can cancel, and leave an optimum too near 0 to measure against.
    size = max(abs(optimum), float(abs(exact["cost"]).mean()), least_size)
    low, high, kind = policy.lower_bound, policy.upper_bound, policy.upper_bound_kind
    faults = []
    if not low <= optimum + AGREEMENT * size:
        faults.append(f"the lower bound {low:.9g} is above the optimum {optimum:.9g}")
    if high is not None and kind != "statistical" and not high >= optimum - AGREEMENT * size:
        faults.append(f"the {kind} upper bound {high:.9g} is below the optimum {optimum:.9g}")
    return Finding(solver, low >= optimum - 2 * GAP * size, faults)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500, help="how many models to draw")
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    parser.add_argument("--time-limit", type=float, default=2, help="seconds for each SDDP run")
    options = parser.parse_args(arguments)
    start, findings, largest = time.perf_counter(), {}, 0.0
    for seed in range(options.first, options.first + options.models):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fx.FlexcvxWarning)  # some leave a quantity unused
            model, kind = random_model(seed), "auto" if seed % 5 else "deterministic"
        units = Draw(seed, max_nodes=1)
        least = 1e-3 * units.power * units.price * units.hours
        found = check(model, least_size=least, upper_bound=kind, time_limit=options.time_limit)
        findings[seed] = found
        largest = max(largest, model.tree_size)
        for fault in found.faults:
            print(f"seed {seed} ({model.tree_size:,.0f} nodes): {fault}", flush=True)
    seconds = time.perf_counter() - start
    print(f"{len(findings)} models of up to {largest:,.0f} nodes in {seconds:.0f} s")
    for title, seeds in {
        "failed": [seed for seed, found in findings.items() if found.faults],
        "needed decomposition": [s for s, f in findings.items() if f.solver == "decomposition"],
        "SDDP stopped short": [s for s, f in findings.items() if not (f.closed or f.faults)],
    }.items():
        print(f"{title}: {len(seeds)}", seeds or "")
    return int(any(found.faults for found in findings.values()))


if __name__ == "__main__":
    raise SystemExit(main())
