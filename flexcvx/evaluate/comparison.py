"""Risk measures side by side on one model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.evaluate import account
from flexcvx.evaluate.options import ending_model, position, stored_hours, training_options
from flexcvx.evaluate.scores import Bootstrap, scorecard
from flexcvx.evaluate.trials import Trial, run_trials, training_variables
from flexcvx.model import Model, compiled
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Workers
from flexcvx.risk import RiskMeasure


def compare(
    model: Model,
    risks: Iterable[Risk] | Mapping[str, Risk],
    *,
    paths: int = 1000,
    seed: int = 0,
    reference: str | None = None,
    tail: float = 0.1,
    confidence: float = 0.95,
    train: Mapping[str, Any] | None = None,
    workers: Workers = None,
) -> xr.Dataset:
    """Train a policy under each of `risks`, and score them all on the same sampled paths.

    The result is laid out like that of `backtest`.

    Args:
        model: The model that is trained and sampled.
        risks: A list of risk measures, or measures by name.
        paths: How many paths to sample.
        seed: For training, sampling and the bootstrap.
        reference: The policy that differences are taken from; by default the first.
        tail: The share of paths in the CVaR.
        confidence: The level of the intervals.
        train: Options for `Model.train`, which apply to each policy.
        workers: A number of processes, or a Dask client.
    """
    named = named_risks(ending_model("model", model), risks)
    names, bootstrap = list(named), Bootstrap(tail, confidence, 1, seed)  # paths are independent
    if reference is not None and reference not in names and not isinstance(risks, Mapping):
        reference = compiled(model).describe(reference)  # another spelling of a measure
    place, count = position(reference, names), checks.count("paths", paths, high=10**6)
    trials = [Trial(name, 0, risk, count, seed) for name, risk in named.items()]
    done = run_trials([model], trials, training_options(train, seed=seed), workers)

    result = scorecard("policy", names, np.array([d.totals for d in done]), place, bootstrap, {})
    result = result.assign(training_variables(done))
    examples, shown = np.array([d.example for d in done]), account.example_variables(model)
    result = account.with_example(result, 0, examples, shown, compiled(model).horizon)
    if notes := [note for outcome in done for note in outcome.notes]:
        result.attrs["warnings"] = "\n".join(notes)
    return (
        compiled(model)
        .sense.stated(result)
        .assign_attrs(
            compiled(model).horizon.description,
            method="compare",
            step_hours=stored_hours(model),
            risks=[compiled(model).describe(risk) for risk in named.values()],
        )
    )


def named_risks(model: Model, risks: Any) -> dict[str, Sequence[RiskMeasure]]:
    """Each entry's measure for every stage, by its name."""
    if isinstance(risks, str | RiskMeasure):
        risks = [risks]
    if not isinstance(risks, Iterable):
        raise InputError("risks: give a list of measures, as in ['expectation', 'l2:radius=0.2']")
    named: dict[str, Sequence[RiskMeasure]] = {}
    for name, risk in risks.items() if isinstance(risks, Mapping) else ((None, r) for r in risks):
        measures = compiled(model).measures(risk)
        label = compiled(model).describe(measures) if name is None else str(name)
        if label in named:
            raise InputError(f"risks: {label} is given twice; keep one, or give each a name")
        named[label] = measures
    if not named:
        raise InputError("risks: is empty; give at least one measure")
    return named
