"""An invented site over a day in quarters of an hour, and a bare loop for its Markov chain."""

from typing import NamedTuple

import numpy as np

import flexcvx as fx
from studies.benchmark.linear_stage import Column, LinearStage
from studies.benchmark.textbook import Textbook


class _Day(NamedTuple):
    """The error in the forecast of net demand follows a Markov chain, and moves the price too."""

    error: np.ndarray
    chain: np.ndarray
    demand: np.ndarray
    price: np.ndarray
    ambient: np.ndarray
    plug: np.ndarray
    required: np.ndarray


def _day(steps: int, levels: int) -> _Day:
    hour, error = (np.arange(steps) + 0.5) * 24 / steps, np.linspace(-2.5, 2.5, levels)
    chain = np.exp(-(((error - 0.9 * error[:, None]) / 0.45) ** 2) / 2)
    chain[chain < 1e-3] = 0
    sun = 7 * np.maximum(np.sin((hour - 6) * np.pi / 12), 0) ** 2
    peaks = 0.1 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.2 * np.exp(-(((hour - 19) / 2) ** 2))
    return _Day(
        error=error,
        chain=chain / chain.sum(axis=1, keepdims=True),
        demand=3 + np.sin((hour - 12) * np.pi / 12) - sun,
        price=0.2 + peaks,
        ambient=6 + 4 * np.sin((hour - 9) * np.pi / 12),
        plug=np.where((hour > 8) & (hour < 13), 0, 7.0),
        required=35.0 * (hour == hour[-1]),
    )


def site_model(states: int = 3, steps: int = 96, levels: int = 15, exponent: int = 2) -> fx.Model:
    """A battery, a van and a heated building, and as a fourth state a hot-water tank."""
    day = _day(steps, levels)
    units: dict[str, fx.Unit] = {
        "grid": fx.Conventional(
            up_cost=fx.Random("error", scale=0.02, offset=day.price.tolist()),
            down_cost=-0.05,
            up_limit=12,
            down_limit=5,
        ),
        "battery": fx.Storage(
            capacity=14,
            initial_energy=5,
            charge_limit=5,
            discharge_limit=5,
            charge_efficiency=0.92,
            throughput_cost=0.01,
        ),
        "van": fx.Storage(
            capacity=40,
            initial_energy=10,
            charge_limit=day.plug,
            discharge_limit=0,
            required=day.required,
        ),
        "building": fx.ThermostaticLoad(
            initial_temperature=20,
            ideal=21,
            ambient=day.ambient,
            leak=0.06,
            heat_limit=4,
            heat_gain=0.5,
            discomfort=fx.Discomfort(cold=0.4, warm=0.1, deadband=0.5, exponent=exponent),
        ),
    }
    if states == 4:
        units["tank"] = fx.ThermostaticLoad(
            initial_temperature=55,
            ideal=60,
            ambient=15,
            leak=0.05,
            heat_limit=3,
            heat_gain=3,
            discomfort=fx.Discomfort(cold=0.2, warm=0.2, deadband=8, exponent=1),
        )
    demand = fx.Random("error", offset=day.demand.tolist())
    return fx.Model(
        units,
        balance=fx.Balance(demand=demand, shed_cost=4, spill_cost=0.01),
        uncertainty=fx.Markov(
            error=day.error, initial=day.chain[levels // 2], transition=day.chain
        ),
        stages=steps,
        step_hours=24 / steps,
    )


def _stage(day: _Day, step: int, error: float) -> LinearStage:
    hours, inf = 24 / len(day.demand), np.inf
    loss = 1 - 0.94**hours
    needed = max(0, day.required[-1] - hours * day.plug[step + 1 :].sum())  # so no dead end is met
    columns = [
        Column(0, 0, 14, {"battery": 1}),
        Column(0, needed, 40, {"van": 1}),
        Column(0, -inf, inf, {"building": 1, "comfort": 1}),
        Column(hours * (day.price[step] + 0.02 * error), 0, 12, {"bus": 1}),
        Column(hours * -0.05, 0, 5, {"bus": -1}),
        Column(hours * 4, 0, inf, {"bus": 1}),
        Column(hours * 0.01, 0, inf, {"bus": -1}),
        Column(hours * 0.01, 0, 5, {"bus": -1, "battery": -0.92 * hours}),
        Column(hours * 0.01, 0, 5, {"bus": 1, "battery": hours}),
        Column(0, 0, day.plug[step], {"bus": -1, "van": -hours}),
        Column(0, 0, 4, {"bus": -1, "building": -0.5 * loss / 0.06}),
        Column(0, -0.5, 0.5, {"comfort": 1}),
        Column(hours * 0.4, 0, inf, {"comfort": 1}),
        Column(hours * 0.1, 0, inf, {"comfort": -1}),
    ]
    sides: dict = {"battery": 0, "van": 0, "building": loss * day.ambient[step], "comfort": 21}
    floor = -0.25 * hours * (len(day.demand) - 1 - step)
    sides["bus"] = day.demand[step] + error
    return LinearStage(columns, sides, np.array([1, 1, 1 - loss]), np.zeros((1, 3)), floor)


class SiteLoop(Textbook):
    """For three states and an exponent of 1. Each trial state gives every Markov state a cut."""

    def __init__(self, steps: int = 96, levels: int = 15) -> None:
        self._day = day = _day(steps, levels)
        self._nodes = [[_stage(day, step, error) for error in day.error] for step in range(steps)]
        self._rng = np.random.default_rng(0)

    def iterate(self) -> float:
        chain, states = self._day.chain, [np.array([5.0, 10, 20])]
        level = first = len(chain) // 2
        for nodes in self._nodes[:-1]:
            level = self._rng.choice(len(chain), p=chain[level])
            nodes[level].enter(states[-1])
            states.append(nodes[level].decide(0).state)
        for step in reversed(range(len(states))):
            for node in self._nodes[step]:
                node.enter(states[step])
            means = chain @ [node.value(0) for node in self._nodes[step]]
            for node, mean in zip(self._nodes[step - 1] if step else (), means, strict=False):
                node.add_cut(mean[0] - mean[1:] @ states[step], mean[1:])
        return float(means[first, 0])
