"""Products of processes, and chains with noise or a last observation."""

import itertools
import warnings

import numpy as np
import pytest
from pytest import approx

import flexcvx as fx
from flexcvx.uncertainty import Product
from flexcvx.uncertainty.processes import graph_of

MATRIX = np.array([[0.7, 0.3], [0.2, 0.8]])
WIND = fx.Independent(wind=[0, 1, 3], probability=[0.2, 0.5, 0.3])
PRICE = fx.Markov(price=[1, 4], initial=[0.6, 0.4], transition=MATRIX)


def site(uncertainty, stages=3):
    units = {
        "gas": fx.Conventional(up_limit=9, down_limit=0, up_cost=fx.Random("price"), down_cost=0),
        "battery": fx.Storage(capacity=2, charge_limit=2, discharge_limit=2),
    }
    balance = fx.Balance(demand=2, wind=fx.Random("wind"), shed_cost=20, spill_cost=0.1)
    return fx.Model(units, stages=stages, balance=balance, uncertainty=uncertainty)


def paths_of(process, stages):
    """Each path's values, with its probability."""
    graph, paths = graph_of(process, stages), [((), 1.0)]
    for layer, level in zip(graph.layers, graph.tree(), strict=True):
        paths = [
            ((*paths[parent][0], tuple(layer.values[outcome])), paths[parent][1] * chance)
            for parent, outcome, chance in zip(*level, strict=True)
        ]
    return dict(paths)


def test_a_paths_chance_is_the_product_of_its_parts():
    tree = fx.Tree(a=[1, 2, 3, 4, 5], parent=[-1, -1, 0, 0, 1], probability=[0.5, 0.5, 0.1, 0.9, 1])
    expected = {}
    for chosen in itertools.product(*(paths_of(part, 2).items() for part in (tree, PRICE, WIND))):
        path = tuple(tuple(values[stage][0] for values, _ in chosen) for stage in range(2))
        expected[path] = np.prod([chance for _, chance in chosen])
    assert paths_of(Product([WIND, Product([tree, PRICE])]), 2) == approx(expected)


def test_a_product_and_a_noisy_chain_cost_what_the_chain_multiplied_out_by_hand_does():
    risk = "wasserstein:radius=0.3"  # which depends on the values as well as on their chances
    by_hand = fx.Markov(
        price=np.repeat([1, 4], 3),
        wind=np.tile([0, 1, 3], 2),
        initial=np.kron([0.6, 0.4], [0.2, 0.5, 0.3]),
        transition=np.kron(MATRIX, np.tile([0.2, 0.5, 0.3], (3, 1))),
    )
    optimum = site(by_hand).solve(risk).objective
    noisy = fx.Markov(price=[1, 4], initial=[0.6, 0.4], transition=MATRIX, noise=WIND)
    assert paths_of(noisy, 3) == approx(paths_of(by_hand, 3))
    policy = site(Product([WIND, PRICE])).train(risk, gap=1e-7)
    assert (policy.lower_bound, policy.upper_bound) == approx((optimum, optimum), rel=1e-6)


def test_each_part_of_a_product_locates_an_observation_by_its_own_rule():
    tree = fx.Tree(wind=[0, 5, 1, 6], parent=[-1, -1, 0, 1], probability=[0.5, 0.5, 1, 1])
    stuck = fx.Markov(price=[1, 4], initial=[0.5, 0.5], transition=np.eye(2))
    graph = graph_of(Product([tree, stuck]), 2)
    first = graph.nearest(0, np.array([[1.0, 0.2]]), np.zeros(1, int))
    second = graph.nearest(1, np.array([[4.0, 6.0]]), graph.layers[0].context[first])
    assert graph.layers[1].values[second].tolist() == [[4, 1]]  # the chain jumps, the tree stays


def test_deciding_stage_by_stage_follows_the_simulation():
    policy = site(Product([WIND, PRICE])).train(gap=1e-6)
    path = {"wind": [2.6, 0.1, 0.4], "price": [1.2, 3.5, 4.4]}
    run, state = policy.simulate(path), None
    for stage in range(3):
        decision = policy.decide(stage, state, {name: path[name][stage] for name in path})
        state = decision.state
        assert decision.dispatch["cost"] == approx(run["cost"].values[0, stage])


def test_noise_adds_to_the_value_of_its_own_state():
    calm = fx.Independent(wind=[-1, 1])
    gusty = fx.Independent(wind=[-3, 0, 4], probability=[0.5, 0, 0.5])
    chain = fx.Markov(wind=[2, 10], initial=[1, 0], transition=MATRIX, noise=[calm, gusty])
    after = {1: 0.35, 3: 0.35, 7: 0.15, 14: 0.15}
    expected = {((a,), (b,)): chance / 2 for a in (1, 3) for b, chance in after.items()}
    assert paths_of(chain, 2) == approx(expected)
    assert [layer.contexts for layer in graph_of(chain, 2).layers] == [1, 2]
    noise = [fx.Independent(wind=[1, 3]), fx.Independent(wind=[7, 14])]
    hidden = fx.Markov(initial=[1, 0], transition=MATRIX, noise=noise)
    assert paths_of(hidden, 2) == approx(expected)


def test_a_quantity_without_noise_tells_the_state():
    noise = [fx.Independent(wind=[0, 1]), fx.Independent(wind=[8, 9])]
    graph = graph_of(
        fx.Markov(regime=[0, 1], initial=[0.5, 0.5], transition=MATRIX, noise=noise), 2
    )
    found = graph.nearest(0, np.array([[0.0, 30.0]]))
    assert graph.layers[0].values[found].tolist() == [[0, 1]]


def test_a_quantity_may_still_be_called_noise():
    assert fx.Markov(noise=[1, 2], initial=[1, 0], transition=MATRIX).names == ("noise",)


@pytest.mark.parametrize(
    ("last", "initial"), [(1, [0.7, 0.3]), (2, [8 / 15, 7 / 15]), (9, [0.2, 0.8])]
)
def test_a_chain_starts_one_step_after_the_last_observation(last, initial):
    chain = fx.Markov(price=[1, 4], transition=MATRIX, last_observed={"price": last})
    assert chain.initial == approx(initial)
    assert PRICE.starting_from(last).initial == approx(initial)
    product = Product([WIND, PRICE]).starting_from({"price": last, "wind": 1})
    assert product.parts[1].initial == approx(initial)
    assert PRICE.initial.tolist() == [0.6, 0.4]


def test_a_chain_with_noise_starts_after_the_state_of_the_nearest_outcome():
    noise = [fx.Independent(wind=[0, 6]), fx.Independent(wind=[8, 9])]
    assert fx.Markov(transition=MATRIX, noise=noise, last_observed=6.5).initial == approx(MATRIX[0])


def test_only_a_part_that_does_nothing_is_warned_of():
    regime = fx.Markov(price=[1, 4], regime=[0, 1], initial=[0.6, 0.4], transition=MATRIX)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        site(Product([WIND, regime]))
    with pytest.warns(fx.FlexcvxWarning, match="sun: no profile uses it"):
        site(Product([WIND, PRICE, fx.Independent(sun=[0, 1])]))


def chain(**given):
    return fx.Markov(**{"price": [1, 4], "initial": [1, 0], "transition": MATRIX} | given)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Product([]), "parts: expected a list"),
        (lambda: Product([WIND, 3]), "parts: expected a list"),
        (lambda: Product([WIND, WIND]), "two have a quantity 'wind'"),
        (
            lambda: site(Product([PRICE, fx.Independent(wind=[[1], [2]])])),
            r"parts\[1\].values.wind: has 2 lists for 3 stages",
        ),
        (
            lambda: site(Product([fx.Independent({n: range(100)}) for n in "abcdefghijkl"])),
            "too many",
        ),
        (lambda: Product([WIND, PRICE]).starting_from({"wind": 1}), "no quantity of a chain"),
        (lambda: Product([WIND, PRICE]).starting_from({"prize": 1}), "did you mean 'price'"),
        (lambda: chain(noise=[WIND] * 3), "has 3 entries, but stage 0 has 2 states"),
        (lambda: chain(noise=[WIND, PRICE]), "give an Independent"),
        (lambda: chain(noise=[WIND, fx.Independent(price=[0])]), r"noise\[1\].values.wind"),
        (lambda: chain(last_observed=1), "give either"),
        (lambda: chain(initial=None), "give either"),
        (lambda: chain(initial=None, last_observed=np.nan), "last_observed.price: found NaN"),
        (lambda: chain(price=[1, 2, 3], initial=None, last_observed=1), "transition"),
    ],
)
def test_a_bad_process_is_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        build()
