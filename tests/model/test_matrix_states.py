"""Matrices that pass from one decision to the next."""

import numpy as np
import pytest

import flexcvx as fx

FIRST = np.arange(6.0).reshape(2, 3)


def stock(stage):
    level = stage.state("level", initial=FIRST, size=(2, 3))
    added = stage.control("added", lower=FIRST[::-1], size=(2, 3), timing="before_outcome")
    stage.require(level.end == level.start + added)
    stage.cost(added)


def test_a_matrix_state_is_handed_on_and_reset_as_a_matrix():
    model = fx.Model({"u": stock}, stages=2)
    policy = model.train()
    state = policy.decide(0).state
    assert state["u.added[1]"] == pytest.approx(FIRST[::-1])
    assert policy.decide(1, state).state["u.level"] == pytest.approx(FIRST + 2 * FIRST[::-1])
    assert model.states["u.level"] == pytest.approx(FIRST)
