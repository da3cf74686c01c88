"""What a process holds, as a table for a terminal or a notebook."""

from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcvx.checks import Floats
from flexcvx.uncertainty.graph import Graph

_ROWS, _COLUMNS = 30, 14


class Summary(NamedTuple):
    title: str
    table: pd.DataFrame

    def text(self) -> str:
        rows = self.table.to_string(float_format=_number, max_rows=_ROWS, max_cols=_COLUMNS)
        return f"{self.title}\n{rows}"

    def html(self) -> str:
        rows = self.table.to_html(float_format=_number, max_rows=_ROWS, max_cols=_COLUMNS, border=0)
        return f"<p>{escape(self.title)}</p>{rows}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"


def by_stage(graph: Graph) -> pd.DataFrame:
    """Each stage's number of outcomes, and each quantity's mean and range."""
    rows = []
    chance: Floats = np.ones(1)
    for layer in graph.layers:
        reached = layer.transition.T @ chance
        figures = reached @ layer.values, layer.values.min(axis=0), layer.values.max(axis=0)
        rows.append([len(reached), *np.ravel(figures, order="F")])
        chance = np.bincount(layer.context, reached)
    columns = [f"{name} {word}" for name in graph.names for word in ("mean", "least", "most")]
    return pd.DataFrame(rows, columns=["outcomes", *columns]).rename_axis(columns="stage")
