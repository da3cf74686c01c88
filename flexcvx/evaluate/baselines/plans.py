"""The rest of the horizon as one program, for a future that is taken to be known."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Names, Penalties, Program, Rows, Stages, Tag
from flexcvx.compiler.transform import feature_count


class Plan:
    """Consecutive stages as one `program`, whose features are theirs side by side.

    The program starts with the first stage's columns and has that stage's outgoing state, so the
    engines solve it as they would that stage. `columns` and `duals` locate each stage's own.
    """

    def __init__(self, stages: Sequence[Program]) -> None:
        first = stages[0]
        self.columns: list[Ints] = []
        entering, width = np.arange(first.incoming), first.incoming
        for stage in stages:
            own = np.arange(width, width + stage.columns - stage.incoming)
            self.columns.append(np.concatenate([entering, own]))
            entering, width = self.columns[-1][stage.outgoing], width + len(own)
        self.weights = np.cumprod([1.0, *(stage.discount for stage in stages[:-1])])
        ends = np.cumsum([len(stage.couplings) for stage in stages])
        self.duals = np.split(np.arange(ends[-1]), ends[:-1])

        starts = np.cumsum([0, *map(feature_count, stages)])
        costs, offsets, lowers, uppers, blocks, penalties = [], [], [], [], [], []
        for at, (stage, place) in enumerate(zip(stages, self.columns, strict=True)):
            margins = starts[at], starts[-1] - starts[at + 1]
            own = np.arange(stage.incoming if at else 0, stage.columns)
            costs.append(stage.cost.padded(*margins).times(self.weights[at]))
            offsets.append(stage.offset.padded(*margins).times(self.weights[at]))
            lowers.append(stage.lower.take(own).padded(*margins))
            uppers.append(stage.upper.take(own).padded(*margins))
            data = (d.padded(*margins) for d in (stage.rows.coefficient, stage.rows.constant))
            blocks.append(Rows(stage.rows.row, place[stage.rows.column], *data))
            argument, value, exponent = stage.penalties
            penalties.append(Penalties(place[argument], place[value], exponent))

        kinds = [
            np.searchsorted([s.equalities, s.linear_rows], np.arange(len(s.rows)), "right")
            for s in stages
        ]
        order = np.argsort(np.concatenate(kinds), kind="stable")
        tops = np.cumsum([0, *(stage.equalities for stage in stages)])
        unnamed = Names.alike(Tag("", None), width)
        self.program = dataclasses.replace(
            first,
            cost=Affine.join(costs).summed(np.concatenate(self.columns), width),
            offset=Affine.join(offsets).summed(np.zeros(len(stages), np.intp), 1),
            lower=Affine.join(lowers),
            upper=Affine.join(uppers),
            rows=Rows.stack(blocks).take(order),
            equalities=int(tops[-1]),
            inequalities=sum(stage.inequalities for stage in stages),
            cones=tuple(cone for stage in stages for cone in stage.cones),
            penalties=Penalties(*map(np.concatenate, zip(*penalties, strict=True))),
            couplings=np.concatenate([tops[at] + s.couplings for at, s in enumerate(stages)]),
            integers=np.concatenate([self.columns[at][s.integers] for at, s in enumerate(stages)]),
            column_names=unnamed,
            lower_names=unnamed,
            upper_names=unnamed,
            row_names=Names.alike(Tag("", None), len(order)),
        )


def expected_futures(problem: Stages) -> list[Floats]:
    """For each stage and outcome, the conditional mean of every later stage's features."""
    layers = problem.graph.layers
    futures = [np.zeros((len(layers[-1].values), 0))]
    for stage in range(len(layers) - 1, 0, -1):
        by_context = layers[stage].transition @ np.hstack([problem.features[stage], futures[-1]])
        futures.append(by_context[layers[stage - 1].context])
    return futures[::-1]
