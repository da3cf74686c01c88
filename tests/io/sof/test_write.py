import bz2
import dataclasses
import gzip
import json

import cvxpy as cp
import pytest
from places import ROOT, SCENARIOS

import flexcvx as fx

SCHEMA = ROOT.parent / "shared" / "data" / "sof" / "sof-1.schema.json"
WIND, PRICE = fx.Random("wind"), fx.Random("price")
OUTCOMES = {"wind": [1, 5], "price": [3, 1]}

pytestmark = pytest.mark.filterwarnings("ignore:.* are both above zero")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plant(fx.Unit):
    """Every cone and kind of penalty, random bounds and coefficients, and a product of outcomes."""

    def build(self, stage):
        wind, price = stage.at(WIND), stage.at(PRICE)
        fuel = stage.control("fuel", lower=0, upper=wind, size=["oil", "gas"])
        tank = stage.state("tank", initial=300, lower=100 / wind, upper=400)
        stage.require(tank.end == tank.start - 10 * price * fuel[0] - 5 * fuel[1], name="level")
        stage.require(cp.norm(fuel) <= 3)
        stage.cost(cp.exp(fuel[0] / 2) + price * cp.square(fuel[1]) + wind * price * fuel[0] / 9)
        stage.cost(cp.power(fuel[1], 1.5) + 1e-3 * cp.square(tank.end - 250) + price)
        stage.inject(wind * fuel[0] / 3 + fuel[1])


def small(units, **options):
    options.setdefault("uncertainty", fx.Independent(OUTCOMES, probability=[0.3, 0.7]))
    if "buses" not in options:
        options["balance"] = balance(demand=[6, 3, 7], wind=WIND)
    return fx.Model(units, stages=3, **options)


def balance(**fields):
    return fx.Balance(shed_cost=20, spill_cost=1, **fields)


def battery(**fields):
    return fx.Storage(capacity=4, charge_limit=2, discharge_limit=2, initial_energy=1, **fields)


def market(timing):
    return fx.DayAhead(price=PRICE, buy_limit=5, up_premium=4, down_premium=2, timing=timing)


MODELS = {
    "cones": lambda: small({"plant": Plant()}, step_hours=0.5, discount=0.9),
    "in advance": lambda: small(
        {timing: market(timing) for timing in ("before_outcome", "before_horizon", "once")}
        | {"battery": battery()},
        discount=0.8,
    ),
    "grid": lambda: small(
        {"fleet": battery(bus="b", members=["x", "y"])},
        buses={"a": balance(wind=WIND), "b": balance(demand=2), "c": balance(demand=[1, 3, 2])},
        lines={
            a + b: fx.Line(source=a, target=b, limit=2, reactance=1) for a, b in ("ab", "bc", "ac")
        },
        uncertainty=fx.Markov(OUTCOMES, initial=[0.4, 0.6], transition=[[0.8, 0.2], [0, 1]]),
        terminal={"fleet.energy": fx.TerminalValue(price=2, target=3, below=4, exponent=2)},
        discount=0.7,
    ),
    "no states": lambda: small({"market": market("after_outcome")}),
}


def round_trip(model, path):
    fx.write_sof(model, path)
    case = fx.read_sof(path)
    assert case.sense == "min"
    return case.model


def same_optimum(model, back, risk):
    assert back.solve(risk).objective == pytest.approx(model.solve(risk).objective, 2e-6, 1e-6)


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("*.toml")), ids=lambda path: path.stem)
def test_scenarios_read_back_to_the_same_optimum(path, tmp_path):
    model = fx.read_case(path)
    if model.tree_size > 2000:
        pytest.skip("too slow to solve exactly")
    back = round_trip(model, tmp_path / "case.sof.json")
    same_optimum(model, back, "expectation")
    if model.tree_size < 200:
        same_optimum(model, back, "l2:radius=0.2")


@pytest.mark.parametrize("name", MODELS)
def test_features_read_back_under_risk(name, tmp_path):
    model = MODELS[name]()
    back = round_trip(model, tmp_path / "case.sof.json.gz")
    for risk in ("expectation", "cvar:tail=0.5", "kl:radius=0.1"):
        same_optimum(model, back, risk)
    if name != "cones":  # whose derived random variables add to the distances
        same_optimum(model, back, "wasserstein:radius=0.5")
    assert back.train(gap=1e-5).lower_bound == pytest.approx(model.solve().objective, rel=2e-5)


@pytest.mark.skipif(not SCHEMA.exists(), reason="the schema is not here")
@pytest.mark.parametrize("name", MODELS)
def test_files_pass_the_schema(name, tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads(SCHEMA.read_text())
    # MathOptFormat's own schema would have to be downloaded.
    del schema["properties"]["subproblems"]["additionalProperties"]["properties"]["subproblem"][
        "$ref"
    ]
    fx.write_sof(MODELS[name](), tmp_path / "case.sof.json")
    file = json.loads((tmp_path / "case.sof.json").read_text())
    assert not list(jsonschema.Draft202012Validator(schema).iter_errors(file))


@pytest.mark.filterwarnings("ignore:.*no profile uses it")
def test_the_file_is_in_the_users_names_and_units(tmp_path):
    store = fx.Storage(capacity=4000, charge_limit=900, discharge_limit=900, initial_energy=700)
    fx.write_sof(small({"b": store}, discount=0.5), tmp_path / "case.sof.json.gz")
    file = json.loads(gzip.decompress((tmp_path / "case.sof.json.gz").read_bytes()))
    assert file["root"] == {"state_variables": {"b.energy": 700}, "successors": {"stage_0": 1}}
    assert file["nodes"]["stage_1"]["successors"] == {"stage_2": 1}
    body = file["subproblems"]["stage_1"]["subproblem"]
    assert {"variable": "shed", "coefficient": 10} in body["objective"]["function"]["terms"]
    assert {
        "function": {"type": "Variable", "name": "b.energy_out"},
        "set": {"type": "LessThan", "upper": 4000},
    } in body["constraints"]
    [row] = (c for c in body["constraints"] if c.get("name") == "balance")
    terms = {term["variable"]: term["coefficient"] for term in row["function"]["terms"]}
    assert terms == {"wind": 1, "b.charge": -1, "b.discharge": 1, "shed": 1, "spill": -1}
    assert row["set"] == {"type": "EqualTo", "value": 3}


def test_each_random_cost_is_one_product_as_sddp_jl_needs(tmp_path):
    fx.write_sof(MODELS["in advance"](), tmp_path / "case.sof.json")
    file = json.loads((tmp_path / "case.sof.json").read_text())
    objective = file["subproblems"]["stage_0"]["subproblem"]["objective"]["function"]
    [product] = objective["quadratic_terms"]
    assert product["variable_1"] == "price"
    assert product["variable_2"] not in [term["variable"] for term in objective["affine_terms"]]


@pytest.mark.parametrize("name", MODELS)
def test_sddp_jl_can_fix_what_it_fixes_and_finds_no_empty_scenarios(name, tmp_path):
    fx.write_sof(MODELS[name](), tmp_path / "case.sof.json.bz2")
    file = json.loads(bz2.decompress((tmp_path / "case.sof.json.bz2").read_bytes()))
    assert set(file) == {"version", "description", "root", "nodes", "subproblems"}
    for given in file["subproblems"].values():
        fixed = {*given["random_variables"], *(s["in"] for s in given["state_variables"].values())}
        bounded = {c["function"].get("name") for c in given["subproblem"]["constraints"]}
        assert not fixed & bounded  # JuMP refuses to fix a variable that has a bound


def test_names_that_clash_stay_apart(tmp_path):
    model = fx.Model(
        {"b": battery(members=[1, "1"])},
        balance=balance(demand=fx.Random("shed")),
        uncertainty=fx.Independent(shed=[0, 3]),
        stages=2,
    )
    back = round_trip(model, tmp_path / "case.sof.json")
    same_optimum(model, back, None)
    same_optimum(model, round_trip(back, tmp_path / "again.sof.json"), None)


def test_the_scenario_file_has_its_cases_optimum():
    model = fx.read_sof(SCENARIOS / "dead-end.sof.json").model
    same_optimum(fx.read_case(SCENARIOS / "dead-end.toml"), model, "expectation")


def test_bad_arguments_are_refused(tmp_path):
    with pytest.raises(fx.InputError, match="is a folder"):
        fx.write_sof(MODELS["no states"](), tmp_path)
    with pytest.raises(fx.InputError, match="expected a Model"):
        fx.write_sof("case.sof.json", MODELS["no states"]())
