"""The entropic measure, and users' own convex ones, in every method."""

import dataclasses
import decimal
import json
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner
from member_kinds import small_model
from places import SCENARIOS
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

import flexcvx as fx
from flexcvx.cli import main
from flexcvx.model.compiled import compiled
from flexcvx.model.policy import future_costs
from flexcvx.risk import checked_conic, checked_worst_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::flexcvx.FlexcvxWarning")

COSTS, NOMINAL = np.array([5.0, 4, 6, 2]), np.array([0.1, 0.2, 0.3, 0.4])
NODE = NOMINAL[None], COSTS[None, :, None]
WIND, CHANCE, DISCOUNT = np.array([0.0, 2, 5]), np.array([0.1, 0.5, 0.4]), 0.8


class MeanVariance(fx.ConvexRiskMeasure):
    """The mean plus gamma / 2 times the variance, as long as that rises with every cost."""

    def __init__(self, gamma):
        self.gamma = gamma

    def weights(self, costs, nominal, outcomes):
        kept = nominal
        for _ in range(costs.shape[1]):
            level = (np.vecdot(kept, 1 + self.gamma * costs) - 1) / kept.sum(axis=1)
            ratio = 1 + self.gamma * costs - level[:, None]
            kept = kept * (ratio > 0)
        return kept * ratio

    def penalty(self, probabilities, nominal, outcomes):
        return ((probabilities - nominal) ** 2 / nominal).sum(axis=1) / (2 * self.gamma)

    def conic(self, costs, nominal, outcomes):
        level, ratio = cp.Variable(len(nominal)), cp.Variable(nominal.shape, nonneg=True)
        above = costs - cp.outer(level, np.ones(nominal.shape[1]))
        mean_square = cp.Variable(len(nominal))
        squares = cp.sum(cp.multiply(nominal, cp.square(ratio)), axis=1)
        needed = [ratio >= 1 + self.gamma * above, mean_square >= squares]
        return level + (mean_square - 1) / (2 * self.gamma), needed


def store(money=1.0):
    """A battery that is filled at a rising price, against a shortfall that costs 5."""
    battery = fx.Storage(capacity=4, charge_limit=4, discharge_limit=4)
    gas = fx.Conventional(
        up_cost=money * np.array([1, 3, 9]), down_cost=0, up_limit=9, down_limit=0
    )
    balance = fx.Balance(demand=3, wind=fx.Random("wind"), shed_cost=5 * money, spill_cost=0)
    uncertainty = fx.Independent(wind=WIND, probability=CHANCE)
    units = {"battery": battery, "gas": gas}
    return fx.Model(units, balance=balance, uncertainty=uncertainty, stages=3, discount=DISCOUNT)


def entropic(gamma):
    return lambda costs: logsumexp(gamma * np.array(costs), b=CHANCE) / gamma


def searched(measure):
    """The optimum of `store`, by a search for the best charge at every node."""

    def value(stage, energy):
        lacks = 3 - WIND - energy
        if stage == 2:
            return measure(5 * np.maximum(lacks, 0))

        def best(lack):
            def cost(kept):
                return (1, 3)[stage] * max(lack + kept, 0) + DISCOUNT * onward(stage + 1, kept)

            found = minimize_scalar(cost, bounds=(0, 4), options={"xatol": 1e-6})
            return min(found.fun, *map(cost, (0, 1, 3, 4, np.clip(-lack, 0, 4))))

        return measure(list(map(best, lacks)))

    onward = cache(value)
    return value(0, 0.0)


@cache
def optimum(gamma):
    return searched(entropic(gamma))


def test_the_values_in_the_documentation_of_sddp_jl():
    probabilities = {
        0.1: [0.1100296362588547, 0.19911786395979578, 0.3648046623591841],
        1: [0.09911045746726178, 0.07292139941460454, 0.8082304666305623],
        10: [1.5133080886430772e-5, 1.374081618667918e-9, 0.999984865545032],
    }
    for gamma, wanted in probabilities.items():
        assert fx.Entropic(gamma).probabilities(COSTS, NOMINAL)[:3] == approx(wanted, rel=1e-12)
    for gamma, penalty in ((0.1, 0.14333892665462006), (10, 0.12038063114659443)):
        mean = fx.Entropic(gamma).probabilities(COSTS, NOMINAL) @ COSTS
        assert mean - fx.Entropic(gamma).value(COSTS, NOMINAL) == approx(penalty, rel=1e-12)


@pytest.mark.parametrize("gamma", [1e-300, 1e-30, 1e-16, 1e-12, 1e-8, 1e-3, 1, 1e3, 1e12, 1e308])
def test_no_digit_is_lost_and_nothing_overflows(gamma):
    nominal = np.array([0.1, 0.2, 1e-9, 0.7 - 1e-9])
    for costs in (COSTS, 1e9 * COSTS, -COSTS - 1e3):
        with decimal.localcontext(prec=400, traps=[]):
            z, q = (list(map(decimal.Decimal, own)) for own in (costs, nominal))
            tilt = decimal.Decimal(gamma)
            mean = sum(p * (tilt * (x - max(z))).exp() for p, x in zip(q, z, strict=True)) / sum(q)
            wanted = float(max(z) + mean.ln() / tilt)
        assert fx.Entropic(gamma).value(costs, nominal) == approx(wanted, rel=1e-14)


@pytest.mark.parametrize("gamma", [0, 1e-12, 9e-5, 1e-3, 1, 1e3, 1e14])
def test_the_cones_have_the_same_value(gamma):
    costs = cp.Constant(COSTS[None])
    value, needed = checked_conic(fx.Entropic(gamma / 64), costs, *NODE, unit=64)
    found = cp.Problem(cp.Minimize(value[0]), needed).solve(cp.CLARABEL, tol_feas=1e-10)
    assert found == approx(fx.Entropic(gamma).value(COSTS, NOMINAL), rel=1e-7)


@pytest.mark.parametrize(("gamma", "money"), [(0.4, 1e6), (0.4, 1e-4), (1e-6, 1), (50, 1)])
def test_every_method_finds_the_optimum_in_any_money(gamma, money):
    model, risk, wanted = store(money), fx.Entropic(gamma / money), money * optimum(gamma)
    for solver in ("CLARABEL", "decomposition"):
        found = model.solve(risk, solver=solver)
        assert (found.solver, found.objective) == (solver, approx(wanted, rel=1e-6))
    for kind in ("exact", "deterministic"):
        policy = model.train(risk, gap=1e-6, upper_bound=kind)
        assert [policy.lower_bound, policy.upper_bound] == approx([wanted] * 2, rel=2e-6)
    assert [policy.value(0), policy.evaluate().objective] == approx([wanted] * 2, rel=1e-5)


def test_the_extensive_form_and_the_results():
    model, risk = store(1e3), fx.Entropic(4e-4)
    assert model.extensive_form(risk).problem.solve(cp.CLARABEL) == approx(1e3 * optimum(0.4))
    first = model.solve(risk).isel(stage=0, path=[0, 9, 18])
    wanted = softmax(4e-4 * first.cost_to_go.values + np.log(CHANCE))
    assert first.worst_case_probability.values == approx(wanted)


@pytest.mark.parametrize("discount", [1, 0.8])
def test_with_gamma_discounted_it_is_the_measure_of_the_total_cost(discount):
    risks = [fx.Entropic(0.4 * discount**stage) for stage in range(3)]
    found = dataclasses.replace(store(), discount=discount).solve(risks)
    assert found.objective == approx(logsumexp(0.4 * found.total_cost, b=found.probability) / 0.4)


def test_a_horizon_that_repeats():
    gas = fx.Conventional(up_cost=1e3, down_cost=0, up_limit=9, down_limit=0)
    balance = fx.Balance(demand=5, wind=fx.Random("wind"), shed_cost=5e3, spill_cost=0)
    model = dataclasses.replace(store(), units={"gas": gas}, balance=balance, cyclic=True)
    policy = model.train(fx.Entropic(4e-4), gap=1e-6)
    wanted = 1e3 * entropic(0.4)(5 - WIND) / (1 - DISCOUNT)
    assert [policy.lower_bound, policy.upper_bound] == approx([wanted] * 2)


def test_mixtures_and_a_measure_of_ones_own():
    def variance(costs):
        return CHANCE @ costs + 0.05 * CHANCE @ (costs - CHANCE @ costs) ** 2

    def mixed(costs):
        return 0.5 * entropic(0.4)(costs) + 0.2 * max(costs) + 0.3 * variance(np.array(costs))

    model, wanted = store(1e3), 1e3 * searched(mixed)
    risk = 0.5 * fx.Entropic(4e-4) + 0.2 * fx.Worst() + 0.3 * MeanVariance(1e-4)
    assert risk.value([7e3, 2e3, 1e3], CHANCE) == approx(1e3 * mixed([7, 2, 1]))
    found, policy = model.solve(risk), model.train(risk, gap=1e-6)
    assert (found.solver, found.objective) == ("CLARABEL", approx(wanted))
    assert [policy.lower_bound, policy.upper_bound] == approx([wanted] * 2, rel=2e-6)
    assert model.extensive_form(risk).problem.solve(cp.CLARABEL) == approx(wanted)


def test_a_measure_for_each_stage():
    risks = [fx.Entropic(2), "worst", "entropic:gamma=0.1"]
    found = store().solve(risks)
    values = np.zeros(27)
    for stage, measure in zip((2, 1, 0), (entropic(0.1), max, entropic(2)), strict=True):
        costs = found.cost.values[:: 3 ** (2 - stage), stage] + DISCOUNT * values
        values = np.array(list(map(measure, costs.reshape(-1, 3))))
    assert found.objective == approx(values[0]) == store().train(risks, gap=1e-7).lower_bound


@pytest.mark.parametrize("method", ["sddp", "prices"])
def test_bounds_hold_after_saving_and_more_training(method, tmp_path):
    model = small_model(1, ["battery", "house"], grid=False, risk="entropic:gamma=0.5")
    assert compiled(model).scaled.cost_unit != 1
    best, policy = model.solve().objective, model.train(method=method, iterations=2)
    policy.save(tmp_path / "policy")
    loaded = fx.Policy.load(tmp_path / "policy", model)
    assert loaded.value(0) == approx(policy.value(0))
    if method == "prices":
        before, after = (future_costs(own).learning.pricing for own in (policy, loaded))
        assert np.concatenate(after.penalties) == approx(np.concatenate(before.penalties))
    loaded.train(iterations=4, gap=1e-6)
    assert 0.98 * best <= loaded.lower_bound <= best + 1e-6 <= loaded.upper_bound + 2e-6
    assert loaded.value(0) <= best + 1e-6
    for risk in ("entropic:gamma=0.5", "entropic:gamma=0.1"):
        warm, best = (
            model.train(risk, method=method, warm_start=loaded, iterations=1),
            model.solve(risk),
        )
        assert 0.8 * best.objective < warm.lower_bound <= best.objective + 1e-6
    with pytest.raises(fx.InputError, match=r"trained under entropic:gamma=0\.5"):
        fx.Policy.load(tmp_path / "policy", model, risk=fx.Entropic(0.6))


def test_a_saved_policy_tells_two_measures_of_one_class_apart(tmp_path):
    model = store(1e9)
    model.train(MeanVariance(1e-10), iterations=1).save(tmp_path / "policy")
    assert fx.Policy.load(tmp_path / "policy", model, risk=MeanVariance(1e-10)).iterations == 1
    with pytest.raises(fx.InputError, match="was trained under"):
        fx.Policy.load(tmp_path / "policy", model, risk=MeanVariance(2e-10))


def test_case_files_and_the_command_line(tmp_path):
    text = (SCENARIOS / "three-stage.toml").read_text().partition("[risk]")[0]
    (case := tmp_path / "case.toml").write_text(f'{text}\n[risk]\nkind = "entropic"\ngamma = 0.3\n')
    assert fx.read_case(case).risk == fx.Entropic(0.3)
    found = CliRunner().invoke(main, ["solve", str(case), "--risk", "entropic:gamma=2", "--json"])
    assert json.loads(found.stdout)["objective"] == approx(
        fx.read_case(case).solve(fx.Entropic(2)).objective
    )
    with pytest.raises(fx.InputError, match="gamma"):
        fx.Entropic(-1)


def altered(gamma, **methods):
    return type("Own", (fx.Entropic,), methods)(gamma)


def penalty_times(factor, plus=0.0):
    return lambda *given: factor * fx.Entropic.penalty(*given) + plus


@pytest.mark.parametrize("gamma", [1e-9, 1, 1e4])
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"penalty": penalty_times(0)}, "do not fit"),
        ({"penalty": penalty_times(0.7)}, "do not fit"),
        ({"penalty": penalty_times(1.5)}, "do not fit"),
        ({"penalty": penalty_times(1, plus=1e4)}, "make its least value 0"),
        ({"penalty": penalty_times(np.nan)}, "not a finite number"),
        ({"penalty": lambda *given: 0.0}, "one number per node"),
        (
            {"weights": lambda own, z, *node: fx.Entropic.weights(own, np.abs(z), *node)},
            "not translation invariant",
        ),
    ],
)
def test_a_faulty_convex_measure_is_refused(gamma, methods, message):
    with pytest.raises(fx.InputError, match=f"Own.*{message}"):
        checked_worst_case(altered(gamma, **methods), COSTS[None], *NODE)


@pytest.mark.parametrize("gamma", [1e-6, 1, 1e4])
def test_the_conic_form_of_a_convex_measure_is_tried_where_it_matters(gamma):
    costs = cp.Constant(COSTS[None])
    assert checked_conic(MeanVariance(gamma), costs, *NODE)[0].shape == (1,)
    with pytest.raises(fx.InputError, match=r"Own\.conic gives"):
        checked_conic(altered(gamma, conic=fx.Expectation.conic), costs, *NODE)
