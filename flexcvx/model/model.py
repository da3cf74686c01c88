"""The user's entry: a portfolio, and the ways to solve it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from flexcvx import checks, exact
from flexcvx.files import PathLike
from flexcvx.model.compiled import CompiledPortfolio
from flexcvx.model.display import as_html, as_text
from flexcvx.model.learning import train_anew
from flexcvx.model.observations import named_state
from flexcvx.model.policy import Policy, as_stored
from flexcvx.model.portfolio import Risk
from flexcvx.model.solving import solve_exactly
from flexcvx.parallel import Workers
from flexcvx.profiles.horizon import describe_steps
from flexcvx.results import tree_dataset
from flexcvx.results.peaks import with_lowest_peaks
from flexcvx.results.progress import SolveProgress
from flexcvx.training.deadline import Deadline
from flexcvx.training.options import Options
from flexcvx.training.record import Progress


@dataclass(frozen=True, eq=False, repr=False)
class Model(CompiledPortfolio):
    """A portfolio of named units, planned over a number of stages.

    A model is checked and compiled when it is made. `dataclasses.replace` makes a variant.

    Args:
        units: Each unit by its name. A plain function of the `Stage` will do for a unit.
        stages: How many steps the horizon has.
        balance: The demand and the wind, if there is one bus.
        uncertainty: The process behind every `Random` value: an `Independent`, a `Markov`, a `Tree`
            or a `Product`.
        risk: The risk measure, or one for each stage, unless a solver is given another. By default
            the expectation.
        step_hours: The length of a stage in hours, or a list with one for each stage.
        start: When the first stage starts. It aligns time series, and gives results their time
            stamps.
        buses: A `Balance` for each bus by its name, in place of `balance`.
        lines: Each `Line` between the buses by its name.
        discount: How much each stage's cost counts, relative to that of the stage before.
        cyclic: Whether the last stage is followed by the first, for ever. It needs a `discount`
            below 1.
        terminal: What the final states are worth: a `TerminalValue` by names such as
            "battery.energy", their convex cost as a function of the states by those names, or a
            cyclic policy's `terminal_value()`.
        initial: Values for the first states by those names, in place of the units' own.
        currency: What costs are counted in, such as "EUR". It labels reports and figures, and
            converts nothing.
        power_unit: What power is counted in, such as "kW", and so energy in kWh. It too is only a
            label.
        sense: "max" reports profit, which is revenue less cost, and swaps the roles of the bounds.
            It changes no decision: whatever is written as a cost stays one.
    """

    @property
    def tree_size(self) -> float:
        """The number of nodes in the full scenario tree."""
        return self._compiled.graph.tree_size

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """When each stage starts, if the model has a start time."""
        return self._compiled.horizon.times

    @property
    def states(self) -> dict[str, Any]:
        """Every state's value before the first stage, by name."""
        return named_state(self._compiled.problem, 0, self._compiled.problem.initial)

    def solve(
        self,
        risk: Risk | None = None,
        *,
        solver: str | None = None,
        keep: str | Iterable[str] | None = None,
        max_nodes: int | None = None,
        progress: Callable[[SolveProgress], None] | None = None,
    ) -> xr.Dataset:
        """Solve the whole scenario tree exactly. The results have one path for each leaf.

        Args:
            risk: A measure, or one for each stage, in place of the model's.
            solver: Any that CVXPY knows, or "decomposition". By default the tree's shape decides.
                Integers go to HiGHS. Beside cones they need a solver by name, such as "SCIP".
            keep: The names of the variables to record, with `*` as a wildcard. By default all.
            max_nodes: Raises the limit on the tree's size.
            progress: A function that gets a `SolveProgress` before and after each pass over the
                tree.
        """
        checks.optional_function("progress", progress)
        own, risks = self._compiled, self._compiled.risks(risk)
        own.check_size(max_nodes)
        own.layout(keep)  # refuses a wrong name before the long work
        solution = with_lowest_peaks(
            own.problem, solve_exactly(own.scaled, risks, solver, progress)
        )
        attrs = {"method": "exact", "status": "optimal", "risk": own.describe(risk)}
        return tree_dataset(own.problem, own.horizon, risks, solution, attrs, keep)

    def extensive_form(
        self, risk: Risk | None = None, *, max_nodes: int | None = None
    ) -> exact.ExtensiveForm:
        """The whole tree as one `cvxpy.Problem`, with its variables by name.

        `risk` and `max_nodes` are as in `solve`.
        """
        self._compiled.check_size(max_nodes)
        return exact.extensive_form(
            self._compiled.scaled, self._compiled.risks(risk), self._compiled.sense
        )

    def train(
        self,
        risk: Risk | None = None,
        *,
        method: str = "auto",
        gap: float | None = None,
        time_limit: float | None = None,
        iterations: int | None = None,
        seed: int = 0,
        upper_bound: str = "auto",
        workers: Workers = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 30.0,
        progress: Callable[[Progress], None] | None = None,
        warm_start: "Policy[Any] | PathLike | None" = None,
    ) -> "Policy[Model]":
        """Train a policy, until the gap closes, the lower bound stops improving, or a limit is met.

        Ctrl-C, or interrupting a notebook, stops training and returns the policy so far.

        Args:
            risk: A measure, or one for each stage, in place of the model's.
            method: "sddp" (stochastic dual dynamic programming), "prices" (price decomposition, for
                many members that only the balance ties together), or "auto" to choose by the model.
            gap: The relative distance between the bounds at which to stop. Without one it aims for
                0.1%, or 1% on large stages. If proving that would take long, it stops when the
                lower bound no longer improves, and reports the gap to an estimated upper bound.
            time_limit: The most seconds to train for.
            iterations: The most iterations to train for.
            seed: Sets the random paths that training follows.
            upper_bound: "auto", or the kind to use: "exact", "deterministic", "statistical" or
                "none".
            workers: A number of threads, or a Dask client.
            checkpoint: A file that the policy is saved to during training and at the end.
            checkpoint_every: The seconds between those saves.
            progress: A function that gets a `Progress` after each iteration. Without one, a
                notebook shows a line of progress.
            warm_start: A policy for a similar model, or its file. Training reuses what it can, and
                the bounds stay valid whatever has changed. `Policy.warm_start` says what it saved.
        """
        options = Options(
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
        deadline = Deadline(options.time_limit)  # reading a warm start counts too
        saved = None if warm_start is None else as_stored(warm_start)
        return Policy(self, train_anew(self._compiled, method, risk, options, deadline, saved))

    def _facts(self) -> dict[str, str]:
        own, since = self._compiled, "" if self.times is None else f" from {self.times[0]}"
        facts = {
            "stages": f"{self.stages} of {describe_steps(own.horizon.hours)}{since}"
            + ", repeated for ever" * bool(self.cyclic),
            "uncertainty": f"{self.uncertainty or 'none'}, {own.node_count} nodes",
            "risk": own.describe(None),
            "states": str(len(own.problem.initial)),
        }
        if self.sense == "max":
            facts["sense"] = "maximises profit"
        if self.buses:
            facts["grid"] = f"{len(self.buses)} buses, {len(self.lines or ())} lines"
        first = {part.name: part.blocks[0] for part in own.parts}
        for name, unit in self.units.items():
            members = block.declaration.members if (block := first[name]) else None
            fleet = "" if members is None else f", {len(members):,} members"
            facts[f"units.{name}"] = type(unit).__name__ + fleet
        return facts

    def __repr__(self) -> str:
        return as_text("Model", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Model", self._facts())
