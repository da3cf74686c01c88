"""A trained policy: its bounds, and the decisions that it takes."""

import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.files import PathLike, check_writable
from flexcvx.model import observations, policy_file
from flexcvx.model.display import as_html, as_text
from flexcvx.parallel import Workers, one_thread
from flexcvx.results import Decisions, Layout, tree_dataset
from flexcvx.risk import RiskMeasure
from flexcvx.sddp import live, simulation
from flexcvx.sddp.bounds import BOUND_KINDS
from flexcvx.sddp.progress import Progress, Training
from flexcvx.sddp.training import Trainer
from flexcvx.sddp.tree_bound import walk_tree
from flexcvx.sddp.watch import Watch

if TYPE_CHECKING:
    from flexcvx.model.model import Model, Risk

MAX_RESULT_BYTES = 8e9


@dataclass(frozen=True)
class Decision:
    """What to do in one stage. `dispatch` has the same names as a simulation's results."""

    dispatch: dict[str, Any]
    price: Any  # a number, one for each bus, or None without a balance
    state: dict[str, Any]  # to pass to the next stage's `decide`


class Policy:
    """Cuts on every stage's future, which turn a state and an observation into a decision.

    Get one from `Model.train` or `Policy.load`.
    """

    def __init__(self, model: "Model", risks: tuple[RiskMeasure, ...], training: Training) -> None:
        self._model, self._risks, self._training = model, risks, training
        self._problem = model._problem

    @property
    def model(self) -> "Model":
        return self._model

    @property
    def risk(self) -> RiskMeasure | tuple[RiskMeasure, ...]:
        """The measure that it was trained under, or one for each stage."""
        risks = self._risks[self._problem.lead :]
        return risks[0] if all(risk == risks[0] for risk in risks) else risks

    @property
    def status(self) -> str:
        """Why training stopped."""
        return self._training.status

    @property
    def lower_bound(self) -> float:
        """No policy does better than this."""
        return self._training.history[-1].lower_bound

    @property
    def upper_bound(self) -> float | None:
        """The optimum is at most this, in the sense that `upper_bound_kind` names."""
        return self._training.history[-1].upper_bound

    @property
    def upper_bound_kind(self) -> str:
        """One of "exact", "deterministic", "statistical" and "none"."""
        return self._training.history[-1].upper_bound_kind

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size."""
        return self._training.history[-1].gap

    @property
    def confidence_interval(self) -> tuple[float, float] | None:
        """The 95% interval for the expected cost behind a statistical upper bound."""
        return self._training.interval

    @property
    def iterations(self) -> int:
        return self._training.history[-1].iteration

    @property
    def history(self) -> xr.Dataset:
        """The seconds spent and both bounds, after each iteration."""
        latest = {progress.iteration: progress for progress in self._training.history}
        table = np.array([progress[1:4] for progress in latest.values()], dtype=float)
        names = ("seconds", "lower_bound", "upper_bound")
        return xr.Dataset(
            {name: ("iteration", column) for name, column in zip(names, table.T, strict=True)},
            {"iteration": list(latest)},
            {"upper_bound_kind": self.upper_bound_kind},
        )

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
    ) -> "Policy":
        """Train further, in place. The options are those of `Model.train`."""
        if gap is not None:
            gap = checks.number("gap", gap, low=0)
        seed = checks.count("seed", seed, low=0)
        every = checks.number("checkpoint_every", checkpoint_every, low=0)
        if time_limit is not None:
            time_limit = checks.positive("time_limit", time_limit)
        if iterations is not None:
            iterations = checks.count("iterations", iterations)
        if upper_bound not in BOUND_KINDS:
            raise checks.unknown("upper_bound", "kind", upper_bound, BOUND_KINDS)
        if progress is not None and not callable(progress):
            raise InputError("progress: give a function that takes a Progress, such as print")
        if checkpoint is not None:
            check_writable("checkpoint", checkpoint)
        watch, saved_at = Watch(time_limit), 0.0

        def report(state: Progress) -> None:
            nonlocal saved_at
            if checkpoint is not None and watch.seconds - saved_at >= every:
                self.save(checkpoint)
                saved_at = watch.seconds
            if progress:
                progress(state)

        with one_thread(), watch.catching_interrupt():
            trainer = Trainer(
                self._problem,
                self._risks,
                self._training,
                watch,
                gap=gap,
                upper_bound=upper_bound,
                seed=seed,
                workers=workers,
            )
            trainer.run(iterations, report)
            if checkpoint is not None:
                self.save(checkpoint)
        return self

    def simulate(
        self,
        paths: int | Mapping[str, Any] | xr.Dataset = 1000,
        *,
        seed: int = 0,
        keep: str | Iterable[str] | None = None,
        workers: Workers = None,
    ) -> xr.Dataset:
        """Follow the policy along a number of sampled paths, or along your own.

        Your own are each random quantity's values by name, with a row per path and a column per
        stage. `keep` names the variables to record, with `*` as a wildcard.
        """
        problem, runner, stages = self._problem, self._runner(keep), self._model.stages
        observed = None
        coords: dict[str, Any] = {}
        if isinstance(paths, numbers.Number):
            count = checks.count("paths", paths)
        else:
            observed, coords = observations.observed_paths(paths, self._model._horizon)
            count = len(observed)
        width = sum(
            1 if labels is None else len(labels) for labels in runner.layout.labels.values()
        )
        if (size := 8.0 * count * stages * (width + 2)) > MAX_RESULT_BYTES:
            raise InputError(
                f"paths: the results of {count:,} paths would take {size / 1e9:,.0f} GB; take "
                "fewer at a time, or record fewer variables with keep"
            )
        if observed is None:
            uniform = np.random.default_rng(checks.count("seed", seed, low=0)).random(
                (count, stages)
            )
            outcomes = problem.graph.sample(np.pad(uniform, ((0, 0), (problem.lead, 0))))
        else:
            outcomes = simulation.locate(problem, observed)
        with one_thread():
            arrays, notes = simulation.simulate(runner, outcomes, observed, workers)
        attrs = {"method": "simulation", "risk": self._model._describe(self._risks)}
        return runner.layout.dataset(arrays, np.full(count, 1 / count), notes, attrs).assign_coords(
            coords
        )

    def evaluate(
        self, *, keep: str | Iterable[str] | None = None, max_nodes: int | None = None
    ) -> xr.Dataset:
        """Follow the policy along every path of a small tree, with results like `Model.solve`'s.

        The attribute `objective` is the policy's exact nested value.
        """
        model = self._model
        model._check_size(max_nodes)
        with one_thread():
            solution = walk_tree(self._runner(keep).model())
        attrs = {"method": "evaluation", "risk": model._describe(self._risks)}
        return tree_dataset(self._problem, model._horizon, self._risks, solution, attrs, keep)

    @property
    def initial_state(self) -> dict[str, Any]:
        """The state that enters stage 0, with any decisions that are taken before it."""
        problem, vector = self._problem, self._problem.initial
        if problem.lead:
            vector = live.step(self._runner(None), 0, vector, 0, None).columns[
                0, problem.programs[0].outgoing
            ]
        return observations.named_state(problem, problem.lead, vector)

    def decide(
        self,
        stage: int,
        state: Mapping[str, Any] | None = None,
        observed: Mapping[str, float] | None = None,
    ) -> Decision:
        """The dispatch in `stage`, from `state`, having just seen the values `observed`."""
        problem, graph = self._problem, self._problem.graph
        place, vector, context = self._entering(stage, state)
        values = observations.observation(observed, graph.names)
        outcome = int(graph.nearest(place, values[None], context)[0])
        runner = self._runner(None)
        found = live.step(runner, place, vector, outcome, values)
        decisions = Decisions(found.columns, found.duals, found.slopes)
        read = runner.layout.read(place, decisions, values[None], found.value)
        dispatch = {name: row[0] if row.ndim > 1 else float(row[0]) for name, row in read.items()}
        onward = found.columns[0, problem.programs[place].outgoing]
        after = observations.named_state(problem, place + 1, onward)
        if graph.layers[place].contexts > 1 and stage + 1 < self._model.stages:
            after[observations.OUTCOME] = int(graph.layers[place].label[outcome])
        return Decision(dispatch, dispatch.get("price"), after)

    def value(self, stage: int, state: Mapping[str, Any] | None = None) -> float:
        """A lower bound on the cost from `stage` on, before its outcome is seen.

        It is tight where training has been, and infinite at a known dead end.
        """
        place, vector, context = self._entering(stage, state)
        if context is None:
            raise InputError(
                f"state: the future depends on the outcome of stage {stage - 1}; give its "
                f"position in the chain or tree as {observations.OUTCOME!r}"
            )
        return live.value(self._runner(None), place, vector, context) * self._problem.cost_scale

    def save(self, path: PathLike) -> None:
        """Write the policy. An earlier file at `path` stays whole until the new one is."""
        check_writable("path", path)
        policy_file.write(path, self._model, self._risks, self._training)

    @classmethod
    def load(cls, path: PathLike, model: "Model", *, risk: "Risk | None" = None) -> "Policy":
        """Read a policy that was trained on `model`. `risk` is needed only for your own measure."""
        if not isinstance(path, str | os.PathLike) or not hasattr(model, "_problem"):
            raise InputError("Policy.load: give the file's path, and then the Model")
        return cls(model, *policy_file.read(path, model, risk))

    def _runner(self, keep: str | Iterable[str] | None) -> simulation.Runner:
        layout, training = Layout(self._problem, self._model._horizon, keep), self._training
        return simulation.Runner(
            self._problem, self._risks, training.pools, training.density, layout
        )

    def _entering(self, stage: int, state: Mapping[str, Any] | None) -> tuple[int, Any, Any]:
        place = (
            checks.count("stage", stage, low=0, high=self._model.stages - 1) + self._problem.lead
        )
        if state is None:
            state = {} if stage else self.initial_state
        return place, *observations.state_vector(self._problem, place, state)

    def _facts(self) -> dict[str, str]:
        upper = (
            "none"
            if self.upper_bound is None
            else f"{self.upper_bound:.7g} ({self.upper_bound_kind})"
        )
        return {
            "risk": self._model._describe(self._risks),
            "status": f"{self.status} after {self.iterations} iterations",
            "lower bound": f"{self.lower_bound:.7g}",
            "upper bound": upper,
            "gap": "unknown" if self.gap is None else f"{self.gap:.3%}",
        }

    def __repr__(self) -> str:
        return as_text("Policy", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Policy", self._facts())
