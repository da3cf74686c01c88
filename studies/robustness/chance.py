"""The random choices that do not depend on units: a tree's shape, outcomes and risk measures."""

from typing import Any

import numpy as np

import flexcvx as fx


class Chance:
    """A seeded stream of choices over one horizon. Every random quantity lies between 0 and 1."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.hours = self.pick(1.0, 1.0, 0.25, 1 / 12, 3.0, 24.0, self.between(0.1, 2))
        self.outcomes = self.pick(2, 2, 2, 3, 3, 4, 5)
        self.stages = 1

    def fill(self, nodes: int) -> None:
        """Take as many stages as fit in a tree of so many nodes, or now and then just one."""
        fitting = int(np.sum(np.cumsum(float(self.outcomes) ** np.arange(1, 11)) <= nodes))
        self.stages = 1 if self.chance(0.03) else max(2, fitting)

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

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
