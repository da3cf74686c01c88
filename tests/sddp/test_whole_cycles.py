"""Integers in a horizon that repeats, against value iteration and sums by hand."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import flexcvx as fx

MEASURES = {
    "expectation": np.mean,
    "worst": np.max,
    "entropic:gamma=0.4": lambda costs, axis: np.log(np.exp(0.4 * costs).mean(axis)) / 0.4,
}


def island(risk, sense):
    diesel = fx.Conventional(
        up_cost=[1, 2], down_cost=0, up_limit=4, down_limit=0, minimum_power=2.5, startup_cost=3
    )
    return fx.Model(
        {"diesel": diesel, "battery": fx.Storage(capacity=3, charge_limit=2, discharge_limit=2)},
        balance=fx.Balance(demand=3, wind=fx.Random("wind"), shed_cost=6, spill_cost=2),
        uncertainty=fx.Independent(wind=[1, 4]),
        stages=2,
        cyclic=True,
        discount=0.7,
        risk=risk,
        sense=sense,
    )


def island_on_a_grid(measure):
    """At least the optimum, since the battery keeps to steps of 0.125."""
    charge = np.arange(25) / 8
    moved, (off, on) = charge - charge[:, None], np.zeros((2, len(charge)))
    needed = 3 - np.array([1, 4])[:, None, None] + moved
    power, barred = np.clip(needed, 2.5, 4), np.where(abs(moved) <= 2, 0, np.inf)
    for _, price in product(range(40), (2, 1)):
        idle, running = (
            (price * own + np.maximum(6 * (needed - own), 2 * (own - needed)) + barred + 0.7 * rest)
            for own, rest in ((0, off), (power, on))
        )
        off, on = (measure(np.minimum(idle, running + start).min(axis=2), 0) for start in (3, 0))
    return off[0]


@pytest.mark.parametrize(("risk", "sense"), [*zip(MEASURES, ("max", "min", "min"), strict=True)])
def test_a_diesel_set_with_a_start_up_cost(risk, sense):
    policy = island(risk, sense).train(iterations=6, upper_bound="none")
    bound = policy.lower_bound if sense == "min" else -policy.upper_bound
    assert 0.75 < bound / island_on_a_grid(MEASURES[risk]) <= 1
    runs = policy.simulate(10, stages=6)
    on, up = runs["diesel.on"].values, runs["diesel.up"].values
    assert np.isin(on, (0, 1)).all() and (2.5 * on - 1e-7 <= up).all() and (up <= 4 * on).all()
    assert runs["diesel.start"].values == approx(np.maximum(np.diff(on, prepend=0), 0))


def test_the_bound_holds_from_a_start_that_no_cycle_ends_in():
    def pump(stage):
        level = stage.state("level", initial=4, lower=0, upper=1)
        booked = stage.control("booked", lower=0, upper=1, timing="before_horizon")
        on = stage.control("on", lower=0, upper=1, integer=True)
        stage.require(10 * on >= 1.2 - level.start, level.end <= booked)
        stage.cost(10 * on + booked)

    model = fx.Model({"pump": pump}, stages=1, cyclic=True, discount=0.5)
    # Only the first cycle can do without the pump, so the others cost 10 * (0.5 + 0.25 + ...).
    assert 0 < model.train(iterations=5, upper_bound="none").lower_bound <= 10 + 1e-7


def test_a_lap_on_which_every_path_meets_a_dead_end():
    def shop(stage):
        stock = stage.state("stock", initial=0, lower=0, upper=4)
        made = stage.control("made", lower=0, upper=stage.at([2, 0, 0]), timing="before_outcome")
        stage.require(stock.end == stock.start + made - stage.at([0, 2, 0]))
        stage.cost(made + 0.1 * stock.end)

    model = fx.Model({"shop": shop}, stages=3, cyclic=True, discount=0.5)
    assert model.train(gap=1e-6).lower_bound == approx(2.2 / (1 - 0.5**3))


def test_a_dead_end_between_whole_batches_is_avoided_in_the_next_cycle(tmp_path):
    def tank(stage):
        """Batches of 2 must fill it to 4 exactly. It would rather be left at 1.1."""
        level = stage.state("level", initial=0, lower=0, upper=4)
        batches = stage.control("batches", lower=0, upper=stage.at([2, 0]), integer=True)
        drawn = stage.control("drawn", lower=0, upper=stage.at([0, 4]))
        stage.require(level.end == level.start + 2 * batches - drawn, level.end >= stage.at([4, 0]))
        stage.cost(batches + stage.at([0, 3]) * cp.abs(level.end - 1.1))

    model = fx.Model({"tank": tank}, stages=2, cyclic=True, discount=0.8)
    model.train(iterations=3, upper_bound="none", checkpoint=tmp_path / "policy")
    policy = fx.Policy.load(tmp_path / "policy", model)
    assert policy.simulate(1, stages=4)["tank.level"].values[0] == approx([4, 2, 4, 2])
    assert policy.lower_bound <= 2 + 0.8 * 2.7 + 0.64 * (1 + 0.8 * 2.7) / (1 - 0.64)
    with pytest.warns(fx.FlexcvxWarning, match="leaves out the dead ends"):
        policy.terminal_value()
