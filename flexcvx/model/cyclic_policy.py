"""Using a policy whose horizon repeats: for many cycles, or at the end of another model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, notices
from flexcvx.deciding.rule import FutureCosts, repeated
from flexcvx.errors import InputError
from flexcvx.model.compiled import Compiled
from flexcvx.sddp.futures import JointCuts
from flexcvx.uncertainty import Graph
from flexcvx.units.learnt_value import LearntValue

MAX_STAGES = 1_000_000


def lasting(
    model: Compiled, futures: FutureCosts, stages: int | None, paths: Any
) -> tuple[Compiled, FutureCosts]:
    """The model and its policy over the stages of a simulation."""
    own = model.horizon.stages
    if stages is not None:
        stages = checks.count("stages", stages, high=MAX_STAGES)
    if not model.graph.is_cyclic:
        if stages not in (None, own):
            raise InputError(f"stages: this horizon ends after {own}; only a cyclic one goes on")
        return model, futures
    stages = stages or _stages_in(paths, model) or own
    return model.lasting(stages), repeated(futures, -(-stages // own))


def _stages_in(paths: Any, model: Compiled) -> int | None:
    """How long a user's own paths are, if that is plain."""
    if isinstance(paths, xr.Dataset | xr.DataArray) and "stage" in paths.dims:
        return int(paths.sizes["stage"])
    if isinstance(paths, Mapping | pd.DataFrame):
        paths = next((paths[name] for name in model.horizon.quantities if name in paths), None)
        if isinstance(paths, xr.DataArray) and "stage" in paths.dims:
            return int(paths.sizes["stage"])
    shape = () if paths is None else np.array(paths, object).shape
    return shape[-1] if shape else None


def learnt_value(futures: FutureCosts, relative: bool) -> LearntValue:
    problem = futures.problem
    if not problem.graph.is_cyclic or not isinstance(futures, JointCuts):
        raise InputError("terminal_value: nothing follows this horizon; train a cyclic model")
    last = problem.graph.layers[-1]
    entered, contexts = np.unique(last.context, return_inverse=True)
    ends = [problem.future_for_user(0, futures.pools[-1][context]) for context in entered]
    if any(pool.guards for pool in futures.pools[-1]):
        notices.warn(
            "terminal_value: leaves out the dead ends that only whole numbers cause, so a model "
            "may end where no next cycle can follow; turn the hard requirement into a cost"
        )
    cuts, limits = [], []
    for end in ends:
        rows = -np.column_stack([end.on_state, end.constant])
        cuts.append(rows[~end.forbids] / end.coefficients[~end.forbids, -1:])
        limits.append(rows[end.forbids])
    chances = _chances_at_the_end(problem.graph, problem.cycle_discount)[entered]
    if relative:
        start = np.append(problem.original.initial, 1)
        level = chances @ [(own @ start).max() for own in cuts]
        cuts = [own - level * (np.arange(len(start)) == len(start) - 1) for own in cuts]
    states = {slot.name: slot.labels for slot in problem.original.readouts[0].slots}
    return LearntValue(states, cuts, limits, chances, problem.graph.names, last.values, contexts)


def _chances_at_the_end(graph: Graph, discount: float) -> checks.Floats:
    """Of each context after a cycle, over all cycles by their weight."""
    size = graph.layers[0].transition.shape[0]
    through = np.eye(size)
    for layer in graph.layers:
        through = through @ layer.transition @ np.eye(layer.contexts)[layer.context]
    return np.linalg.solve((np.eye(size) - discount * through).T, through[0]) * (1 - discount)
