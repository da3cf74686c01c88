"""Decisions in advance, the grid and the end of the horizon, against independent values."""

import dataclasses
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from portfolios import MEASURES, balance, both_solvers, case, plant, unit, windy
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore:.*both above zero")
DEMANDS = np.arange(1.0, 11)


def newsvendor(units, stages=1):
    return fx.Model(
        units,
        balance=fx.Balance(demand=fx.Random("demand"), shed_cost=100, spill_cost=100),
        uncertainty=fx.Independent(demand=DEMANDS),
        stages=stages,
    )


@pytest.mark.parametrize("timing", ["before_outcome", "before_horizon", "once"])
def test_the_schedule_is_the_newsvendors_quantile(timing):
    market = fx.DayAhead(price=5, buy_limit=np.inf, up_premium=3, down_premium=1, timing=timing)
    model = newsvendor({"market": market}, stages=2)
    best = np.quantile(DEMANDS, 3 / (3 + 1), method="inverted_cdf")
    expected = np.mean(5 * DEMANDS + np.maximum(3 * (DEMANDS - best), best - DEMANDS))
    assert both_solvers(model) == approx(2 * expected)
    for result in (model.solve(), model.train(gap=1e-6).simulate(5)):
        np.testing.assert_allclose(result["market.schedule"], best, atol=1e-5)


def test_a_whole_days_schedule_converges_and_is_saved(tmp_path):
    premium = np.linspace(0.3, 8, 24)
    market = fx.DayAhead(price=5, buy_limit=50, up_premium=premium, down_premium=1)
    model = newsvendor({"market": market}, stages=24)
    short = DEMANDS[:, None, None] - DEMANDS[:, None]  # by demand and schedule
    expected = (
        5 * DEMANDS.mean() + np.maximum(premium * short, -short).mean(axis=0).min(axis=0)
    ).sum()
    policy = model.train(gap=2e-3, checkpoint=tmp_path / "policy")
    assert 0.998 * expected <= policy.lower_bound <= expected + 1e-6
    schedule = policy.simulate(2)["market.schedule"].values[0]
    short = DEMANDS[:, None] - schedule
    assert (
        5 * DEMANDS.mean() + np.maximum(premium * short, -short).mean(axis=0)
    ).sum() <= 1.002 * expected
    assert fx.Policy.load(tmp_path / "policy", model).initial_state == approx(policy.initial_state)


def test_reserve_is_booked_up_to_the_critical_quantile():
    reserve = fx.Reserve(up_price=35, up_cost=2, up_limit=20, down_limit=0)
    model = newsvendor({"reserve": reserve})
    best = np.quantile(DEMANDS, 1 - 35 / 98, method="inverted_cdf")
    expected = 35 * best + np.mean(2 * DEMANDS + 98 * np.maximum(DEMANDS - best, 0))
    assert both_solvers(model) == approx(expected)
    assert both_solvers(model, "worst") == approx(370)
    policy = model.train()
    assert policy.initial_state["reserve.up_capacity[0]"] == approx(best)
    assert policy.decide(0, observed={"demand": 9}).dispatch["shed"] == approx(9 - best)


def test_each_timing_knows_just_what_it_should():
    def cost(timing):
        def build(stage):
            guess = stage.control("guess", lower=-9, upper=9, timing=timing)
            stage.cost(cp.abs(guess - stage.at(fx.Random("x", offset=[0, 4]))))

        chain = fx.Markov(x=[0, 2], initial=[0.5, 0.5], transition=np.eye(2))
        return both_solvers(fx.Model({"u": unit(build)}, uncertainty=chain, stages=2))

    timings = ("after_outcome", "before_outcome", "before_horizon", "once")
    assert [cost(timing) for timing in timings] == approx([0, 1, 2, 4], abs=1e-6)


def triangle(reactance):
    """A cheap plant at a, a dear one at b, and demand at c behind a weak line from a."""
    return fx.Model(
        {
            "cheap": plant(up_cost=10, up_limit=200, down_limit=0, bus="a"),
            "dear": plant(up_cost=30, up_limit=200, down_limit=0, bus="b"),
        },
        buses={
            bus: balance(shed_cost=1e3, spill_cost=1e3, demand=90 * (bus == "c")) for bus in "abc"
        },
        lines={
            "ab": fx.Line(source="a", target="b", reactance=reactance),
            "bc": fx.Line(source="b", target="c", reactance=reactance),
            "ac": fx.Line(source="a", target="c", reactance=reactance, limit=50),
        },
        stages=1,
    )


def test_dc_power_flow_by_hand():
    # Two thirds of a's output and one third of b's take the weak line: 60 and 30 fill it.
    for result in (triangle(0.1).solve(), triangle(0.1).train().simulate(1)):
        assert result.flow.sel(line=["ab", "bc", "ac"]).values.ravel() == approx(
            [10, 40, 50], rel=1e-6
        )
        assert result.price.sel(bus=list("abc")).values.ravel() == approx([10, 30, 50], rel=1e-6)


def test_transport_links_route_around_congestion():
    assert both_solvers(triangle(None)) == approx(900)


@pytest.mark.filterwarnings("ignore")
def test_a_meshed_grid_against_pypsa():
    pypsa = pytest.importorskip("pypsa")

    pypsa.options.general.allow_network_requests = False
    lines = [(0, 1, 0.2, 60), (1, 2, 0.1, 25), (2, 3, 0.3, 90), (3, 0, 0.25, 45), (0, 2, 0.4, 30)]
    plants, loads = {0: (12, 150), 1: (31, 40), 3: (47, 80)}, [5, 35, 70, 30]
    net = pypsa.Network()
    for bus, load in enumerate(loads):
        net.add("Bus", str(bus))
        net.add("Load", f"d{bus}", bus=str(bus), p_set=load)
    for bus, (cost, limit) in plants.items():
        net.add("Generator", f"g{bus}", bus=str(bus), p_nom=limit, marginal_cost=cost)
    for i, (a, b, x, limit) in enumerate(lines):
        net.add("Line", f"l{i}", bus0=str(a), bus1=str(b), x=x, s_nom=limit)
    assert net.optimize(log_to_console=False) == ("ok", "optimal")
    flows, prices = net.lines_t.p0.to_numpy()[0], net.buses_t.marginal_price.to_numpy()[0]

    model = fx.Model(
        {
            f"g{b}": plant(up_cost=c, up_limit=u, down_limit=0, bus=str(b))
            for b, (c, u) in plants.items()
        },
        buses={
            str(b): balance(shed_cost=1e3, spill_cost=1e3, demand=d) for b, d in enumerate(loads)
        },
        lines={
            f"l{i}": fx.Line(source=str(a), target=str(b), reactance=x, limit=limit)
            for i, (a, b, x, limit) in enumerate(lines)
        },
        stages=1,
    )
    assert np.ptp(prices) > 10
    for result in (model.solve(), model.train().simulate(1)):
        assert result.flow.values.ravel() == approx(flows, abs=1e-4)
        assert result.price.values.ravel() == approx(prices, abs=1e-4)


def test_a_unit_in_a_grid_must_name_its_bus():
    with pytest.raises(fx.InputError, match=r"units\.gas\.bus: is missing; name one of a, b, c"):
        dataclasses.replace(triangle(None), units={"gas": plant()})


def store(**options):
    battery = fx.Storage(capacity=4, charge_limit=4, discharge_limit=4, initial_energy=4)
    return windy({"grid": plant(), "battery": battery}, wind=[0], stages=2, **options)


def test_a_terminal_value_stops_the_store_from_draining():
    assert both_solvers(store()) == approx(0, abs=1e-6)
    assert both_solvers(store(terminal={"battery.energy": fx.TerminalValue(price=2)})) == approx(
        4 - 8
    )
    # Drawing x saves x and costs x^2, so x is a half.
    short = {"battery.energy": fx.TerminalValue(target=4, below=1, exponent=2)}
    for terminal in (short, lambda end: cp.square(4 - end["battery.energy"])):
        model = store(terminal=terminal)
        assert both_solvers(model) == approx(3.75)
        assert model.solve()["terminal.cost"].values[0] == approx([0, 0.25], abs=1e-3)


def test_a_terminal_cost_may_join_the_states_of_several_units():
    battery = store().units["battery"]
    model = dataclasses.replace(
        store(),
        units={"grid": plant(), "a": battery, "b": battery},
        terminal=lambda end: 5 * cp.pos(7 - end["a.energy"] - end["b.energy"]),
        step_hours=0.5,
    )
    assert both_solvers(model) == approx(1)


def test_discounting():
    model = windy({"gas": plant()}, wind=[0], discount=0.5)
    assert both_solvers(model) == approx(2 * (1 + 0.5 + 0.25))
    assert float(model.train().simulate(1).total_cost[0]) == approx(3.5)
    # A unit left is worth 8 / 4: the store serves the first stage, and refills at half price.
    kept = store(discount=0.5, terminal={"battery.energy": fx.TerminalValue(price=8)})
    assert both_solvers(kept) == approx(0.5 * (2 + 2) - 2 * 4)


@cache
def example(name):
    if name != "short day-ahead":
        return case(name)
    day = case("day-ahead")
    return dataclasses.replace(
        day,
        units={**day.units, "market": dataclasses.replace(day.units["market"], price=[35, 60])},
        balance=dataclasses.replace(day.balance, demand=[8, 11]),
        stages=2,
    )


@pytest.mark.parametrize(
    ("name", "risk"),
    [*product(["short day-ahead", "grid", "terminal"], MEASURES), ("day-ahead", "l2:radius=0.2")],
)
def test_both_solvers_agree_under_every_measure(name, risk):
    policy, exact = example(name).train(risk, gap=1e-4), example(name).solve(risk).objective
    slack = 1e-6 * max(1, abs(exact))
    assert policy.lower_bound - slack <= exact <= policy.upper_bound + slack
    assert policy.gap <= 1e-4
