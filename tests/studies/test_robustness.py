"""Two methods that share no solving code must agree on random portfolios."""

import pytest

from studies import robustness


@pytest.mark.parametrize("seed", range(16))
def test_sddp_meets_the_exact_optimum(seed):
    model = robustness.random_model(seed, max_nodes=20, custom=True)
    finding = robustness.check(model, iterations=200)
    assert finding.faults == []
    assert finding.solver == "CLARABEL"
    assert finding.closed


def test_the_study_reports_a_bound_on_the_wrong_side(monkeypatch, capsys):
    monkeypatch.setattr(robustness.fx.Policy, "lower_bound", 1e30)
    assert robustness.main(["--models", "1", "--first", "12"]) == 1
    assert "seed 12" in capsys.readouterr().out
