"""Two methods that share no solving code must agree on random portfolios, in any units."""

import pytest
from click.testing import CliRunner

import flexcvx as fx
from studies.robustness.command import robustness
from studies.robustness.drawing import Draw
from studies.robustness.judging import judge

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
QUICK = 16  # a seed with four nodes, one unit and no cones


@pytest.mark.parametrize("seed", [4, 7, 8, 10])
def test_sddp_meets_the_exact_optimum(seed):
    finding = judge(seed, max_nodes=15, custom=True, iterations=200)
    assert finding.faults == finding.refusals == []
    assert finding.solvers == ["CLARABEL", "CLARABEL"]
    assert finding.closed


@pytest.mark.parametrize("seed", [1, 11, 14, 102, 105, 121, 447, 681])
def test_stand_ins_penalties_and_other_units_change_no_answer(seed):
    finding = judge(seed, max_nodes=15)
    assert finding.faults == finding.refusals == []


@pytest.mark.parametrize(
    "seed",
    [5097, 7044, 7730],
    ids=["an empty store's equation", "a target that is met at first", "an optimum of 0"],
)
def test_hard_models(seed):
    assert judge(seed, iterations=1).faults == []


def test_a_dear_penalty_does_not_make_a_conic_stage_look_unbounded():
    finding = judge(6845)
    assert finding.faults == finding.refusals == []


def test_a_far_optimum_is_not_taken_for_an_endless_ray():
    results = Draw(304).model().solve()
    assert results.attrs["solver"] == "CLARABEL"  # decomposition would face 201 states


def test_the_study_reports_a_bound_on_the_wrong_side(monkeypatch):
    monkeypatch.setattr(fx.Policy, "lower_bound", 1e30)
    run = CliRunner().invoke(robustness, ["--models", "1", "--first", str(QUICK)])
    assert run.exit_code == 1
    assert f"seed {QUICK} " in run.output
    assert "is above the optimum" in run.output


def test_the_study_notices_a_wrong_optimum_and_a_broken_balance(monkeypatch):
    solve = fx.Model.solve

    def spoiled(model):
        results = solve(model)
        results["shed"] += 0.01 * results["wind"]
        return results.assign_attrs(objective=1.0)

    monkeypatch.setattr(fx.Model, "solve", spoiled)
    faults = "\n".join(judge(QUICK).faults)
    assert "the optimum is 1, the twin's" in faults
    assert "the model's balance" in faults


@pytest.mark.parametrize(
    ("error", "faults", "refusals"), [(fx.SolveError, 0, 3), (fx.InfeasibleError, 3, 0)]
)
def test_giving_up_is_a_refusal_but_infeasible_is_wrong(monkeypatch, error, faults, refusals):
    def fail(*arguments, **options):
        raise error("no answer")

    monkeypatch.setattr(fx.Model, "solve", fail)
    monkeypatch.setattr(fx.Model, "train", fail)
    finding = judge(QUICK)
    assert (len(finding.faults), len(finding.refusals)) == (faults, refusals)
