"""Risk measures side by side on one model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from flexcvx import checks
from flexcvx.evaluate import account
from flexcvx.evaluate.options import ending_model, named_risks, position, training_options
from flexcvx.evaluate.scores import Bootstrap, scorecard
from flexcvx.evaluate.trials import Trial, run_trials, training_variables
from flexcvx.model import Model, compiled
from flexcvx.model.portfolio import Risk
from flexcvx.parallel import Workers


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
    own, named = compiled(ending_model("model", model)), named_risks(model, risks)
    names, bootstrap = list(named), Bootstrap(tail, confidence, 1, seed)  # paths are independent
    if reference is not None and reference not in names and not isinstance(risks, Mapping):
        reference = own.describe(reference)  # another spelling of a measure
    place, count = position(reference, names), checks.count("paths", paths, high=10**6)
    trials = [Trial(name, 0, risk, count, seed) for name, risk in named.items()]
    done = run_trials([model], trials, training_options(train, seed=seed), workers)

    result = scorecard("policy", names, np.array([d.totals for d in done]), place, bootstrap, {})
    result = result.assign(training_variables(done))
    examples, shown = np.array([d.example for d in done]), account.example_variables(model)
    result = account.with_example(result, 0, examples, shown, own.horizon)
    if notes := [note for outcome in done for note in outcome.notes]:
        result.attrs["warnings"] = "\n".join(notes)
    return own.sense.stated(result).assign_attrs(
        own.horizon.attrs, method="compare", risks=list(map(own.describe, named.values()))
    )
