"""The user's entry: a portfolio, and the ways to solve it."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, exact
from flexcvx.compiler import Part, Problem
from flexcvx.engines import FINE
from flexcvx.errors import InputError
from flexcvx.files import PathLike
from flexcvx.model.composition import compose
from flexcvx.model.display import as_html, as_text
from flexcvx.model.observations import named_state
from flexcvx.model.policy import Policy
from flexcvx.model.portfolio import Portfolio, Risk
from flexcvx.parallel import Workers, one_thread
from flexcvx.profiles import Horizon
from flexcvx.results import Layout, tree_dataset
from flexcvx.risk import Expectation, RiskMeasure, per_stage
from flexcvx.sddp.lower import LowerModel, new_pools
from flexcvx.sddp.progress import Progress, Training
from flexcvx.sddp.tree_bound import solve_tree

MAX_NODES = 100_000
MAX_TREE_VARIABLES = 3_000_000
_FALLBACK_TOLERANCE = 5e-8


@dataclass(frozen=True, eq=False, repr=False)
class Model(Portfolio):
    """A portfolio of named units over `stages` steps of `step_hours`.

    Give one `balance`, or `buses` with a balance each and `lines` between them. `risk` is the
    measure used unless a solver is given another. `start` gives results their time stamps. Each
    stage's cost counts `discount` times that of the one before. `terminal` prices the final
    states, and `initial` overrides first ones; both go by names such as "battery.energy".

    A model is checked and compiled when it is made. `dataclasses.replace` makes a variant.
    """

    _horizon: Horizon = field(init=False)
    _parts: tuple[Part, ...] = field(init=False)
    _problem: Problem = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in zip(("_horizon", "_parts", "_problem"), compose(self), strict=True):
            object.__setattr__(self, name, value)

    @property
    def tree_size(self) -> float:
        """The number of nodes in the full scenario tree."""
        return self._problem.graph.tree_size - self._problem.lead

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """When each stage starts, if the model has a start time."""
        return self._horizon.times

    @property
    def states(self) -> dict[str, Any]:
        """Every state's value before the first stage, by name."""
        return named_state(self._problem, 0, self._problem.initial)

    def solve(
        self,
        risk: Risk | None = None,
        *,
        solver: str | None = None,
        keep: str | Iterable[str] | None = None,
        max_nodes: int | None = None,
    ) -> xr.Dataset:
        """Solve the whole scenario tree exactly. The results have one path for each leaf.

        `solver` is any that CVXPY knows, or "decomposition". `keep` names the variables to record,
        with `*` as a wildcard. `max_nodes` raises the limit on the tree's size.
        """
        problem, risks = self._problem, self._risks(risk)
        self._check_size(max_nodes)
        Layout(problem, self._horizon, keep)  # refuses a wrong name before the long work
        with one_thread():
            solution = None
            if solver != "decomposition":
                with suppress(exact.Unsolved):
                    solution = exact.solve(problem, risks, solver)
            if solution is None:  # decomposition reaches the optimum, or says why there is none
                lower = LowerModel(problem, risks, new_pools(problem), FINE)
                solution = solve_tree(lower, _FALLBACK_TOLERANCE)
        attrs = {"method": "exact", "status": "optimal", "risk": self._describe(risks)}
        return tree_dataset(problem, self._horizon, risks, solution, attrs, keep)

    def extensive_form(
        self, risk: Risk | None = None, *, max_nodes: int | None = None
    ) -> exact.ExtensiveForm:
        """The whole tree as one `cvxpy.Problem`, with its variables by name."""
        self._check_size(max_nodes)
        return exact.extensive_form(self._problem, self._risks(risk))

    def train(
        self,
        risk: Risk | None = None,
        *,
        gap: float | None = None,
        time_limit: float | None = None,
        iterations: int | None = None,
        seed: int = 0,
        upper_bound: str = "auto",
        workers: Workers = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 30.0,
        progress: Callable[[Progress], None] | None = None,
    ) -> Policy:
        """Train a policy by SDDP, until the relative `gap` closes, it stalls, or a limit is met.

        Without a `gap` it aims for 0.1%, or 1% on large stages, but where a proof is dear it stops
        once the lower bound stalls, and reports the gap that a few estimates give.

        `upper_bound` is "auto", or the kind to use: "exact", "deterministic", "statistical" or
        "none". `workers` is a number of local processes or a Dask client. The policy is saved to
        `checkpoint` every so many seconds and at the end. `progress` is called after each
        iteration. Ctrl-C stops training and returns the policy so far.
        """
        return Policy(self, self._risks(risk), Training(new_pools(self._problem))).train(
            gap=gap,
            time_limit=time_limit,
            iterations=iterations,
            seed=seed,
            upper_bound=upper_bound,
            workers=workers,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            progress=progress,
        )

    def _check_size(self, max_nodes: int | None) -> None:
        """Refuse a tree with too many nodes, or by default with too many variables in all."""
        width = max(program.columns for program in self._problem.programs)
        limit = min(MAX_NODES, MAX_TREE_VARIABLES // width)
        if max_nodes is not None:
            limit = checks.count("max_nodes", max_nodes)
        if self.tree_size > limit:
            raise InputError(
                f"max_nodes: the tree has {_count(self.tree_size)} nodes, and the limit for the "
                f"exact method on this model is {limit:,}; train a policy by SDDP, use fewer "
                "stages or outcomes, or raise max_nodes"
            )

    def _describe(self, risks: Sequence[RiskMeasure]) -> str:
        texts = [str(measure) for measure in risks[self._problem.lead :]]
        return texts[0] if len(set(texts)) == 1 else "; ".join(texts)

    def _facts(self) -> dict[str, str]:
        since = "" if self.times is None else f" from {self.times[0]}"
        facts = {
            "stages": f"{self.stages} of {self.step_hours:g} h{since}",
            "uncertainty": f"{self.uncertainty or 'none'}, {_count(self.tree_size)} nodes",
            "risk": self._describe(self._risks(None)),
            "states": str(len(self._problem.initial)),
        }
        if self.buses:
            facts["grid"] = f"{len(self.buses)} buses, {len(self.lines or ())} lines"
        for name, unit in self.units.items():
            members = unit._members(name)
            fleet = "" if members is None else f", {len(members):,} members"
            facts[f"units.{name}"] = type(unit).__name__ + fleet
        return facts

    def __repr__(self) -> str:
        return as_text("Model", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Model", self._facts())

    def _risks(self, risk: Risk | None) -> tuple[RiskMeasure, ...]:
        """A measure for each of the problem's stages."""
        chosen = per_stage(self.risk if risk is None else risk, self.stages)
        return (Expectation(),) * self._problem.lead + chosen


def _count(nodes: float) -> str:
    return f"{nodes:,.0f}" if nodes < 1e12 else f"{nodes:.2g}" if nodes < np.inf else "over 1e290"
