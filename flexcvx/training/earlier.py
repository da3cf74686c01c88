"""What a policy for a similar model can hand over to a new training."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints


@dataclass(frozen=True)
class Earlier:
    """A stored policy, in the user's units, laid over the places and states of the new model.

    Only `unchanged` bears on whether a bound is valid. The rest says where to look.
    """

    header: dict[str, Any]
    table: Callable[[str, int, int], Floats]  # an array by its name, rows and columns
    places: Ints  # the old place most like each new one, or -1
    states: Ints  # the old declared state most like each new one, or -1
    state_count: int  # of the old declared states
    unchanged: int  # so many of the last places are as they were, with their measures
    only_start_differs: bool

    def entries(self, width: int, old_width: int) -> Ints:
        """Like `states`, for a state vector that goes on with decisions taken in advance."""
        planned = np.arange(self.state_count, old_width)
        count = width - len(self.states)
        return np.append(self.states, planned if len(planned) == count else np.full(count, -1))


class Reuse(NamedTuple):
    """What a method took over."""

    words: str
    iterations: int  # that the method may count as done, when it chooses how to look
