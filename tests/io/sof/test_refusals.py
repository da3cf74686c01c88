"""What StochOptFormat files are refused for."""

import gzip
import math

import pytest
from sof_documents import (
    at_least,
    at_most,
    cone,
    equal,
    reader,
    scalar,
    single,
    stall,
    subproblem,
    within,
)

import flexcvx as fx


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def changed(keys, value):
    """The stall, with the value at some keys replaced, or removed if it is None."""
    parent = file = stall()
    *path, last = (int(key) if key.isdigit() else key for key in keys.split("."))
    for key in path:
        parent = parent[key]
    if value is None:
        del parent[last]
    else:
        parent[last] = value
    return file


SELL = "subproblems.sell.subproblem"
FIRST = f"{SELL}.constraints.0"


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (FIRST, within("in", "Integer"), "Integer applies only to one control or outgoing state"),
        (FIRST, within("sold", "Semiinteger"), "the set Semiinteger is not supported"),
        (FIRST, cone("SOS1", "sold", "in"), r"constraints\[0\].set: the set SOS1"),
        (FIRST, cone("PositiveSemidefiniteConeTriangle", "sold"), "PositiveSemidefinite"),
        (FIRST, at_most({"sold*in": 1}, 1), "terms in in, sold make the problem not convex"),
        (FIRST, at_least({"sold*sold": 1}, 1), "not convex"),
        (FIRST, equal({"sold*sold": 1}, 1), "not convex"),
        (FIRST, at_most({"sold*sold": 1e9, "in*in": 1e-9, "in*sold": 2.1}, 1), "not convex"),
        (FIRST, cone("ExponentialCone", "sold", 1), "entries of a ExponentialCone"),
        (FIRST, cone("PowerCone", "sold", 1, 1, exponent=2), "exponent: is 2"),
        (FIRST, at_most({"sould": 1}, 1), "did you mean 'sold'"),
        (FIRST, at_most("sold", -math.inf), "upper: is -inf"),
        (f"{FIRST}.function.type", "ScalarNonlinearFunction", "function ScalarNonlinearFunction"),
        (f"{FIRST}.function.constant", math.nan, "constant: is nan"),
        (f"{FIRST}.function.constant", "1", "constant: expected a number"),
        (f"{SELL}.objective.function", scalar({"sold*sold": 1}), "objective.function: .* convex"),
        (f"{SELL}.objective.sense", "min", "'sell' minimises but 'buy' maximises"),
        (f"{SELL}.variables.1.name", "in", "'in' is taken"),
        (f"{SELL}.version.major", 0, "MathOptFormat 0.2 is not supported"),
        ("subproblems.sell.state_variables.s", None, "sell.state_variables.s: is missing"),
        ("version.major", 2, "StochOptFormat 2.0 is not supported"),
        ("nodes.b.successors", {"a": 1}, "(a -> b -> a|b -> a -> b) is a cycle without"),
        ("nodes.b.sucessors", {}, "did you mean 'successors'"),
        ("nodes.b.subproblem", "sel", "did you mean 'sell'"),
        ("nodes.b.realizations", None, "give the values of d"),
        ("nodes.b.realizations.0.probability", 0.4, "realizations: the probabilities sum to 0.9"),
        ("nodes.b.realizations.0.support", {}, r"realizations\[0\].support.d: is missing"),
        ("root.successors", {"a": 0.7, "b": 0.7}, "sum to 1.4"),
        ("root.successors", {"z": 1}, "unknown node 'z'"),
        ("root.successors", {}, "no node can be reached"),
        ("root", [], "root: expected an object"),
    ],
)
def test_refusals_name_the_cause(read, keys, value, message):
    with pytest.raises(fx.InputError, match=f"case.sof.json: .*{message}"):
        read(changed(keys, value))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not valid JSON"),
        (b'{"version": \n,}', "line 2, column 1"),
        (b"[1]", "the top level: expected an object"),
        (b'{"a": 1, "a": 2}', "'a' stands twice"),
        (b'{"\xe6": 1}', "UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (gzip.compress(b"{}" * 100)[:-9], "damaged gzip"),
    ],
    ids=range(7),
)
def test_broken_files(read, content, message):
    with pytest.raises(fx.InputError, match=message):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(fx.InputError, match="cannot be read"):
        fx.read_sof(tmp_path / "none.sof.json")


def test_unpacking_stops_at_the_limit(read):
    # The damage at the end is never reached.
    with pytest.raises(fx.InputError, match="limit of 200,000,000 bytes"):
        read(gzip.compress(b" " * 10**6) * 5000 + b"damage", "big.sof.json.gz")
    with pytest.raises(fx.InputError, match="limit of 100 bytes"):
        read(stall(), max_bytes=100)


def test_crossed_bounds_are_infeasible(read):
    with pytest.raises(fx.InfeasibleError):
        read(single(subproblem("x", {"x": 1}, at_least("x", 2), at_most("x", 1)))).model.solve()
