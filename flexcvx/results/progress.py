"""How far the exact method has come."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Takes the solver's name, and the number of nodes that are settled at each place.
Report = Callable[[str, Sequence[int]], None]


@dataclass(frozen=True)
class SolveProgress:
    """What `Model.solve` gives its `progress` function, before and after each pass over the tree.

    Attributes:
        solver: The name of the solver that is at work.
        settled: How many nodes have decisions that are optimal, given their state. The count can
            fall, since a better decision changes the states after it.
        nodes: How many nodes the tree has.
        seconds: The time since solving began.
    """

    solver: str
    settled: int
    nodes: int
    seconds: float
