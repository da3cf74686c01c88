"""The stage that a unit sees when it is built once for many."""

from enum import Enum, auto

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.declaration import Quantity
from flexcvx.profiles import Horizon
from flexcvx.stage import Recorder, Unit
from flexcvx.uncertainty import Graph


class Signs(Enum):
    """Which profiles tell CVXPY that they keep one sign, as the weight of a convex term must."""

    NONE = auto()
    CERTAIN = auto()
    ALL = auto()  # a random one must then keep it in any outcome that is observed later


class SharedStage(Recorder):
    """Stands for `stages`, which have one length. Asking for `is_last` takes the last one out."""

    def __init__(
        self, field: str, unit: Unit, horizon: Horizon, graph: Graph, signs: Signs, stages: Ints
    ) -> None:
        super().__init__(field, unit, horizon, None)
        self._graph, self._signs = graph, signs
        self.stages, self._hours = stages, float(horizon.lengths[stages[0]])

    @property
    def is_last(self) -> bool:
        self.stages = self.stages[self.stages < self._horizon.stages - 1]
        return False if self.stages.size else super().is_last

    def _values(self, quantity: Quantity, offset: Floats, scale: Floats) -> Floats | None:
        if quantity is None:
            return None if self._signs is Signs.NONE else offset
        if self._signs is not Signs.ALL:
            return None
        outcomes = [layer.values[:, quantity] for layer in self._graph.layers]
        starts, flat = np.cumsum([0, *map(len, outcomes[:-1])]), np.concatenate(outcomes)
        ends = (extreme.reduceat(flat, starts) for extreme in (np.minimum, np.maximum))
        return np.array([offset.T + scale.T * end.T for end in ends])
