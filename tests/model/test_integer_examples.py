"""Problems with integers from SDDP.jl's examples and tutorials, with their published values."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore:the gap is wide")
BINARY = {"lower": 0, "upper": 1, "integer": True}


def alone(unit, stages, uncertainty=None, **more):
    return fx.Model({"u": unit}, stages=stages, uncertainty=uncertainty, **more)


def assert_both_methods_reach(model, optimum):
    assert model.solve().objective == approx(optimum, 1e-6)
    policy = model.train(gap=1e-6)
    assert policy.status == "converged"
    assert (policy.lower_bound, policy.upper_bound) == approx((optimum, optimum), 1e-6)
    return policy


def test_air_conditioning():
    """After Birge and Louveaux: three months of production, with overtime and a warehouse."""

    def factory(stage):
        stock = stage.state("stock", initial=0, lower=0, upper=100, integer=True)
        regular = stage.control("regular", lower=0, upper=200, integer=True)
        overtime = stage.control("overtime", lower=0, integer=True)
        stage.require(stock.end == stock.start + regular + overtime - stage.at(fx.Random("sales")))
        stage.cost(100 * regular + 300 * overtime + 50 * stock.end)

    model = alone(factory, 3, fx.Independent(sales=[[100], [100, 300], [100, 300]]))
    first = assert_both_methods_reach(model, 62_500).decide(0, None, {"sales": 100}).dispatch
    assert (first["u.regular"], first["u.stock"]) == (200, 100)


def test_all_blacks():
    """Two seats. An offer is for one or both, and is taken whole or not at all."""

    def box_office(stage):
        free = stage.state("free", initial=[1, 1], **BINARY)
        sold = np.array([[1, 1], [1, 0], [0, 1]])[stage.index] * stage.control("accept", **BINARY)
        stage.require(free.end == free.start - sold)
        stage.cost(-stage.at([3, 3, 6]) * cp.sum(sold))

    assert_both_methods_reach(alone(box_office, 3), -9)


def test_stochastic_all_blacks():
    """The offers are random, and each seat can be sold alone."""

    def box_office(stage):
        free = stage.state("free", initial=[1, 1], **BINARY)
        sold = stage.control("sold", size=2, **BINARY)
        wanted = cp.hstack([stage.at(fx.Random(seat)) for seat in ("left", "right")])
        stage.require(free.end == free.start - sold, sold <= wanted)
        stage.cost(-stage.at([3, 3, 6]) * cp.sum(sold))

    offers = fx.Independent(
        left=[[1, 0, 1], [1, 0, 0], [0, 1, 1]], right=[[1, 0, 1], [0, 0, 0], [1, 0, 1]]
    )
    assert_both_methods_reach(alone(box_office, 3, offers), -8)


@pytest.mark.parametrize(
    ("stays", "requests", "revenue"), [([[1]], 5, 7.25), ([[1, 0], [0, 1], [1, 1]], 3, 6.13)]
)
def test_booking_management(stays, requests, revenue):
    """A hotel with two rooms. Each request is for one of them, on some days in a row."""
    wishes = np.kron(np.eye(2), stays)
    nights = [f"night{number}" for number in range(wishes.shape[1])]

    def hotel(stage):
        vacant = stage.state("vacant", initial=np.ones(len(nights)), **BINARY)
        wanted = cp.hstack([stage.at(fx.Random(night)) for night in nights])
        booked = wanted * stage.control("accept", **BINARY)
        stage.require(vacant.end == vacant.start - booked)
        stage.cost(-(np.repeat([1, 2], len(stays[0])) + stage.index) @ booked)

    model = alone(hotel, requests, fx.Independent(**dict(zip(nights, wishes.T, strict=True))))
    policy = model.train()
    assert (policy.lower_bound, policy.upper_bound) == approx((-revenue, -revenue), abs=0.02)


def test_generation_expansion():
    """Up to five plants are built for good over five years, and unmet demand is very dear."""
    twice = [[5], [4, 3, 1, 3, 0, 9, 8, 17], [0, 9, 4, 2, 19, 19, 13, 7]]
    twice += [[25, 11, 4, 14, 4, 6, 15, 12], [6, 7, 5, 3, 8, 4, 17, 13]]

    def utility(stage):
        built = stage.state("built", initial=0, lower=0, upper=5, integer=True)
        output = stage.control("output", lower=0, upper=built.end)
        stage.require(built.end >= built.start)
        stage.cost(stage.at(0.99 ** np.arange(5)) * (1e4 * (built.end - built.start) + 4 * output))
        stage.cost(5e5 * cp.pos(stage.at(fx.Random("twice")) / 2 - output))

    policy = alone(utility, 5, fx.Independent(twice=twice)).train(gap=1e-6)
    assert policy.status == "converged"
    assert (policy.lower_bound, policy.upper_bound) == approx((2.07886e6, 2.07886e6), abs=1e3)


def test_sldp_example_one():
    """Ahmed, Cabral and da Costa: steer a noisy point to 0, by steps of exactly 1 either way."""
    half = [0.3089653673606697, 0.2718277412744214, 0.09611178608243474]
    half += [0.24645863921577763, 0.5204224537256875]

    def walker(stage):
        x, forward = stage.state("x", initial=2), stage.control("forward", **BINARY)
        stage.require(x.end == x.start + 2 * forward - 1 + stage.at(fx.Random("noise")))
        stage.cost(cp.abs(x.end))

    noise = fx.Independent(noise=np.r_[half, np.negative(half)])
    policy = alone(walker, 8, noise, discount=0.9).train(iterations=2)
    # That is the relaxation's value. Half steps would hold the point still, so a wide gap stays.
    assert policy.lower_bound == approx(1.1675, abs=2e-3) and policy.gap > 0.5


@pytest.mark.parametrize(("levels", "optimum"), [(2, -57.0), (3, -59.33), (6, -61.22)])
def test_sldp_example_two(levels, optimum):
    """Carøe and Schultz: reserve two resources, and fill a knapsack with what is left."""

    def planner(stage):
        kept = stage.control("kept", size=2, lower=0, upper=5, integer=True, timing="once")
        packed = stage.control("packed", size=4, **BINARY)
        room = cp.hstack([stage.at(fx.Random(name)) for name in "ab"])
        stage.require(np.array([[2, 3, 4, 5], [6, 1, 3, 2]]) @ packed <= room - kept)
        stage.cost(-np.array([1.5, 4]) @ kept - np.array([16, 19, 23, 28]) @ packed)

    a, b = zip(*product(np.linspace(5, 15, levels), repeat=2), strict=True)
    model = alone(planner, 1, fx.Independent(a=a, b=b))
    if levels < 6:
        assert model.solve().objective == approx(optimum, abs=0.005)
    policy = model.train(iterations=3)
    assert policy.lower_bound <= optimum + 0.005 and optimum - 0.005 <= policy.upper_bound


def test_vehicle_location():
    """Three ambulances wait at six places along a road, and return to the hospital at its start."""
    places = np.arange(0, 101, 20)

    def service(stage):
        waiting = stage.state("waiting", initial=[3, 0, 0, 0, 0, 0], lower=0, upper=3)
        sent = stage.control("sent", size=6, **BINARY)
        moved = stage.control("moved", size=(6, 6), lower=0, upper=3, integer=True)
        call, leaving = stage.at(fx.Random("call")), sent + cp.sum(moved, axis=1)
        arriving = cp.sum(moved, axis=0) + np.eye(6)[0]
        stage.require(cp.sum(sent) == 1, leaving <= waiting.start)
        stage.require(waiting.end == waiting.start - leaving + arriving)
        stage.cost(2 * (call + cp.abs(call - places)) @ sent)
        stage.cost(cp.multiply(np.abs(places[:, None] - places), moved))

    model = alone(service, 10, fx.Independent(call=np.arange(0, 101, 10)))
    # SDDP.jl asks for at least 1000. Never moving costs 2000.
    assert 1000 <= model.train(iterations=1, upper_bound="none").lower_bound <= 2000


def rounded_up(stage):
    x, y = stage.state("x", initial=1, **BINARY), stage.control("y", **BINARY)
    stage.require(x.end == x.start, y >= stage.at([0, 1]) * (x.start - 0.5))
    stage.cost(y if stage.index else x.end)


def away_from_zero(stage):
    x, y = stage.state("x", initial=0.1), stage.control("y", integer=True)
    stage.require(x.end == x.start, y >= cp.abs(x.start) + 0.1)
    stage.cost(y if stage.index else x.end)


def tent(first_cost):
    def unit(stage):
        x = stage.state("x", initial=0, lower=-1, upper=0.5)
        side = stage.control("side", **BINARY)
        height = cp.maximum(1 - x.start - 3 * side, x.start + 3 * side - 2)
        stage.cost(height if stage.index else first_cost(x.end))

    return unit


@pytest.mark.parametrize(
    ("unit", "bound", "optimum"),
    [
        (rounded_up, 2, 2),
        (away_from_zero, 1.1, 1.1),
        (tent(cp.abs), 1 / 3, 1),  # the tent's convex envelope is (1 + x) / 3
        (tent(lambda x: -0.1 * x), 0.1, 0.1),
    ],
)
def test_the_tutorial_on_duality_handlers(unit, bound, optimum):
    model = alone(unit, 2)
    policy = model.train(iterations=4)
    assert model.solve().objective == approx(optimum) == policy.upper_bound
    assert 0.9 * bound <= policy.lower_bound <= bound + 1e-7
    assert (policy.status == "converged") == (bound == optimum)


def test_the_maze():
    """From the tutorial on Markov decision processes: five moves to a lasting reward."""
    squares = [square for square in product(range(3), range(4)) if square != (1, 1)]
    is_near = np.abs(np.array(squares)[:, None] - squares).sum(axis=2) <= 1
    costs = [{(2, 3): -1, (2, 0): 1, (1, 3): 1}.get(square, 0) for square in squares]

    def walker(stage):
        here = stage.state("here", initial=np.eye(len(squares))[0], **BINARY)
        stage.require(cp.sum(here.end) == 1, here.end <= (1.0 * is_near) @ here.start)
        stage.cost(np.array(costs) @ here.end)

    policy = alone(walker, 1, cyclic=True, discount=0.9).train(upper_bound="none")
    assert policy.lower_bound == approx(-(0.9**4) / 0.1, 1e-3)
    path = policy.simulate(1, stages=6)["u.here"].values[0]
    assert np.isin(path, (0, 1)).all() and (path @ costs).tolist() == [0, 0, 0, 0, -1, -1]
