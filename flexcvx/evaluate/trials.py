"""Training policies and totalling their runs, each on its own, here or on workers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from flexcvx import notices
from flexcvx.checks import Floats
from flexcvx.errors import SolveError, located
from flexcvx.evaluate import account
from flexcvx.evaluate.scores import recorded, totals
from flexcvx.model import Model, Policy, compiled
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Crew, Workers
from flexcvx.results.sense import in_costs

TRAINING = ("lower_bound", "upper_bound", "upper_bound_kind", "status")


class Trial(NamedTuple):
    name: str
    model: int  # its position among the models
    risk: Risk
    paths: int | xr.Dataset
    seed: int


class Finding(NamedTuple):
    """What came of training and running a policy, in costs."""

    totals: Floats
    lower_bound: float
    upper_bound: float | None
    upper_bound_kind: str
    status: str
    notes: list[str]
    example: Floats | None = None  # the dispatch on the first sampled path


def finding(policy: Policy) -> Finding:
    """What came of its training."""
    lower, upper, kind, _ = compiled(policy.model).sense.bounds_in_costs(policy)
    return Finding(np.zeros(0), lower, upper, kind, policy.status, [])


def training_variables(trainings: Sequence[Finding | None]) -> dict[str, Any]:
    """How far each policy's training came, by policy. None stands for a baseline."""
    blank = np.nan, np.nan, "none", ""
    rows = [blank if one is None else [getattr(one, f) for f in TRAINING] for one in trainings]
    return {
        field: ("policy", [np.nan if value is None else value for value in column])
        for field, column in zip(TRAINING, zip(*rows, strict=True), strict=True)
    }


def trained(model: Model, risk: Risk | None, options: Mapping[str, Any]) -> Policy:
    """A policy. Ctrl-C ends the whole evaluation, which must not go on with half of one."""
    policy = model.train(risk, **options)
    if policy.status == "interrupted":
        raise KeyboardInterrupt
    return policy


def run_trials(
    models: Sequence[Model], trials: Sequence[Trial], options: Mapping[str, Any], workers: Workers
) -> list[Finding]:
    findings = list(Crew(workers, (models, options)).map(_run, trials))
    for note in (note for found in findings for note in found.notes):
        notices.warn(note)
    return findings


def _run(shared: tuple[Sequence[Model], Mapping[str, Any]], trial: Trial) -> Finding:
    model, options = shared[0][trial.model], shared[1]
    with located(trial.name, SolveError):
        policy = trained(model, trial.risk, options)
        with notices.held():  # the caller gives them, with a name
            run = policy.simulate(trial.paths, seed=trial.seed, keep=recorded(model))
            example = _example(policy, trial.seed) if isinstance(trial.paths, int) else None
    notes = [f"{trial.name}: {note}" for note in run.attrs.get("warnings", "").splitlines()]
    return finding(policy)._replace(totals=totals(model, run), notes=notes, example=example)


def _example(policy: Policy, seed: int) -> Floats:
    shown = account.example_variables(policy.model)
    day = in_costs(policy.simulate(1, seed=seed, keep=recorded(policy.model, shown)))
    arrays = {name: day[name][0].to_numpy() for name in shown if name in day}
    return account.example_table(arrays, shown, policy.model.stages)
