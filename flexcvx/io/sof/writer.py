"""Writing a model as a StochOptFormat file."""

import bz2
import gzip
import json
import os
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcvx import files
from flexcvx.checks import Ints
from flexcvx.errors import InputError
from flexcvx.files import PathLike
from flexcvx.io.sof.export import StageExport
from flexcvx.io.sof.naming import state_names
from flexcvx.model import Model, compiled
from flexcvx.profiles.horizon import describe_steps
from flexcvx.sddp.floors import leaving_box
from flexcvx.uncertainty import Layer


def write_sof(model: Model, path: PathLike) -> None:
    """Write a model as a version 1 StochOptFormat file, packed if `path` ends in .gz or .bz2.

    The file is in the model's units, with the discount folded into its costs. The format has no
    place for a risk measure. A model that maximises is written as one, with its profit.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"model: expected a Model, but got {model!r:.80}; call write_sof(model, path)"
        )
    files.check_writable("path", path)
    content = (_as_text(_document(model), depth=2) + "\n").encode()
    if os.fspath(path).lower().endswith(".gz"):
        content = gzip.compress(content, compresslevel=6, mtime=0)
    elif os.fspath(path).lower().endswith(".bz2"):
        content = bz2.compress(content)
    with files.replacing(path) as draft:
        draft.write_bytes(content)


def _document(model: Model) -> dict[str, Any]:
    problem = compiled(model).problem
    carried = state_names(problem)
    initial = dict.fromkeys((state for names in carried for state in names), 0.0)
    initial |= zip(carried[0], problem.initial.tolist(), strict=True)
    root: dict[str, Any] = {"state_variables": initial}
    nodes, subproblems, weight = {}, {}, float(compiled(model).sense.sign)
    before, box = [(root, 0)], {state: (value, value) for state, value in initial.items()}
    if problem.graph.is_cyclic:
        lower, upper = leaving_box(problem.programs[-1], problem.features[-1])
        ends = (
            np.minimum(lower, problem.initial).tolist(),
            np.maximum(upper, problem.initial).tolist(),
        )
        box |= zip(carried[0], zip(*ends, strict=True), strict=True)
    entrances = []
    for stage, layer in enumerate(problem.graph.layers):
        title = f"stage_{own}" if (own := problem.prelude.stage(stage)) >= 0 else "before_horizon"
        export = StageExport(problem, stage, carried[stage], carried[stage + 1], box, weight)
        subproblems[title], box = export.subproblem, export.box
        weight *= problem.programs[stage].discount
        groups, here = _node_outcomes(layer), []
        chances = layer.transition.sum(axis=0)
        names = [title if len(groups) == 1 else f"{title}_{layer.label[g[0]]}" for g in groups]
        for name, outcomes in zip(names, groups, strict=True):
            node: dict[str, Any] = {"subproblem": title}
            if export.random:
                shares = (chances[outcomes] / chances[outcomes].sum()).tolist()
                values = problem.features[stage][outcomes].tolist()
                node["realizations"] = [
                    {"probability": share, "support": dict(zip(export.random, row, strict=True))}
                    for share, row in zip(shares, values, strict=True)
                ]
            nodes[name] = node
            here.append((node, int(layer.context[outcomes[0]])))
        owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        edges = layer.transition @ sp.csr_array((np.ones(len(owner)), (np.hstack(groups), owner)))
        edges.sort_indices()
        entrances.append((names, edges))
        _link(before, names, edges)
        before = here
    if problem.graph.is_cyclic:
        names, edges = entrances[0]
        _link(before, names, edges * problem.cycle_discount)
    steps = describe_steps(model.step_hours)
    return {
        "version": {"major": 1, "minor": 0},
        "description": f"A flexcvx model with {model.stages} stages of {steps}.",
        "root": root,
        "nodes": nodes,
        "subproblems": subproblems,
    }


def _link(before: list[tuple[dict[str, Any], int]], names: list[str], edges: sp.csr_array) -> None:
    """Give each node the successors of its context."""
    for node, context in before:
        span = slice(*edges.indptr[context : context + 2])
        pairs = zip(edges.indices[span], edges.data[span].tolist(), strict=True)
        node["successors"] = {names[to]: min(chance, 1.0) for to, chance in pairs}


def _node_outcomes(layer: Layer) -> list[Ints]:
    """Outcomes share a node if they have one future, and the same odds whatever came before."""
    columns, groups = sp.csc_array(layer.transition), defaultdict(list)
    for outcome, context in enumerate(layer.context):
        span = slice(*columns.indptr[outcome : outcome + 2])
        shares = np.round(columns.data[span] / columns.data[span].sum(), 14)
        groups[context, columns.indices[span].tobytes(), shares.tobytes()].append(outcome)
    return [np.array(outcomes) for outcomes in groups.values()]


def _as_text(value: Any, depth: int, indent: str = "") -> str:
    """JSON with a line for each node, state and constraint."""
    inner = indent + " "
    if (
        isinstance(value, dict)
        and value
        and (depth > 0 or "variables" in value or "random_variables" in value)
    ):
        lines = [
            f"{inner}{json.dumps(k)}: {_as_text(v, depth - 1, inner)}" for k, v in value.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict) and "set" in value[0]:
        lines = [inner + json.dumps(entry, allow_nan=False) for entry in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
