"""Laying out one stage's columns, with decisions taken in advance carried as states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.block import Part
from flexcvx.compiler.features import Datum, Features
from flexcvx.compiler.program import Affine, Names, Tag
from flexcvx.declaration import Declared


class Carried(NamedTuple):
    """Something that passes from one stage to the next."""

    part: Part
    declared: Declared
    stage: int | None  # the stage that a decision taken in advance is for, if only one

    @property
    def name(self) -> str:
        return self.part.prefix + self.declared.name

    @property
    def key(self) -> tuple[str, int | None]:
        return self.name, self.stage


def declared_in(parts: Sequence[Part], stage: int) -> Iterator[tuple[Part, Declared]]:
    for part in parts:
        block = part.blocks[stage]
        for declared in block.declaration.variables.values() if block else ():
            yield part, declared


def carried_into_stages(parts: Sequence[Part], stages: int) -> list[list[Carried]]:
    """What enters each stage, and last what leaves the horizon. Declared states come first."""
    states = [Carried(p, d, None) for p, d in declared_in(parts, 0) if d.role == "state"]
    blocks = {block for part in parts for block in part.blocks if block}
    roles = {d.role for block in blocks for d in block.declaration.variables.values()}
    if roles.isdisjoint(("before_outcome", "before_horizon", "once")):
        return [states] * (stages + 1)
    entering, early = [states], {}
    for stage in reversed(range(stages)):
        own = []
        for part, declared in declared_in(parts, stage):
            if declared.role == "before_outcome":
                own.append(Carried(part, declared, stage))
            elif declared.role in ("before_horizon", "once"):
                item = Carried(part, declared, None if declared.role == "once" else stage)
                early[item.key] = item
        entering.append([*states, *own, *reversed(early.values())])
    return entering[::-1]


def features_in(parts: Sequence[Part], stage: int, quantities: int) -> Features:
    """The features of every stage that has the blocks of this one."""
    data: list[Datum] = []
    if stage >= 0:
        data += [(node, p.field) for p in parts if (b := p.blocks[stage]) for node in b.data]
        for part, declared in declared_in(parts, stage):
            bounds = (declared.lower, declared.upper)
            data += [(bound, part.field) for bound in bounds if isinstance(bound, cp.Expression)]
    return Features(quantities, data)


class Keys:
    """Numbers that identify the same column or row in every stage, so that they scale alike."""

    def __init__(self) -> None:
        self._starts: dict[tuple[object, int], int] = {}
        self.count = 0

    def __call__(self, name: object, size: int) -> Ints:
        if (name, size) not in self._starts:
            self._starts[name, size] = self.count
            self.count += size
        return self._starts[name, size] + np.arange(size)


class Columns:
    """The columns of some stages that are laid out alike, with their bounds as series.

    `entering` and `leaving` are the first's. Stage -1 takes only the decisions that precede the
    horizon.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        stages: Ints,
        entering: list[Carried],
        leaving: list[Carried],
        features: Features,
        keys: Keys,
    ) -> None:
        self.stages, self.features, stage = stages, features, int(stages[0])
        self.count, self._keys = 0, keys
        self._lower: list[Affine] = []
        self._upper: list[Affine] = []
        self._tags: list[tuple[Tag, int]] = []
        self._key: list[Ints] = []
        self._whole: set[int] = set()
        blocks = [(p, b) for p in parts if stage >= 0 and (b := p.blocks[stage])]
        here = list(declared_in(parts, stage)) if stage >= 0 else []
        known = {item.key for item in entering}
        advance = {item.key: _versions(item) for item in leaving if item.key not in known}

        self.entered = {item.key: self._add(item.part, item.declared, []) for item in entering}
        self.incoming = self.count
        self.variables: dict[str, Ints] = {}
        for part, declared in here:
            name = part.prefix + declared.name
            if declared.role in ("state", "after_outcome"):
                self.variables[name] = self._add(part, declared, [(declared, stage)])
            elif declared.role != "link":
                when = None if declared.role == "once" else stage
                self.variables[name] = self.entered[name, when]
        self.of_block = {part.name: self._place(part, stage) for part, _ in blocks}

        outgoing = [np.zeros(0, np.intp)]
        for item in leaving:
            if item.key in advance:
                outgoing.append(self._add(item.part, item.declared, advance[item.key]))
            elif item.declared.role == "state" and stage >= 0:
                outgoing.append(self.variables[item.name])
            else:
                outgoing.append(self.entered[item.key])
        self.outgoing = np.concatenate(outgoing)
        if self.count == self.incoming:  # solvers need something to decide
            self._extend(Tag("", None), "idle", *[self._fixed(np.zeros(1))] * 2)
        self.lower, self.upper = Affine.join(self._lower), Affine.join(self._upper)
        self.key = np.concatenate(self._key)
        self.integers = np.array(sorted(self._whole), np.intp)

    def names(self, wording: str) -> Names:
        worded = [
            Names.alike(tag._replace(text=tag.text and wording.format(tag.text)), size)
            for tag, size in self._tags
        ]
        return Names.join(worded)

    def _place(self, part: Part, stage: int) -> Ints:
        """The stage's column for each of a block's own."""
        block = part.blocks[stage]
        assert block
        place = np.empty(block.width, np.intp)
        for declared in block.declaration.variables.values():
            name = declared.name if declared.role == "link" else part.prefix + declared.name
            place[block.columns[declared.variable.id]] = self.variables[name]
            if declared.start is not None:
                place[block.columns[declared.start.id]] = self.entered[name, None]
        lower = block.added_lower
        bounds = self._fixed(lower), self._fixed(np.full(len(lower), np.inf))
        place[block.width - len(lower) :] = self._extend(Tag(part.field, None), part.name, *bounds)
        return place

    def _add(self, part: Part, declared: Declared, versions: list[tuple[Declared, int]]) -> Ints:
        """New columns within the bounds of every version of a variable."""
        size = declared.variable.size
        sides = []
        for side, tightest, free in (("lower", np.maximum, -np.inf), ("upper", np.minimum, np.inf)):
            found = [self._bound(getattr(version, side), at, size) for version, at in versions]
            if len(found) != 1:
                values = [self._fixed(np.full(size, free)).base, *(bound.base for bound in found)]
                found = [Affine.constant(tightest.reduce(values), self.features.size)]
            sides.append(found[0])
        self._whole.update(self.count + entry for version, _ in versions for entry in version.whole)
        tag = Tag(part.field, declared.name, declared.labels)
        return self._extend(tag, (part.name, declared.name), *sides)

    def _bound(self, bound: cp.Expression | Floats, stage: int, size: int) -> Affine:
        is_expression = isinstance(bound, cp.Expression)
        stages = self.stages + (stage - self.stages[0])
        found = (
            self.features.affine(bound, stages) if is_expression else self._fixed(bound.ravel("F"))
        )
        return found if len(found.base) == size else found.take(np.zeros(size, np.intp))

    def _fixed(self, values: Floats) -> Affine:
        series = np.repeat(values[:, None], len(self.stages), axis=1)
        return Affine.constant(series, self.features.size)

    def _extend(self, tag: Tag, key: object, lower: Affine, upper: Affine) -> Ints:
        size = len(lower.base)
        self._lower.append(lower)
        self._upper.append(upper)
        self._tags.append((tag, size))
        self._key.append(self._keys(key, size))
        self.count += size
        return np.arange(self.count - size, self.count)


def _versions(item: Carried) -> list[tuple[Declared, int]]:
    """The declarations that bound a decision taken in advance, each with its stage."""
    if item.stage is not None:
        return [(item.declared, item.stage)]
    return [
        (declared, stage)
        for stage in range(len(item.part.blocks))
        for _, declared in declared_in([item.part], stage)
        if declared.name == item.declared.name
    ]
