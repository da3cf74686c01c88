"""The compiled simplex method, HiGHS and Clarabel against each other, on trained models."""

import numpy as np
import pytest
from portfolios import case

from flexcvx.engines import FINE, StageSolver, Status
from flexcvx.engines.conic import ClarabelStage
from flexcvx.engines.single import Single
from flexcvx.model.policy import future_costs


@pytest.mark.parametrize("name", ["in-sample", "dead-end", "mixed-markov", "quarter-hour-tree"])
def test_the_engines_agree_on_values_and_give_valid_tangents(name, monkeypatch):
    model, rng, stage = case(name), np.random.default_rng(0), 1
    futures = future_costs(model.train("l2:radius=0.2"))
    problem, pools = futures.problem, futures.pools[stage]
    program, layer = problem.programs[stage], problem.graph.layers[stage]
    states = problem.initial + rng.uniform(0, 0.3, (60, program.incoming))
    outcomes = rng.integers(len(layer.values), size=len(states))
    features = problem.features[stage][outcomes]

    highs = StageSolver(program, pools, layer.context, batched=False)
    single = highs.solve(states, features, outcomes, FINE)
    monkeypatch.delattr(Single, "solve")  # the kernel gets no help
    kernel = StageSolver(program, pools, layer.context, strict=True)
    batch = kernel.solve(states, features, outcomes, FINE)
    solved = single.status == Status.OPTIMAL
    assert solved.sum() > 20
    np.testing.assert_array_equal(batch.status, single.status)
    np.testing.assert_allclose(batch.value[solved], single.value[solved], atol=1e-6)
    for row in np.flatnonzero(solved)[:5]:
        engine = ClarabelStage(program, pools[layer.context[outcomes[row]]], 1e-6)
        point = engine.solve(states[row], features[row])
        assert point.value == pytest.approx(single.value[row], abs=2e-6)
        alike = solved & (outcomes == outcomes[row])
        for slope in (
            batch.slopes[row],
            single.slopes[row],
            point.column_duals[: program.incoming],
        ):
            tangent = single.value[row] + (states[alike] - states[row]) @ slope
            assert np.all(tangent <= single.value[alike] + 1e-5)
