"""The units of a site, against hand calculations and a plain CVXPY model."""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from portfolios import balance, both_solvers, plant
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings(
    "error::flexcvx.FlexcvxWarning", "ignore:.*discharge are both"
)

HOURS = [0.5, 2.0, 1.0]
closed = partial(fx.Balance, shed_limit=0, spill_limit=0)
battery = partial(fx.Storage, capacity=4, charge_limit=2, discharge_limit=2)
house = partial(
    fx.ThermostaticLoad, initial_temperature=20, ambient=0, leak=0.1, heat_limit=9, heat_gain=1
)


def site(stages=3, demand=0, *, hours=1, **units):
    return fx.Model(units, balance=closed(demand=demand), stages=stages, step_hours=hours)


def first_path(result, name):
    return result[name].values[0]


def test_solar_is_used_then_sold_then_curtailed():
    grid = fx.Connection(import_price=5, export_price=2, export_limit=1)
    solar = fx.Renewable(available=[1, 3.5, 7], curtail_cost=0.1)
    result = site(demand=3, hours=HOURS, grid=grid, solar=solar).solve()
    assert first_path(result, "cost") == approx([0.5 * 2 * 5, -2 * 0.5 * 2, -2 + 0.3])
    assert first_path(result, "solar.curtailed") == approx([0, 0, 3], abs=1e-7)
    assert first_path(result, "price") == approx([5, 2, -0.1])
    assert result.attrs["step_hours"] == HOURS


def test_the_peak_is_paid_once_for_each_member():
    grid = fx.Connection(
        import_price=1, import_limit=fx.Each([3, 9]), peak_price=[2, 10], initial_peak=[1, 0.5]
    )
    result = site(demand=[2, 5, 4], hours=HOURS, grid=grid).solve()
    assert result.objective == approx(15 + 2 * (3 - 1) + 10 * (2 - 0.5))
    assert first_path(result, "grid.peak")[-1] == approx([3, 2])
    assert first_path(result, "grid.peak_charge").sum() == approx(19)


def test_a_peak_that_is_already_paid_for_costs_nothing():
    grid = fx.Connection(import_price=1, import_limit=6, peak_price=10)
    policy = site(demand=[2, 5, 4], grid=grid).train()
    decision = policy.decide(1, {"grid.peak": 8})
    assert (decision.dispatch["cost"], decision.state["grid.peak"]) == approx((5, 8))


def test_selling_above_the_import_price_is_warned_of_before_and_after_solving():
    grid = partial(fx.Connection, import_price=[3, 1, 3], export_price=2, import_limit=4)
    site(grid=grid(export_limit=[9, 0, 9]))
    with pytest.warns(match="export_price: 2 is above the import_price of 1 in stage 1"):
        model = site(grid=grid(export_limit=9))
    with pytest.warns(match="grid.sold are both above zero, first in stage 1: one meter"):
        assert model.solve().objective == approx(-4)


def test_net_metering_neither_buys_to_sell_nor_warns():
    grid = fx.Connection(import_price=2, export_price=2, export_limit=np.inf)
    model = site(demand=[1, -3, 0], grid=grid)
    for result in (model.solve(), model.train().simulate(1)):
        assert first_path(result, "grid.bought") == approx([1, 0, 0], abs=1e-7)


def test_shed_and_spill_keep_to_their_limits_at_each_bus():
    buses = {
        "a": fx.Balance(
            demand=[5, -5], shed_cost=1, spill_cost=1, shed_limit=2, spill_limit=[0, 1]
        ),
        "b": fx.Balance(demand=[5, -5], shed_cost=2, spill_cost=3),
    }
    units = {"gas": plant(bus="a", up_cost=7, down_cost=9)}
    assert fx.Model(units, buses=buses, stages=2).solve().objective == approx(23 + 37 + 10 + 15)


def test_storage_leaks_and_is_drained():
    car = battery(initial_energy=4, self_discharge=0.19, drain=[0, 1, 0], discharge_limit=0)
    result = site(hours=HOURS, grid=fx.Connection(import_price=1), car=car).solve()
    left = 3.6 * 0.81**2 - 2
    assert first_path(result, "car.energy") == approx([3.6, left, 0.81 * left])


def test_a_soft_minimum_is_given_up_only_where_that_pays():
    store = battery(
        initial_energy=3, discharge_limit=9, soft_minimum=2, shortfall_cost=fx.Each([1, 9])
    )
    result = site(1, 10, hours=2, grid=fx.Connection(import_price=5), store=store).solve()
    assert first_path(result, "store.energy")[0] == approx([0, 2], abs=1e-7)
    assert result.objective == approx(5 * (20 - 4) + 2 * 1 * 2)


def test_a_throughput_budget_goes_to_the_best_cycle():
    grid = fx.Connection(import_price=[1, 3, 1, 9])
    model = site(4, 4, hours=0.5, grid=grid, stores=battery(throughput_budget=[1, np.inf]))
    assert both_solvers(model) == approx(28 - 0.5 * 8 - (2 + 8))


def test_hard_temperature_limits_bind():
    heated = house(min_temperature=[-np.inf, 19], max_temperature=20.5)
    result = site(2, grid=fx.Connection(import_price=[1, 10]), house=heated).solve()
    assert first_path(result, "house.temperature") == approx([20.5, 19])
    assert result.objective == approx(2.5 + 10 * (19 - 0.9 * 20.5))


@pytest.mark.parametrize("ambient", [[-20, -5, 5, 15], fx.Random("outside")])
def test_a_heat_pump_follows_its_curve(ambient):
    pump = house(ambient=ambient, min_temperature=20, heat_cop={10: 5, -10: 2, 0: 3})
    outside = [[-20], [-5], [5], [15]]
    model = fx.Model(
        {"grid": fx.Connection(import_price=[4, 3, 2, 1]), "pump": pump},
        balance=closed(),
        uncertainty=fx.Independent(outside=outside) if isinstance(ambient, fx.Random) else None,
        stages=4,
    )
    assert first_path(model.solve(), "pump.heat") == approx([4 / 2, 2.5 / 2.5, 1.5 / 4, 0.5 / 5])


def test_a_case_file_has_a_heat_pump_in_one_line(tmp_path):
    (tmp_path / "case.toml").write_text(
        """stages = 1
        balance = { shed_limit = 0, spill_limit = 0 }
        units.grid = { kind = "connection", import_price = 1 }
        [units.shop]
        kind = "thermostatic"
        initial_temperature = 20
        max_temperature = 20
        ambient = 30
        leak = 0.1
        cool_limit = 5
        cool_gain = 0.5
        cool_cop = [[25, 5], [35, 3]]
        """
    )
    assert fx.read_case(tmp_path / "case.toml").solve().objective == approx(1 / (0.5 * 4))


def linked(north, south, **options):
    buses = {"north": balance(**north), "south": balance(**south), "spare": balance()}
    lines = {
        "long": fx.Line(source="north", target="south", limit=5, loss=0.2),
        "short": fx.Line(source="south", target="spare", limit=0),
    }
    return fx.Model({}, buses=buses, lines=lines, **options)


def test_a_line_loses_its_share_in_either_direction():
    free = {"spill_cost": -0.5}
    model = linked({"demand": [-9, 2]} | free, {"demand": [6, -9]} | free, stages=2)
    result = model.solve()
    assert first_path(result, "flow")[:, 0] == approx([5, -2.5])
    assert first_path(result, "line_loss")[:, 0] == approx([1, 0.5])
    assert first_path(result, "cost") == approx([2 * 10 - 0.5 * 4, -0.5 * 6.5])
    assert first_path(result, "price")[1, 0] == approx(0.5 / 0.8)


def test_a_line_that_burns_energy_is_reported():
    with pytest.warns(
        match="backward_flow are both above zero, first in stage 0 for lossy_line 'long'"
    ):
        assert linked({"wind": 9}, {"wind": 9}, stages=1).solve().objective == approx(16)


SUN, CHANCE = [-2.0, 3.0], [0.4, 0.6]
BUY, FORECAST, OUTSIDE = [0.3, 0.1, 0.5], [1.0, 4.0, 0.5], [0.0, 5.0, -5.0]


def by_hand():
    """The tree's eight paths side by side. Paths through one node share its variables."""
    paths = np.array(list(itertools.product(range(2), repeat=3)))
    energy, warmth, used, cost, bought, rules = 2, 20, 0, 0, [], []
    for t, h in enumerate(HOURS):
        decided = cp.Variable((6, 2 ** (t + 1)), nonneg=True)[:, np.arange(8) >> (2 - t)]
        buy, sell, solar, into, out, heat = (decided[row] for row in range(6))
        error = np.take(SUN, paths[:, t])
        available, outside = np.maximum(FORECAST[t] + error, 0), OUTSIDE[t] + error
        energy = 0.95**h * energy + h * (0.9 * into - out - 0.2)
        used += h * (into + out)
        a, cop = 1 - 0.9**h, np.interp(outside, [-5, 5], [2, 4])
        warmth = (1 - a) * warmth + a * outside + cp.multiply(a / 0.1 * cop, heat)
        rules += [buy - sell + solar + out - into - heat == 2, solar <= available, sell <= 1]
        rules += [into <= 2, out <= 2, energy >= 0, energy <= 4, used <= 3]
        rules += [warmth >= 19, warmth <= 21]
        cost += h * (BUY[t] * buy - 0.05 * sell + 0.01 * (available - solar))
        cost += h * 0.2 * cp.pos(1.5 - energy)
        bought.append(buy)
    total = np.take(CHANCE, paths).prod(axis=1) @ (cost + 0.4 * cp.pos(cp.maximum(*bought) - 1))
    return cp.Problem(cp.Minimize(total), rules).solve(cp.HIGHS)


def test_a_whole_site_costs_what_a_plain_model_does():
    units = {
        "grid": fx.Connection(
            import_price=BUY, export_price=0.05, export_limit=1, peak_price=0.4, initial_peak=1
        ),
        "solar": fx.Renewable(
            available=fx.Random("sun", offset=FORECAST, lower=0), curtail_cost=0.01
        ),
        "battery": battery(
            initial_energy=2,
            charge_efficiency=0.9,
            self_discharge=0.05,
            drain=0.2,
            soft_minimum=1.5,
            shortfall_cost=0.2,
            throughput_budget=3,
        ),
        "house": house(
            ambient=fx.Random("sun", offset=OUTSIDE),
            heat_cop=[(-5, 2), (5, 4)],
            min_temperature=19,
            max_temperature=21,
        ),
    }
    model = fx.Model(
        units,
        balance=closed(demand=2),
        uncertainty=fx.Independent(sun=SUN, probability=CHANCE),
        stages=3,
        step_hours=HOURS,
    )
    assert both_solvers(model) == approx(by_hand(), rel=1e-6)


def sunny(available):
    units = {"pv": fx.Renewable(available=available)}
    return fx.Model(units, balance=balance(), uncertainty=fx.Independent(sun=SUN), stages=3)


def kept(**fields):
    return site(house=house(**{"min_temperature": 19} | fields))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sunny(fx.Random("sun", offset=[2, 1, 3])), "is -1 in .* stage 1; .* lower = 0"),
        (lambda: fx.Renewable(available=np.inf), "available: found infinity"),
        (lambda: fx.Connection(import_price=1, peak_price=-1), "peak_price: must be at least 0"),
        (lambda: fx.Balance(shed_cost=1, spill_limit=[0, 1]), "spill_cost: is missing"),
        (lambda: battery(soft_minimum=1), "shortfall_cost: is missing"),
        (lambda: battery(self_discharge=2), "self_discharge: must be at most 1"),
        (lambda: house(), "ideal: is missing"),
        (lambda: house(ideal=20, min_temperature=0), "discomfort: is missing"),
        (lambda: house(min_temperature=np.inf), "for no limit, use -inf"),
        (lambda: kept(heat_cop=3), "heat_cop: expected pairs"),
        (lambda: kept(heat_cop=[[0, 2], [0, 3]]), "0 appears twice"),
        (lambda: kept(heat_cop=[[2.5, -7], [4, 7]]), "temperature first"),
        (lambda: kept(cool_cop={30: 3}), "cool_gain: is 0"),
        (lambda: fx.Line(source="a", target="b", loss=3), "for 3%, give 0.03"),
    ],
)
def test_bad_fields_are_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: site(car=battery(drain=[0, 0, 7])), "drain: takes 1 more .* stage 2"),
        (lambda: site(s=battery(self_discharge=0.5, required=[0, 3.1, 0])), "at most 3 can"),
        (lambda: kept(heat_limit=fx.Each([2, 1])), "member 1 .* stage 1, but at most 18.1 can"),
        (lambda: kept(heat_limit=1, heat_cop={0: 0.5}), "stage 0, but at most 18.5 can"),
        (lambda: kept(max_temperature=[20, 18, 20]), "stage 1, but max_temperature is 18"),
        (lambda: kept(ambient=40, max_temperature=21), "at least 22 is reached"),
    ],
)
def test_what_cannot_be_met_is_refused_with_the_numbers(build, message):
    with pytest.raises(fx.InfeasibleError, match=message):
        build()


def test_a_clipped_limit_may_stand_beside_an_unlimited_line():
    lines = {
        "ab": fx.Line(source="a", target="b", limit=fx.Random("sun", lower=0), loss=0.5),
        "bc": fx.Line(source="b", target="c"),
    }
    buses = {"a": balance(wind=9), "b": closed(), "c": balance(demand=2)}
    model = fx.Model({}, buses=buses, lines=lines, uncertainty=fx.Independent(sun=SUN), stages=1)
    assert model.solve().objective == approx((9 + 20) / 2 + (6 + 5) / 2)
