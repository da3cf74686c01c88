"""A plain function of the stage, as a unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from flexcvx.errors import InputError
from flexcvx.stage import Recorder, Stage, Unit


@dataclass(frozen=True, kw_only=True)
class Function(Unit):
    function: Callable[[Stage], Any]

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        returned = self.function(stage)
        for item in returned if isinstance(returned, list | tuple) else [returned]:
            if isinstance(item, cp.Constraint | cp.Expression) and item.args:
                raise InputError(
                    f"{stage.field}: returns `{item!s:.60}`, which would be ignored; pass it to "
                    "stage.require, stage.cost or stage.inject, and return nothing"
                )
