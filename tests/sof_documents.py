"""Small StochOptFormat documents, built by hand."""

import json

import flexcvx as fx


def scalar(terms, constant=0.0):
    """From {"x": 2, "x*y": 3}, in which a coefficient means what it says."""
    affine = [{"variable": k, "coefficient": v} for k, v in terms.items() if "*" not in k]
    pairs = [(*k.split("*"), v) for k, v in terms.items() if "*" in k]
    if not pairs:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": [
            {"variable_1": a, "variable_2": b, "coefficient": v * (2 if a == b else 1)}
            for a, b, v in pairs
        ],
        "constant": constant,
    }


def within(name, kind, **fields):
    function = {"type": "Variable", "name": name} if isinstance(name, str) else scalar(name)
    return {"function": function, "set": {"type": kind, **fields}}


def at_least(terms, lower):
    return within(terms, "GreaterThan", lower=lower)


def at_most(terms, upper):
    return within(terms, "LessThan", upper=upper)


def equal(terms, value):
    return within(terms, "EqualTo", value=value)


def cone(kind, *entries, **fields):
    terms = [
        {"output_index": i, "scalar_term": {"variable": entry, "coefficient": 1}}
        for i, entry in enumerate(entries, 1)
        if isinstance(entry, str)
    ]
    constants = [0 if isinstance(entry, str) else entry for entry in entries]
    function = {"type": "VectorAffineFunction", "terms": terms, "constants": constants}
    return {"function": function, "set": {"type": kind, "dimension": len(entries), **fields}}


def subproblem(names, cost, *constraints, random="", sense="min", constant=0.0, out="out"):
    return {
        "state_variables": {"s": {"in": "in", "out": out}},
        "random_variables": random.split(),
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": n} for n in f"in out {names} {random}".split()],
            "objective": {"sense": sense, "function": scalar(cost, constant)},
            "constraints": list(constraints),
        },
    }


def node(name, successors=None, *realizations):
    listed = [{"probability": p, "support": support} for p, support in realizations]
    return {"subproblem": name, "successors": successors or {}, "realizations": listed}


def document(nodes, subproblems, root=None, initial=0.0):
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"s": initial}, "successors": root or {"a": 1}},
        "nodes": nodes,
        "subproblems": subproblems,
    }


def single(given, *realizations, initial=0.0):
    return document({"a": node("p", None, *realizations)}, {"p": given}, initial=initial)


def stall():
    """Buy at 2 and sell at 5, to a demand of 4 or 9: the best is to buy 9, for 14.5."""
    buy = subproblem("", {"out": -2}, at_least("out", 0), sense="max")
    limits = at_most({"sold": 1, "in": -1}, 0), at_most({"sold": 1, "d": -1}, 0)
    sell = subproblem("sold", {"sold": 5}, *limits, random="d", sense="max")
    nodes = {"a": node("buy", {"b": 1}), "b": node("sell", None, (0.5, {"d": 4}), (0.5, {"d": 9}))}
    return document(nodes, {"buy": buy, "sell": sell})


def reader(folder):
    def read(content, name="case.sof.json", **options):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return fx.read_sof(path, **options)

    return read
