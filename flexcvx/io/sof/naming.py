"""Readable names for what an exported file holds, each used once."""

from collections import Counter

import pandas as pd

from flexcvx.compiler import Problem
from flexcvx.compiler.program import Names


class Namer:
    """Hands out names, numbering those that are asked for again."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._asked: Counter[str] = Counter()

    def __call__(self, wanted: str) -> str:
        name = wanted
        while name in self._taken:
            self._asked[wanted] += 1
            name = f"{wanted}#{self._asked[wanted] + 1}"
        self._taken.add(name)
        return name


def _each(name: str, labels: pd.Index | None) -> list[str]:
    if isinstance(labels, pd.MultiIndex):
        return [f"{name}[{row},{column}]" for row, column in labels]
    return [name] if labels is None else [f"{name}[{label}]" for label in labels]


def state_names(problem: Problem) -> list[list[str]]:
    """The names of what enters each stage, and last of what leaves the horizon."""
    namer, known = Namer(), {}
    for readout in problem.readouts:
        for slot in readout.slots:
            if slot.name not in known:
                known[slot.name] = [namer(name) for name in _each(slot.name, slot.labels)]
    readouts = (*problem.readouts, problem.readouts[0])
    return [[name for slot in readout.slots for name in known[slot.name]] for readout in readouts]


def column_names(
    problem: Problem, stage: int, entering: list[str], leaving: list[str]
) -> list[str]:
    """What results call each column. States end in `_in` and `_out`."""
    program = problem.programs[stage]
    known: dict[int, str] = {}
    for name, columns in problem.readouts[stage].variables.items():
        known.update(zip(columns.tolist(), _each(name, problem.labels[name]), strict=True))
    known.update(zip(program.outgoing.tolist(), (f"{s}_out" for s in leaving), strict=True))
    known.update(enumerate(f"{state}_in" for state in entering))
    return [
        known.get(column) or entry_name(program.column_names, column, "auxiliary")
        for column in range(program.columns)
    ]


def entry_name(names: Names, entry: int, otherwise: str) -> str:
    """A row or a column by its unit, and by its own name if it was given one."""
    owner, text, _ = names.describe(entry)
    if text is None or text.startswith("`"):  # a formula, which would make a poor name
        text = otherwise
    owner = owner.removeprefix("units.")
    return text if owner in ("", text) else f"{owner}.{text}"
