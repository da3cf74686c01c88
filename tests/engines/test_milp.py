"""The mixed-integer engines against each other, and stopping a search."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from whole_numbers import island

from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.engines import FINE, Future, StageSolver
from flexcvx.engines.milp import Milp, solve_milp
from flexcvx.model import compiled


@pytest.mark.parametrize("limit", [6, 1e9])
def test_our_branching_agrees_with_highs(limit):
    problem, rng = compiled(island(up_limit=limit, power=limit)).scaled, np.random.default_rng(0)
    program, outcomes = problem.programs[1], np.arange(8) % 2
    states = problem.state_for_solver(1, np.c_[rng.uniform(0, 2, 8), rng.integers(2, size=8)])
    cuts = [Future.of(rng.normal(size=(4, 2)), 1.0, rng.normal(size=4))]
    ours, theirs = (
        StageSolver(program, cuts, np.zeros(2, int), batched=batched).solve(
            states, problem.features[1][outcomes], outcomes, FINE
        )
        for batched in (True, False)
    )
    assert not ours.status.any() and not theirs.status.any()
    assert ours.value == approx(theirs.value, abs=1e-6)


def test_ctrl_c_during_a_search_is_not_lost():
    weights, ones = np.random.default_rng(0).integers(100, size=(4, 30)), np.ones(30)
    rows = sp.csr_array(1.0 * weights), -(weights.sum(axis=1) // 2.0), np.ones(4, bool)
    usual = signal.getsignal(signal.SIGINT)

    def press(solves):
        if not solves:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve_milp(Milp(ones, 0 * ones, ones, *rows, ones > 0, NO_PENALTIES), FINE, press)
    assert signal.getsignal(signal.SIGINT) is usual
