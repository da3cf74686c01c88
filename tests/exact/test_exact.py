"""The exact method against reference optima, a hand-written model and finite differences."""

import dataclasses
import json
import warnings
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from places import SCENARIOS

import flexcvx as fx
from flexcvx.exact import solvers

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning"),
]

EXPECTED = json.loads((SCENARIOS / "expected.json").read_text())
LARGE = ("expectation", "l2:radius=0.2", "kl:radius=0.2")
WIND, CHANCE, DEMAND = np.array([0.3, 2.1, 4.4]), np.array([0.2, 0.5, 0.3]), [2.0, 3.1, 2.6]


@cache
def portfolio(*, power=1.0, price=1.0, exponent=2, **changes):
    """A plant, a battery and a house over three stages."""
    gas = dict(up_cost=0.7 * price, down_cost=0.1 * price, up_limit=power, down_limit=power)
    battery = dict(capacity=3 * power, charge_limit=1.5 * power, discharge_limit=1.2 * power)
    units = {
        "gas": fx.Conventional(**gas),
        "battery": fx.Storage(initial_energy=power, charge_efficiency=0.9, **battery),
        "house": fx.ThermostaticLoad(
            initial_temperature=20.0,
            ideal=21,
            ambient=12,
            leak=0.1,
            heat_limit=3 * power,
            heat_gain=1 / power,
            discomfort=fx.Discomfort(cold=price * power, warm=price * power, exponent=exponent),
        ),
    }
    balance = fx.Balance(
        demand=power * np.array(DEMAND),
        wind=fx.Random("wind", scale=power),
        shed_cost=5 * price,
        spill_cost=0.4 * price,
    )
    options = dict(balance=balance, uncertainty=fx.Independent(wind=WIND, probability=CHANCE))
    return fx.Model(units, stages=3, **options | changes)


@cache
def written_out(measure, first, one_node, exponent, discount):
    """`portfolio`'s tree from a stage on, with a row for each node, and its parameters."""
    given, constraints, costs = cp.Parameter(3), [], []
    energy, temperature, wind = given[0:1], given[1:2], given[2:3]
    for stage in range(first, 3):
        if stage > first or not one_node:
            parent = np.repeat(np.arange(energy.size), 3)
            energy, temperature, wind = (
                energy[parent],
                temperature[parent],
                np.tile(WIND, energy.size),
            )
        x = cp.Variable((energy.size, 7))  # up, down, charge, discharge, heat, shed and spill
        energy = energy + x @ np.array([0, 0, 0.9, -1, 0, 0, 0])
        temperature = 0.9 * temperature + 1.2 + x[:, 4]
        supply = x @ np.array([1, -1, -1, 1, -1, 1, -1])
        constraints += [x >= 0, x[:, :5] <= np.tile([1, 1, 1.5, 1.2, 3], (energy.size, 1))]
        constraints += [energy >= 0, energy <= 3, supply == DEMAND[stage] - wind]
        discomfort = cp.abs(temperature - 21) ** exponent
        costs.append(x @ np.array([0.7, 0.1, 0, 0, 0, 5, 0.4]) + discomfort)
    value = 0
    for cost in reversed(costs):
        value = cost + discount * value
        if cost.size > 1:
            values = cp.Variable((cost.size // 3, 3))  # siblings share a row
            constraints.append(cp.vec(values, order="C") >= value)
            value = measure(values, constraints)
    return cp.Problem(cp.Minimize(cp.sum(value)), constraints), given


@cache
def by_hand(measure, *, stage=0, wind=None, state=(1.0, 20.0), exponent=2, discount=1.0, more=0.0):
    """`portfolio`'s optimum in plain CVXPY. With `wind`, that of one node with `more` demand."""
    problem, given = written_out(measure, stage, wind is not None, exponent, discount)
    given.value = np.array([*state, (wind or 0) - more])
    for step in (0.8, 0.95, 0.6):
        with warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL", max_step_fraction=step, warm_start=False)
        if problem.status == "optimal":
            return problem.value
    pytest.fail(f"the reference model is {problem.status}")


def mean(values, _):
    return values @ CHANCE


def worst(values, _):
    return cp.max(values, axis=1)


def cvar(values, _):
    threshold = cp.Variable((values.shape[0], 1))
    return threshold[:, 0] + cp.pos(values - threshold @ np.ones((1, 3))) @ CHANCE / 0.4


def l2(values, constraints):
    raised, centre = cp.Variable(values.shape), cp.Variable((values.shape[0], 1))
    constraints.append(raised >= values)
    return raised @ CHANCE + 0.3 * cp.norm(raised - centre @ np.ones((1, 3)), axis=1)


BY_HAND = {"expectation": mean, "worst": worst, "cvar:tail=0.4": cvar, "l2:radius=0.3": l2}


@cache
def plain_optimum(risk=None):
    return optimum(portfolio(), risk)


def optimum(model, risk=None, solver="CLARABEL"):
    """The objective, which the solver must have reached without the fallback."""
    result = model.solve(risk, solver=solver)
    assert result.attrs["solver"] == solver
    return result.attrs["objective"]


def nodes_of(result, stage):
    """One path through each node of a stage."""
    _, paths = np.unique(result["node"].sel(stage=stage), return_index=True)
    return [result.isel(path=path) for path in paths]


def entering(path, stage):
    before = path.sel(stage=stage - 1)
    return float(before["battery.energy"]), float(before["house.temperature"])


@pytest.mark.parametrize("case", EXPECTED)
def test_reference_optima(case):
    model = fx.read_case(SCENARIOS / case)
    for risk in LARGE if case == "in-sample.toml" else EXPECTED[case]:
        assert optimum(model, risk) == pytest.approx(EXPECTED[case][risk], rel=1e-6), risk


@pytest.mark.parametrize("risk", BY_HAND)
def test_meets_a_model_written_by_hand(risk):
    found = optimum(portfolio(exponent=1.5, discount=0.9), risk)
    assert found == pytest.approx(by_hand(BY_HAND[risk], exponent=1.5, discount=0.9), rel=1e-6)


@pytest.mark.parametrize("exponent", [1.1, 1.7, 3, 4, 2**0.5])
def test_any_exponent(exponent):
    # The last is no simple fraction, so it keeps its power cone.
    assert optimum(portfolio(exponent=exponent)) == pytest.approx(by_hand(mean, exponent=exponent))


@pytest.mark.parametrize("risk", ["worst", "cvar:tail=0.4"])
def test_nodes_without_weight_are_optimal_too(risk):
    result = portfolio().solve(risk)
    assert result.attrs["solver"] == "CLARABEL"
    assert (result["worst_case_probability"] == 0).any()
    for stage in range(3):
        for path in nodes_of(result, stage):
            here, state = path.sel(stage=stage), entering(path, stage) if stage else (1.0, 20.0)
            best = by_hand(BY_HAND[risk], stage=stage, wind=float(here["wind"]), state=state)
            assert float(here["cost_to_go"]) == pytest.approx(best, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("risk", ["worst", "l2:radius=0.3"])
def test_prices_and_marginal_values_lie_between_finite_differences(risk):
    result, step = portfolio().solve(risk), 0.01
    for path in nodes_of(result, 1)[::4]:
        here, (energy, temperature) = path.sel(stage=1), entering(path, 1)

        def value(more=0, fuller=0, warmer=0, here=here, start=(energy, temperature)):
            state = start[0] + fuller, start[1] + warmer
            return by_hand(BY_HAND[risk], stage=1, wind=float(here["wind"]), state=state, more=more)

        centre = value()
        for shift, slope in {
            "more": here["price"],
            "fuller": -here["battery.energy.marginal_value"],
            "warmer": -here["house.temperature.marginal_value"],
        }.items():
            left, right = centre - value(**{shift: -step}), value(**{shift: step}) - centre
            assert left / step - 1e-3 <= float(slope) <= right / step + 1e-3, shift


@pytest.mark.parametrize(("power", "price"), [(1e3, 1e3), (1e5, 1e5), (1e-3, 1e-3), (1e-3, 1e5)])
def test_units_of_power_and_money_change_nothing(power, price):
    scaled = optimum(portfolio(power=power, price=price), "kl:radius=0.1")
    assert scaled / (power * price) == pytest.approx(plain_optimum("kl:radius=0.1"))


@pytest.mark.parametrize("ball", [fx.L1, fx.L2, fx.Chi2, fx.KL, fx.ReverseKL, fx.Wasserstein])
def test_radii_run_from_the_mean_to_the_worst_case(ball):
    model = portfolio()
    values = [optimum(model, ball(radius)) for radius in (1e-15, 1e-8, 1e-4, 2, 1e9)]
    assert values[0] == pytest.approx(plain_optimum(), rel=1e-6)
    assert values[-1] == pytest.approx(plain_optimum("worst"), rel=1e-6)
    assert np.all(np.diff(values) > -1e-6 * values[0])


def test_one_stage():
    balance = fx.Balance(demand=2, wind=fx.Random("wind"), shed_cost=5, spill_cost=1)
    wind = fx.Independent(wind=[0, 1, 5], probability=[0.25, 0.25, 0.5])
    result = fx.Model({}, stages=1, balance=balance, uncertainty=wind).solve("cvar:tail=0.5")
    assert result.attrs["objective"] == pytest.approx((10 + 5) / 2)
    assert result["price"].values.ravel() == pytest.approx([5, 5, -1])


@pytest.mark.parametrize("risk", ["worst", "l2:radius=0.3", "kl:radius=1"])
def test_an_outcome_of_probability_zero_does_not_exist(risk):
    wind = fx.Independent(wind=[-50, *WIND], probability=[0, *CHANCE])
    assert optimum(portfolio(uncertainty=wind), risk) == pytest.approx(optimum(portfolio(), risk))


@pytest.mark.parametrize("timing", ["before_horizon", "before_outcome", "once"])
def test_buying_in_advance_is_a_newsvendor(timing):
    market = fx.DayAhead(price=1, buy_limit=9, up_premium=3, down_premium=1, timing=timing)
    model = fx.Model(
        {"market": market},
        stages=3,
        balance=fx.Balance(demand=fx.Random("demand"), shed_cost=50, spill_cost=50),
        uncertainty=fx.Independent(demand=[1, 2, 3, 4, 5]),
    )
    # The 3/4 quantile is 4. A stage pays 3 for its demand, 3/5 for shortage and 6/5 for surplus.
    assert optimum(model) == pytest.approx(3 * 4.8)
    form = model.extensive_form()
    assert form.problem.solve("HIGHS") == pytest.approx(3 * 4.8)
    assert form.variable("market.schedule", 1).value == pytest.approx(np.full(25, 4))


@pytest.mark.parametrize(("solver", "exponent"), [("HIGHS", 1), ("SCS", 2)])
def test_a_named_solver(solver, exponent):
    found = optimum(portfolio(exponent=exponent), "cvar:tail=0.4", solver)
    assert found == pytest.approx(by_hand(cvar, exponent=exponent), rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "message"), [("CLARABLE", "CLARABEL"), (3, "solver"), ("highs", "lacks the cones")]
)
def test_an_unfit_solver_is_refused(solver, message):
    with pytest.raises(fx.InputError, match=message):
        portfolio(exponent=1).solve("l2:radius=0.2", solver=solver)


class Dearest(fx.RiskMeasure):
    def weights(self, costs, nominal, outcomes):
        return np.eye(costs.shape[1])[costs.argmax(axis=1)]


def test_a_measure_needs_a_conic_form():
    with pytest.raises(fx.InputError, match="no conic form"):
        portfolio().solve(Dearest())


def test_a_conic_form_that_is_not_the_measure_is_caught():
    class Mismatched(Dearest):
        def conic(self, costs, nominal, outcomes):
            return fx.Expectation().conic(costs, nominal, outcomes)

    with pytest.raises(fx.InputError, match=r"Mismatched\.conic"):
        portfolio(exponent=1).solve(Mismatched())


@pytest.mark.parametrize(
    "options",
    [{"max_iter": 3}, {"tol_gap_abs": 1e-3, "tol_gap_rel": 1e-3, "tol_feas": 1e-3}],
    ids=["stalled", "called optimal too soon"],
)
def test_an_inaccurate_answer_gives_way_to_decomposition(monkeypatch, options):
    monkeypatch.setattr(solvers, "attempts", lambda *_, **__: (solvers.Attempt(options),))
    result = portfolio().solve("l2:radius=0.3")
    assert result.attrs["solver"] == "decomposition"
    assert result.attrs["objective"] == pytest.approx(by_hand(l2), rel=1e-6)


def test_an_answer_that_breaks_a_row_at_no_cost_gives_way_too(monkeypatch):
    class Idle(fx.Unit):
        def build(self, stage):
            stage.require(stage.control("one", lower=0) + stage.control("other", lower=0) == 1)

    def off_by_less_than_the_certificate_allows(*arguments, run=solvers.run):
        answer = run(*arguments)
        return answer._replace(columns=[columns * (1 + 1e-6) for columns in answer.columns])

    monkeypatch.setattr(solvers, "run", off_by_less_than_the_certificate_allows)
    result = fx.Model({"idle": Idle()}, stages=1).solve()
    assert (result["idle.one"] + result["idle.other"]).item() == pytest.approx(1, abs=1e-9)


@dataclass(frozen=True, kw_only=True)
class Tank(fx.Unit):
    floor: float | None

    def build(self, stage):
        level = stage.state("level", initial=2.5, lower=self.floor)
        stage.require(level.end <= level.start - 1, name="offtake")
        stage.cost(level.end)


@pytest.mark.parametrize(("floor", "error"), [(0, fx.InfeasibleError), (None, fx.UnboundedError)])
def test_a_model_without_an_optimum_is_diagnosed(floor, error):
    with pytest.raises(error, match="tank"):
        fx.Model({"tank": Tank(floor=floor)}, stages=3).solve()


def test_a_model_with_nothing_to_decide():
    @dataclass(frozen=True, kw_only=True)
    class Fee(fx.Unit):
        def build(self, stage):
            stage.cost(3 * stage.control("paid", lower=2, upper=2))

    model = fx.Model({"fee": Fee()}, stages=2)
    assert optimum(model) == pytest.approx(12)
    assert model.extensive_form().problem.solve("CLARABEL") == pytest.approx(12)


def test_the_extensive_form_is_in_the_users_units():
    model = portfolio(power=40, price=70, discount=0.9)
    form = model.extensive_form("l2:radius=0.3")
    expected = 40 * 70 * by_hand(l2, discount=0.9)
    assert form.problem.solve("CLARABEL") == pytest.approx(expected, rel=1e-6)
    paths = nodes_of(model.solve("l2:radius=0.3"), 0)
    temperatures = [float(path["house.temperature"][0]) for path in paths]
    assert form.variable("house.temperature", 0).value == pytest.approx(temperatures, abs=1e-2)
    assert form.variable("house.cool", 2).value == pytest.approx(np.zeros(27))


def test_a_constraint_added_to_the_extensive_form():
    model = portfolio(power=10)
    form = model.extensive_form("cvar:tail=0.4")
    full = [*form.problem.constraints, form.variable("battery.energy", 2) >= 20]
    battery = dataclasses.replace(model.units["battery"], required=[0, 0, 20])
    same = dataclasses.replace(model, units=model.units | {"battery": battery})
    value = cp.Problem(form.problem.objective, full).solve("CLARABEL")
    assert value == pytest.approx(optimum(same, "cvar:tail=0.4"), rel=1e-6)
    assert value > optimum(model, "cvar:tail=0.4") + 1


def test_a_fleet_has_a_column_for_each_member():
    limits = fx.Each([1, 2, 4])
    gas = fx.Conventional(members=3, up_cost=1, down_cost=1, up_limit=limits, down_limit=0)
    balance = fx.Balance(demand=fx.Random("demand"), shed_cost=5, spill_cost=1)
    demand = fx.Independent(demand=[0, 9])
    form = fx.Model({"gas": gas}, stages=2, balance=balance, uncertainty=demand).extensive_form()
    form.problem.solve("HIGHS")
    assert form.variable("gas.up", 1).value == pytest.approx(np.array([[0, 0, 0], [1, 2, 4]] * 2))
    with pytest.raises(fx.InputError, match=r"gas\.up"):
        form.variable("gas.upp", 0)
    with pytest.raises(fx.InputError, match="stage"):
        form.variable("gas.up", 2)


def test_constraint_objects_do_not_grow_with_nodes():
    def count(outcomes):
        model = portfolio(uncertainty=fx.Independent(wind=np.linspace(0, 5, outcomes)))
        return len(model.extensive_form("kl:radius=0.2").problem.constraints)

    assert count(3) == count(20) < 20
