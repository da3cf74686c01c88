"""A trained policy: its bounds, and the decisions that it takes."""

import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from flexcvx import checks
from flexcvx.deciding import simulation
from flexcvx.deciding.rule import FutureCosts
from flexcvx.deciding.tree import Walk
from flexcvx.errors import InputError
from flexcvx.files import PathLike
from flexcvx.model import cyclic_policy, learning, observations, policy_file
from flexcvx.model.advice import METHOD_NAMES, RELAXATION, advice
from flexcvx.model.bids import bids_dataset
from flexcvx.model.compiled import CompiledPortfolio, compiled
from flexcvx.model.controller import Controller
from flexcvx.model.display import as_html, as_text
from flexcvx.model.methods import Learnt
from flexcvx.model.portfolio import Risk
from flexcvx.model.warm_start import WarmStart
from flexcvx.parallel import Workers, one_thread
from flexcvx.results import tree_dataset
from flexcvx.results.cautions import notes_on
from flexcvx.risk import RiskMeasure
from flexcvx.training.deadline import Deadline
from flexcvx.training.options import Options
from flexcvx.training.record import Progress, stated
from flexcvx.units.learnt_value import LearntValue

Model = TypeVar("Model", bound=CompiledPortfolio)

MAX_RESULT_BYTES = 8e9


class Policy(Controller, Generic[Model]):
    """The cost of every stage's future, which turns a state and an observation into a decision.

    Get one from `Model.train` or `Policy.load`.
    """

    def __init__(self, model: Model, learnt: Learnt) -> None:
        self._model, self._compiled, self._learnt = model, compiled(model), learnt

    @property
    def model(self) -> Model:
        """The model that it was trained for."""
        return self._model

    @property
    def risk(self) -> RiskMeasure | tuple[RiskMeasure, ...]:
        """The measure that it was trained under, or one for each stage."""
        risks = tuple(self._compiled.problem.prelude.dropped(self._learnt.futures.risks))
        return risks[0] if all(risk == risks[0] for risk in risks) else risks

    @property
    def method(self) -> str:
        """How it was trained: "sddp" or "prices"."""
        return self._learnt.method

    @property
    def status(self) -> str:
        """Why training stopped."""
        return self._learnt.record.status

    @property
    def relaxation(self) -> str | None:
        """Which relaxation of the integers its proven bound comes from. None without integers."""
        return RELAXATION if self._compiled.problem.is_mixed else None

    @property
    def _bounds(self) -> Progress:
        return stated(self._learnt.record.latest, self._compiled.sense)

    @property
    def lower_bound(self) -> float | Any:
        """No policy costs less. If the model maximises: the optimum is at least this, or None."""
        return self._bounds.lower_bound

    @property
    def upper_bound(self) -> float | None:
        """The optimum is at most this, in the sense that `upper_bound_kind` names."""
        return self._bounds.upper_bound

    @property
    def lower_bound_kind(self) -> str:
        """It is "deterministic", unless the model maximises and the two kinds change places."""
        return self._bounds.lower_bound_kind

    @property
    def upper_bound_kind(self) -> str:
        """One of "exact", "deterministic", "statistical" and "none"."""
        return self._bounds.upper_bound_kind

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size."""
        return self._learnt.record.latest.gap

    @property
    def confidence_interval(self) -> tuple[float, float] | None:
        """The 95% interval for the expected cost, or profit, behind a statistical bound."""
        interval = self._learnt.record.interval
        return interval and self._compiled.sense.between(*interval)

    @property
    def iterations(self) -> int:
        """How many iterations it has been trained for."""
        return self._learnt.record.latest.iteration

    @property
    def warm_start(self) -> WarmStart | None:
        """What a warm start `reused`, and its `seconds`, `cold_seconds` and `seconds_saved`."""
        return self._learnt.warm_start

    @property
    def history(self) -> xr.Dataset:
        """The seconds spent and both bounds, after each iteration."""
        latest = {progress.iteration: progress for progress in self._learnt.record.history}
        table = np.array([progress[1:4] for progress in latest.values()], dtype=float)
        names = ("seconds", "lower_bound", "upper_bound")
        in_costs = xr.Dataset(
            {name: ("iteration", column) for name, column in zip(names, table.T, strict=True)},
            {"iteration": list(latest)},
            {"upper_bound_kind": self._learnt.record.latest.upper_bound_kind},
        )
        return self._compiled.sense.stated(in_costs)

    def train(
        self,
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
    ) -> Self:
        """Train further, in place. The options are those of `Model.train`."""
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
        learning.train(self._compiled, self._learnt, options, Deadline(options.time_limit))
        return self

    def simulate(
        self,
        paths: int | Mapping[str, Any] | xr.Dataset = 1000,
        *,
        seed: int = 0,
        keep: str | Iterable[str] | None = None,
        workers: Workers = None,
        initial: Mapping[str, Any] | None = None,
        stages: int | None = None,
    ) -> xr.Dataset:
        """Follow the policy along a number of sampled paths, or along your own.

        Args:
            paths: How many to sample, or each random quantity's values by name, with a row per path
                and a column per stage.
            seed: Sets the sampled paths.
            keep: The variables to record, with `*` as a wildcard. By default, all.
            workers: A number of processes, or a Dask client.
            initial: Values to start from in place of the model's, by state name. A state outside
                its limits returns to them as fast as it can, with a warning.
            stages: How long a cyclic model runs. By default, as long as your paths, or one cycle.
        """
        own, futures = cyclic_policy.lasting(self._compiled, self._learnt.futures, stages, paths)
        layout, stages = own.layout(keep), own.horizon.stages
        observed = None
        coords: dict[str, Any] = {}
        if isinstance(paths, numbers.Number):
            count = checks.count("paths", paths)
        else:
            observed, coords = observations.observed_paths(paths, own.horizon)
            count = len(observed)
        width = sum(1 if labels is None else len(labels) for labels in layout.labels.values())
        if (size := 8.0 * count * stages * (width + 2)) > MAX_RESULT_BYTES:
            raise InputError(
                f"paths: the results of {count:,} paths would take {size / 1e9:,.0f} GB; take "
                "fewer at a time, or record fewer variables with keep"
            )
        if observed is None:
            rng = np.random.default_rng(checks.count("seed", seed, low=0))
            followed = simulation.sample(futures.problem, rng.random((count, stages)))
        else:
            followed = simulation.locate(futures.problem, observed), observed
        start = None
        if initial is not None:
            start = observations.first_state(self._compiled.problem, "initial", initial)
        with one_thread():
            arrays, notes = simulation.simulate(
                futures, layout, followed, workers, sampled=observed is None, start=start
            )
        attrs = {"method": "simulation", "risk": self._compiled.describe(self.risk)}
        return layout.dataset(arrays, np.full(count, 1 / count), notes, attrs).assign_coords(coords)

    def evaluate(
        self, *, keep: str | Iterable[str] | None = None, max_nodes: int | None = None
    ) -> xr.Dataset:
        """Follow the policy along every path of a small tree, with results like `Model.solve`'s.

        The attribute `objective` is the policy's exact nested value.

        Args:
            keep: The variables to record, with `*` as a wildcard. By default, all.
            max_nodes: Raises the limit on the tree's size.
        """
        own, futures = self._compiled, self._learnt.futures
        own.check_size(max_nodes)
        own.layout(keep)  # refuses a wrong name before the long work
        with one_thread():
            solution = Walk(futures.rule()).solution()
        attrs = {"method": "evaluation", "risk": own.describe(self.risk)}
        return tree_dataset(
            own.problem, own.horizon, futures.risks, solution, attrs, keep, notes_on
        )

    def bids(
        self,
        stage: int,
        state: Mapping[str, Any] | None = None,
        observed: Mapping[str, Any] | None = None,
        *,
        prices: ArrayLike,
    ) -> xr.Dataset:
        """The power that each member with a state would inject in `stage` at each of `prices`.

        The policy must be trained by prices.

        Args:
            stage: As for `decide`.
            state: As for `decide`.
            observed: As for `decide`.
            prices: The prices to bid at, per unit of energy.
        """
        futures, (place, vector, context) = self._learnt.futures, self._entering(stage, state)
        problem, offered = futures.problem, np.atleast_1d(checks.floats("prices", prices))
        if offered.ndim > 1 or not offered.size:
            raise InputError("prices: give a list of prices, per unit of energy")
        values = observations.observed_values(observed, self._compiled.horizon)
        outcome = int(problem.graph.nearest(place, values[None], context)[0])
        hours = self._compiled.horizon.lengths[problem.prelude.stage(place)]
        per_dual = problem.prices_for_user(place, np.ones(1)) / hours
        state_vector = problem.state_for_solver(place, vector)
        with one_thread():
            found = futures.bids(place, state_vector, outcome, values, offered[:, None] / per_dual)
        if found is None or not per_dual.size:
            raise InputError("bids: need a model with a balance, trained with method='prices'")
        return bids_dataset(problem.original, place, offered, *found)

    def value(self, stage: int, state: Mapping[str, Any] | None = None) -> float:
        """A lower bound on the cost from `stage` on, before its outcome is seen.

        It is tight where training has been, and infinite at a known dead end. If the model
        maximises, it is an upper bound on the profit.

        Args:
            stage: As for `decide`.
            state: As for `decide`.
        """
        place, vector, context = self._entering(stage, state)
        if context is None:
            raise InputError(
                f"state: the future depends on the outcome of stage {stage - 1}; give its "
                f"position in the chain or tree as {observations.OUTCOME!r}"
            )
        futures = self._learnt.futures
        vector = futures.problem.state_for_solver(place, vector)
        cost = futures.value(place, vector, context) * futures.problem.cost_unit
        return self._compiled.sense.amount(cost)

    def terminal_value(self, *, relative: bool = False) -> LearntValue:
        """What a cyclic model's states are worth at the end of a cycle, as a model's `terminal`.

        It is the cost of all later cycles. If `relative`, that of the initial state is taken off,
        which changes no decision and keeps a relative gap meaningful.
        """
        return cyclic_policy.learnt_value(self._learnt.futures, relative)

    def save(self, path: PathLike) -> None:
        """Write the policy. An earlier file at `path` stays whole until the new one is."""
        policy_file.write(path, self._compiled, self._learnt)

    @classmethod
    def load(cls, path: PathLike, model: Model, *, risk: Risk | None = None) -> Self:
        """Read a policy that `save` wrote.

        Args:
            path: Its file.
            model: The model that it was trained on. For another, use it as a `warm_start`.
            risk: The measure that it was trained under, if that is your own.
        """
        if not isinstance(path, str | os.PathLike) or not isinstance(model, CompiledPortfolio):
            raise InputError("Policy.load: give the file's path, and then the Model")
        return cls(model, policy_file.read(path, compiled(model), risk))

    @property
    def _decider(self) -> FutureCosts:
        return self._learnt.futures

    def _facts(self) -> dict[str, str]:
        sense, (*_, lower, upper, kind) = self._compiled.sense, self._learnt.record.latest
        reached = "none" if upper is None else f"{sense.amount(upper):.7g} ({kind})"
        facts = {
            "method": METHOD_NAMES[self.method],
            "risk": self._compiled.describe(self.risk),
            "status": f"{self.status} after {self.iterations} iterations",
            f"{sense.proven} bound": f"{sense.amount(lower):.7g}",
            f"{sense.reached} bound": reached,
            "gap": "unknown" if self.gap is None else f"{self.gap:.3%}",
        }
        if self.relaxation:
            facts["relaxation"] = self.relaxation
        if self.warm_start:
            facts["warm start"] = str(self.warm_start)
        return facts | ({"note": note} if (note := advice(self._compiled, self._learnt)) else {})

    def __repr__(self) -> str:
        return as_text("Policy", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Policy", self._facts())


def as_stored(policy: Policy | PathLike) -> policy_file.Stored:
    """A warm start, from a policy or from its file."""
    if isinstance(policy, Policy):
        return policy_file.stored(compiled(policy.model), policy._learnt)
    if not isinstance(policy, str | os.PathLike):
        raise InputError(f"warm_start: expected a Policy or its file, but got {policy!r:.60}")
    return policy_file.unpacked(policy)


def future_costs(policy: Policy) -> FutureCosts:
    """What the rest of the package needs of a policy. It is no part of the public interface."""
    return policy._learnt.futures
