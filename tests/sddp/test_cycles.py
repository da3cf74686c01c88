"""A horizon that repeats, against published optima and value iteration."""

import dataclasses

import numpy as np
import pytest
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")

PRICES, WIND, DEMAND = np.array([1.0, 3.0, 0.5, 2.0]), np.array([0.0, 1.0, 2.5]), 1.5
CHAIN = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])
FIRST = np.array([1.0, 0.0, 0.0])


def site(cycle_discount, capacity=2.0, **changes):
    battery = fx.Storage(capacity=capacity, charge_limit=1, discharge_limit=1, throughput_cost=0.05)
    gas = fx.Conventional(up_cost=PRICES, down_cost=0, up_limit=1, down_limit=0)
    fields = {
        "stages": 4,
        "balance": fx.Balance(demand=DEMAND, wind=fx.Random("wind"), shed_cost=9, spill_cost=0.1),
        "uncertainty": fx.Markov(wind=WIND, initial=FIRST, transition=CHAIN),
        "cyclic": True,
        "discount": cycle_discount**0.25,
    }
    return fx.Model({"gas": gas, "battery": battery}, **fields | changes)


def expectation(costs, chances):
    return costs @ chances.T


def worst(costs, chances):
    return np.where(chances > 0, costs[:, None], -np.inf).max(axis=2)


def entropic(costs, chances):
    top = costs.max(axis=1, keepdims=True)
    return top + np.log(np.exp(0.3 * (costs - top)) @ chances.T) / 0.3


def by_value_iteration(cycle_discount, capacity=2.0, measure=expectation, step=0.05):
    """The optimum of `site` on a grid of charges."""
    charge = np.arange(0, capacity + step / 2, step)
    moved = charge - charge[:, None]
    short = DEMAND - WIND[:, None, None] + moved
    rest = 9 * np.maximum(short - 1, 0) + 0.1 * np.maximum(-short, 0) + 0.05 * abs(moved)
    rest = np.where(abs(moved) <= 1 + 1e-9, rest, np.inf)
    future, for_ever = np.zeros((len(charge), 3)), cycle_discount / (1 - cycle_discount)
    while True:
        before = future
        for price in PRICES[::-1]:
            costs = price * np.clip(short, 0, 1) + rest + cycle_discount**0.25 * future.T[:, None]
            future = measure(values := costs.min(axis=2).T, CHAIN)
        if for_ever * np.ptp(future - before) < 1e-9:
            return measure(values, FIRST[None])[0, 0] + for_ever * (future - before).mean()


def brackets(policy, optimum, gap):
    assert policy.lower_bound <= optimum * (1 + 1e-8)
    assert policy.upper_bound >= optimum * (1 - 1e-8)
    assert (policy.status, policy.upper_bound_kind) == ("converged", "deterministic")
    assert policy.gap <= gap


@pytest.mark.parametrize(
    ("discount", "capacity"), [(0.3, 2), (0.99, 2), (0.9999, 2), (0.9, 12)]
)  # the last store takes several cycles to fill
def test_a_battery_against_value_iteration(discount, capacity):
    policy = site(discount, capacity).train(gap=1e-4)
    brackets(policy, by_value_iteration(discount, capacity, step=0.125), 1e-4)
    assert policy.iterations < 60  # a cycle at a time, a discount of 0.99 would take 900
    assert policy.history["lower_bound"].max() <= policy.upper_bound


def test_the_worst_case_against_value_iteration():
    brackets(site(0.95).train(fx.Worst(), gap=1e-4), by_value_iteration(0.95, 2, worst), 1e-4)


def test_entropic_risk_against_value_iteration():
    policy, on_grid = (
        site(0.95).train(fx.Entropic(gamma=0.3)),
        by_value_iteration(0.95, 2, entropic),
    )
    brackets(policy, approximately := min(on_grid, policy.upper_bound), 1e-3)
    assert approximately == approx(on_grid, rel=1e-4)  # the grid's value is a little high


def test_a_sample_bounds_the_cost_of_all_cycles():
    optimum, model = by_value_iteration(0.8), site(0.8)
    poor = model.train(iterations=1, upper_bound="statistical")
    costs = poor.simulate(3000, stages=200, keep="cost")["total_cost"]
    low, high = poor.confidence_interval
    assert poor.lower_bound < 0.99 * optimum
    assert low - 0.5 <= costs.mean() <= high + 0.5  # three standard errors of the simulation
    assert high < 1.1 * costs.mean()
    good = model.train(upper_bound="statistical")
    assert good.status == "statistical_gap"
    assert good.upper_bound == approx(optimum, rel=1e-3)


class TestPublished:
    """Optima from the examples of SDDP.jl."""

    def test_a_reservoir_that_runs_for_ever(self):
        def reservoir(stage):
            level = stage.state("level", initial=10, lower=5, upper=15)
            thermal, hydro, spill = (stage.control(name, lower=0) for name in ("a", "b", "c"))
            stage.require(level.end == level.start + stage.at(fx.Random("inflow")) - hydro - spill)
            stage.require(thermal + hydro == stage.at(fx.Random("demand")))
            stage.cost(thermal + 10 * spill)

        weeks = fx.Independent(inflow=[0, 5, 10], demand=[7.5, 5, 2.5])
        model = fx.Model({"r": reservoir}, stages=1, uncertainty=weeks, cyclic=True, discount=0.9)
        policy = model.train(gap=1e-6)
        assert [policy.lower_bound, policy.upper_bound] == approx([119.167] * 2, abs=5e-4)

    @pytest.mark.parametrize(
        ("discount", "cost", "optimum"), [(0.9, lambda x: 2 + 0 * x, 20), (0.5, lambda x: x, 2)]
    )
    def test_a_state_without_bounds_that_never_moves(self, discount, cost, optimum):
        def still(stage):
            held = stage.state("held", initial=1)
            stage.require(held.end == held.start)
            stage.cost(cost(held.end))

        brackets(
            fx.Model({"s": still}, stages=1, cyclic=True, discount=discount).train(), optimum, 1e-3
        )

    def test_a_shop_orders_up_to_the_critical_fractile(self):
        def shop(stage):
            stock = stage.state("stock", initial=10, lower=0)
            owed = stage.state("owed", initial=0, lower=0)
            order = stage.control("order", lower=0, timing="before_outcome")
            sold = stage.control("sold", lower=0)
            stage.require(stock.end == stock.start + order - sold)
            stage.require(owed.end == owed.start + stage.at(fx.Random("demand")) - sold)
            stage.cost(35 * order + stock.end + 15 * owed.end)

        demand = np.linspace(0, 800, 20)
        process = fx.Independent(demand=demand)
        model = fx.Model({"s": shop}, stages=1, uncertainty=process, cyclic=True, discount=0.95)
        runs = model.train(gap=1e-5).simulate(5, stages=6)
        position = runs["s.stock"] - runs["s.owed"] + runs["outcome.demand"]
        fractile = (15 - 0.05 * 35) / (15 + 1)  # 662 units, if demand is uniform
        assert position.values == approx(demand[int(fractile * 20)], abs=0.1)


def processes(stages):
    """Each over `stages`, and with a cycle of 2."""
    swap = CHAIN[[1, 2, 0]]
    steps = ([CHAIN, swap] * stages)[: stages - (stages > 2)]
    noisy = fx.Independent(wind=[-0.0, 0.4], probability=[0.8, 0.2])
    chain = fx.Markov(wind=WIND, initial=FIRST, transition=steps)
    yield fx.Product([chain, fx.Independent(price=[0.5, 1.5])])
    yield fx.Markov(wind=WIND, price=[1, 2, 0.5], initial=FIRST, transition=swap, noise=noisy)
    yield fx.Independent(wind=WIND, price=[2, 1, -0.2])


@pytest.mark.parametrize("case", range(3))
def test_many_cycles_written_out_agree(case):
    def model(stages, **changes):
        market = fx.DayAhead(
            price=1,
            up_premium=1,
            down_premium=1,
            buy_limit=1,
            up_limit=0.2,
            timing="before_outcome",
        )
        house = fx.ThermostaticLoad(
            initial_temperature=19,
            ideal=21,
            ambient=[12, 18] * (stages // 2),
            leak=0.2,
            heat_limit=2,
            heat_gain=1,
            heat_cost=fx.Random("price"),
            discomfort=fx.Discomfort(cold=1, warm=0.3, exponent=1 + case % 2),
        )
        return fx.Model(
            {"house": house, "market": market},
            balance=fx.Balance(demand=1, wind=fx.Random("wind"), shed_cost=4, spill_cost=0.1),
            uncertainty=list(processes(stages))[case],
            risk=fx.CVaR(tail=0.7),
            stages=stages,
            discount=0.5,
            **changes,
        )

    cycle, long = model(2, cyclic=True).train(gap=1e-3), model(20).train(gap=1e-3)
    assert cycle.status == long.status == "converged"
    assert cycle.lower_bound <= long.upper_bound + 1e-4  # what follows 20 stages is below that
    assert long.lower_bound <= cycle.upper_bound + 1e-4


def tank(stage):
    """It must be filled in the second stage, for the first of the next cycle."""
    level = stage.state("level", initial=3, lower=0, upper=5)
    filled = stage.control("filled", lower=0, upper=stage.at([0, 4]))
    stage.require(level.end == level.start + filled - stage.at(fx.Random("use", scale=[1, 0])))
    stage.cost(filled)


def test_a_dead_end_in_the_next_cycle_is_avoided():
    use = fx.Independent(use=[1, 3])
    model = fx.Model({"tank": tank}, stages=2, uncertainty=use, cyclic=True, discount=0.5)
    policy = model.train(gap=1e-6)
    brackets(policy, 0.5 * 2 / (1 - 0.25), 1e-6)
    once = dataclasses.replace(model, cyclic=False, terminal=policy.terminal_value())
    assert once.solve()["tank.level"].sel(stage=1).values == approx(3)


def test_a_store_that_runs_dry_after_many_cycles_is_infeasible():
    use = fx.Independent(use=[1, 4.1])
    with pytest.raises(fx.InfeasibleError, match="tank"):
        fx.Model(
            {"tank": tank},
            stages=2,
            uncertainty=use,
            cyclic=True,
            discount=0.5,
            initial={"tank.level": 5},
        ).train()
