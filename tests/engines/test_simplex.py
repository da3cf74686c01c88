"""The simplex kernel alone, on seeded random stages, against HiGHS and Clarabel."""

import dataclasses

import numpy as np
import pytest

from flexcvx.compiler import Affine, Cone, Program, Rows
from flexcvx.compiler.program import Names, Penalties, Tag
from flexcvx.engines import FINE, Future, Hull, Solutions, StageSolver, Status
from flexcvx.engines.simplex import Instances, Simplex

FEATURES, STATES, CONTEXTS = 3, 2, np.arange(6) % 2
KINDS = ["plain", "degenerate", "prices", "coefficients", "open", "penalties", "cones", "hull"]


def random_stage(rng, kind):
    """Small whole numbers if degenerate; columns without bounds if open."""

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if kind == "degenerate" else rng.normal(size=shape)

    def moving(base, share):
        slope = numbers(len(base), FEATURES) * (rng.random((len(base), 1)) < share) / 4
        return Affine.dense(base, slope * np.isfinite(base)[:, None])

    width, equalities, inequalities = rng.integers(10, 40), rng.integers(1, 5), rng.integers(0, 6)
    lower, upper, price = -np.abs(numbers(width)) - 1, np.abs(numbers(width)), numbers(width)
    if kind == "open":
        lower[rng.random(width) < 0.15], upper[rng.random(width) < 0.15] = -np.inf, np.inf
    lower[:STATES], upper[:STATES] = -np.inf, np.inf
    cones = (Cone("soc", 2), Cone("soc", 3), Cone("soc", 6), Cone("exp", 3), Cone("power", 3, 0.3))
    cones = tuple(cone for cone in cones if kind == "cones" and rng.random() < 0.6)
    inside = {"soc": [3, 0, 0, 0, 0, 0], "exp": [0, 1, 3], "power": [2, 2, 0]}
    constant = np.concatenate(
        [2 * numbers(equalities + inequalities), *(inside[c.kind][: c.size] for c in cones)]
    )
    matrix = numbers(len(constant), width) * (rng.random((len(constant), width)) < 0.4)
    if kind == "degenerate" and equalities > 1:
        matrix[1], constant[1] = matrix[0], constant[0]
    powers = np.array([2, 1.5, 3.0])[: 3 * (kind == "penalties")]
    value = width - 1 - np.arange(len(powers))
    matrix[:, value], lower[value], upper[value], price[value] = 0, 0, np.inf, 1
    row, column = np.nonzero(matrix)
    share = 0.0 if kind in ("degenerate", "penalties") else 0.3
    columns, entries = Names.alike(Tag("", None), width), matrix[row, column]
    return Program(
        incoming=STATES,
        outgoing=np.array([rng.choice([1, 2]), 3]),
        cost=moving(price, 0.7 * (kind in ("prices", "open"))),
        offset=moving(numbers(1), 1),
        lower=moving(lower, share),
        upper=moving(upper, share),
        rows=Rows(row, column, moving(entries, kind == "coefficients"), moving(constant, share)),
        equalities=int(equalities),
        inequalities=int(inequalities),
        cones=cones,
        penalties=Penalties(value - 3, value, powers),
        couplings=np.arange(1),
        discount=0.9,
        features=lambda values: values,
        column_names=columns,
        lower_names=columns,
        upper_names=columns,
        row_names=Names.alike(Tag("", None), len(constant)),
    )


def random_future(rng, kind):
    points = (
        rng.integers(-2, 3, (25, 2)) * 1.0 if kind == "degenerate" else rng.normal(size=(25, 2))
    )
    heights = (points**2).sum(axis=1)
    if kind == "hull":
        return Hull(points, heights - 2 + rng.random(25))
    forbidding = Future.of(rng.normal(size=(1, 2)), 0.0, np.ones(1))
    return Future.joined(Future.of(-2 * points, 1.0, heights), forbidding)


def random_batch(seed, kind, count):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    program, futures = random_stage(rng, kind), [random_future(rng, kind) for _ in range(2)]
    states, outcomes = rng.normal(size=(count, STATES)), np.sort(rng.integers(6, size=count))
    states = states.round() if kind == "degenerate" else states
    return program, futures, (states, rng.normal(size=(6, FEATURES))[outcomes], outcomes)


def by_kernel(program, futures, states, features, outcomes):
    order, found = np.arange(len(states)), Solutions.empty(len(states), program)
    instances = Instances(order, order, order, CONTEXTS[outcomes], len(order))
    Simplex(program, futures, lambda count: None, 1).solve(states, features, instances, FINE, found)
    return found


def assert_feasible(program, columns, features):
    rows = program.rows(columns, features)
    assert np.all(np.abs(rows[:, : program.equalities]) < 2e-8)
    assert np.all(rows[:, program.equalities : program.linear_rows] > -2e-8)
    assert np.all(program.lower(features) - 1e-14 <= columns)
    assert np.all(columns <= program.upper(features) + 1e-14)
    first = program.linear_rows
    for kind, size, alpha in program.cones:
        own, first = rows[:, first : first + size].T, first + size
        if kind == "soc":
            assert np.all(np.linalg.norm(own[1:], axis=0) <= own[0] + 1e-7)
        elif kind == "exp":
            scale = np.maximum(own[1], 1e-9)
            assert np.all(own[0] <= scale * np.log((own[2] + 1e-7) / scale) + 1e-7)
        else:
            x, y = own[:2] + 1e-7
            assert np.all(np.abs(own[2]) <= x**alpha * y ** (1 - alpha) + 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_statuses_values_and_duals_are_those_of_the_other_engines(kind):
    ours, theirs = [], []
    for seed in range(16):
        program, futures, batch = random_batch(seed, kind, 18)
        (states, features, outcomes), found = batch, by_kernel(program, futures, *batch)
        other = StageSolver(program, futures, CONTEXTS, batched=False)
        known = other.solve(*batch, FINE)
        ours, theirs = [*ours, *found.status], [*theirs, *known.status]
        answered = (found.status < Status.FAILED) & (known.status != Status.FAILED)
        np.testing.assert_array_equal(found.status[answered], known.status[answered])
        rows = np.flatnonzero(answered & (found.status == Status.OPTIMAL))
        found, known, features = found.take(rows), known.take(rows), features[rows]
        error = 1e-6 if kind in ("penalties", "cones") else 2e-8
        np.testing.assert_allclose(found.value, known.value, rtol=error / 10, atol=error)
        assert_feasible(program, found.columns, features)
        paid = program.stage_cost(found.columns, features) + program.discount * found.future
        np.testing.assert_allclose(paid, found.value, rtol=error / 10, atol=error)

        # Duals need not be unique, but each must give a tangent that stays below the value.
        step, constant = np.random.default_rng(seed).normal(size=3) / 5, program.rows.constant
        shifted = dataclasses.replace(
            constant, base=constant.base + step[2] * (np.arange(len(constant.base)) == 0)
        )
        moved = dataclasses.replace(
            program, rows=dataclasses.replace(program.rows, constant=shifted)
        )
        other = StageSolver(moved, futures, CONTEXTS, batched=False)
        there = other.solve(states[rows] + step[:2], features, outcomes[rows], FINE)
        tangent = found.value + found.slopes @ step[:2] - found.duals[:, 0] * step[2]
        assert np.all((tangent <= there.value + 10 * error)[there.status == Status.OPTIMAL])
    ours, theirs = np.array(ours), np.array(theirs)
    assert (theirs == Status.OPTIMAL).sum() > 100
    assert (ours == Status.INFEASIBLE).any()
    assert (theirs == Status.UNBOUNDED).any() == (kind == "open")
    assert (ours[theirs == Status.OPTIMAL] != Status.OPTIMAL).mean() < 0.01


@pytest.mark.parametrize("kind", ["degenerate", "prices", "penalties", "cones"])
def test_broken_ties_do_not_depend_on_the_other_instances(kind):
    for seed in range(5):
        program, futures, batch = random_batch(seed, kind, 30)
        solver = StageSolver(program, futures, CONTEXTS, break_ties=True)
        found, rows = solver.solve(*batch, 64), np.arange(29, 0, -2)
        again = solver.solve(*(part[rows] for part in batch), 64)
        np.testing.assert_array_equal(again.columns, found.columns[rows])


@pytest.mark.parametrize("kind", ["degenerate", "hull"])
def test_threads_change_no_digit(kind):
    program, futures, batch = random_batch(2, kind, 1000)
    one, three = (
        StageSolver(program, futures, CONTEXTS, strict=True, threads=threads).solve(*batch, 64)
        for threads in (1, 3)
    )
    assert (one.status == Status.OPTIMAL).sum() > 100
    for first, second in zip(one, three, strict=True):
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("kind", ["plain", "prices", "cones"])
@pytest.mark.parametrize("contexts", [CONTEXTS, 0 * CONTEXTS])
def test_values_alone_come_state_by_state_and_are_never_higher(kind, contexts):
    program, futures, (states, features, _) = random_batch(2, kind, 6)
    solver = StageSolver(program, futures[: contexts.max() + 1], contexts)
    state, outcome = np.divmod(np.arange(36), 6)
    full, bare = (
        solver.solve(states[state], features[outcome], outcome, 8),
        solver.values(states, features, 8),
    )
    solved = full.status == Status.OPTIMAL
    assert solved.sum() > 10
    assert np.all((bare.value <= full.value + 1e-8)[solved])
    np.testing.assert_allclose(
        bare.value[solved], full.value[solved], atol=1e-3 if program.cones else 1e-8
    )


def test_arrays_of_another_stage_are_refused():
    program, futures, (states, features, outcomes) = random_batch(0, "plain", 4)
    solver = StageSolver(program, futures, CONTEXTS)
    for wrong in ((states[:, :1], features), (states, features[:, :1]), (states, features[:2])):
        with pytest.raises(ValueError, match="features"):
            solver.solve(*wrong, outcomes, 4)
