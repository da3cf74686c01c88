"""Many members of one shape that the fleet's own code does not know, such as two tied states."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from member_kinds import Cascades
from places import SAMPLES
from portfolios import balance, plant
from pytest import approx

import flexcvx as fx
from flexcvx.model import compiled
from flexcvx.model.policy import future_costs
from flexcvx.prices.blocks import Blocks
from flexcvx.prices.choice import suits_prices
from flexcvx.prices.family import kindred

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Houses(fx.Unit):
    """The air is heated, and trades warmth with a wall."""

    exponent: float = 2

    def build(self, stage):
        tie = np.linspace(0.1, 0.3, self.members)
        heat = stage.control("heat", lower=0, upper=2)
        air, wall = stage.state("air", initial=21), stage.state("wall", initial=20 + 3 * tie)
        flow = cp.multiply(tie, wall.start - air.start)
        loss = 0.04 * (air.start - stage.at(fx.Random("wind", offset=2)))
        stage.require(air.end == air.start + flow - loss + 0.7 * heat)
        stage.require(wall.end == wall.start - 0.3 * flow)
        stage.cost(cp.power(cp.pos(cp.abs(air.end - 21) - 0.2), self.exponent))
        stage.consume(heat)


def town(units, stages=3):
    return fx.Model(
        {"gas": plant(up_cost=np.resize([0.5, 2, 1], stages), up_limit=20), **units},
        balance=balance(demand=3, wind=fx.Random("wind"), spill_cost=0.3),
        uncertainty=fx.Independent(wind=[0, 4, 10]),
        stages=stages,
    )


BATTERY = fx.Storage(capacity=2, charge_limit=1, discharge_limit=1)


@pytest.mark.parametrize(
    ("units", "risk"),
    [
        ({"houses": Houses(members=16)}, "expectation"),
        ({"houses": Houses(members=4), "battery": BATTERY}, "l2:radius=0.2"),
        ({"lakes": Cascades(members=4)}, "expectation"),
    ],
    ids=["sampled", "beside the fleet", "with deadlines and cones"],
)
def test_a_familys_bounds_hold_and_its_policy_is_saved_whole(units, risk, tmp_path):
    model = town(units)
    policy, optimum = model.train(risk, method="prices", iterations=3), model.solve(risk).objective
    split = future_costs(policy).split
    assert (len(split.families), len(split.others)) == (1, 0)
    assert 0.95 < policy.lower_bound / optimum <= 1 + 1e-6
    assert 1 - 1e-6 <= policy.upper_bound / optimum < 1.03
    assert policy.value(0) == approx(policy.lower_bound)
    tree = policy.evaluate()
    assert "certificate" not in tree.attrs.get("warnings", "")
    policy.save(tmp_path / "policy")
    xr.testing.assert_allclose(
        fx.Policy.load(tmp_path / "policy", model).evaluate(), tree, atol=1e-5
    )


def sampled_model():
    grid = fx.Connection(import_price=0.4, peak_price=1)
    return town({"lakes": Cascades(members=4), "houses": Houses(members=4), "grid": grid})


def test_a_stored_policy_with_families_and_a_peak_charge_opens():
    model = sampled_model()
    policy = fx.Policy.load(SAMPLES / "policy-2-families.zip", model)
    assert policy.value(0) == approx(policy.lower_bound, rel=1e-4)
    assert policy.evaluate().objective == approx(policy.upper_bound, rel=1e-4)


def test_a_family_bids_what_it_then_does():
    policy = town({"houses": Houses(members=4)}).train(method="prices", iterations=2)
    decision = policy.decide(0, observed={"wind": 0})
    bids = policy.bids(0, observed={"wind": 0}, prices=[-9, decision.price, 99])["houses"].values
    assert bids[[0, 2]] == approx(np.array([[-2] * 4, [0] * 4]))
    assert bids[1] == approx(-decision.dispatch["houses.heat"], abs=0.1)


def test_only_members_of_one_shape_are_kin_and_any_number_of_them_suits_prices():
    units = {"a": Houses(members=70), "b": Houses(members=5, exponent=1.5), "c": Houses(members=3)}
    problem = compiled(town(units, stages=6)).scaled
    blocks = Blocks(problem)
    assert list(map(len, kindred(problem, blocks, blocks.exists))) == [70, 5]
    assert suits_prices(problem, None)


def test_a_family_that_cannot_meet_its_deadline_is_named():
    with pytest.raises(fx.InfeasibleError, match=r"units\.lakes: drawdown"):
        town({"lakes": Cascades(members=4, last=-0.1)}).train(method="prices")
