"""Policies and baselines side by side on held-out paths."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import FlexcvxWarning, InputError, SolveError, located
from flexcvx.evaluate import account
from flexcvx.evaluate.baselines.running import BASELINES, FORESIGHT, baseline_names, run_baselines
from flexcvx.evaluate.calendar.profiles import closed_units, profiles_of
from flexcvx.evaluate.options import ending_model, held_out, position
from flexcvx.evaluate.scores import Bootstrap, recorded, scorecard, totals
from flexcvx.evaluate.trials import finding, training_variables
from flexcvx.model import Model, Policy, compiled
from flexcvx.parallel import Workers
from flexcvx.results.sense import in_costs

_MOST_MEMBERS_SHOWN = 50  # the example day needs a fleet's energy recorded on every path


def backtest(
    policies: Mapping[str, Policy],
    paths: Mapping[str, Any] | xr.Dataset,
    *,
    baselines: Iterable[str] = BASELINES,
    reference: str | None = None,
    tail: float = 0.1,
    confidence: float = 0.95,
    block: int | None = None,
    seed: int = 0,
    keep: str | Iterable[str] | None = None,
    workers: Workers = None,
) -> xr.Dataset:
    """Run named policies and the `baselines` on the same held-out `paths`, and score them.

    Every path is the model's own day, from its initial state: only the random quantities change.
    `walk_forward` lets the other profiles follow the calendar, and carries the states.

    Args:
        policies: Trained policies by name. The baselines use the first one's model.
        paths: Whole days, a history with time stamps, or each random quantity's values by name.
        baselines: Any of "myopic", "rolling horizon" and "perfect foresight".
        reference: The policy or baseline that differences are taken from; by default the first.
        tail: The share of paths in the CVaR.
        confidence: The level of the intervals, which come from a paired bootstrap.
        block: How many consecutive paths the bootstrap resamples together.
        seed: For the bootstrap.
        keep: Variables to record for every path, with `*` as a wildcard.
        workers: A number of processes, or a Dask client.
    """
    model = _first_model(policies)
    own, yardsticks = compiled(model), baseline_names(baselines, policies)
    names = [*policies, *yardsticks]
    place, bootstrap = position(reference, names), Bootstrap(tail, confidence, block, seed)
    observed, coords = held_out(paths, model)
    bootstrap.length(len(observed))
    kept = [] if keep is None else list(own.layout(keep).labels)

    by_name = dict(zip(own.problem.graph.names, np.moveaxis(observed, 2, 0), strict=True))
    sizes = {name: len(index) for name, index in own.problem.labels.items() if index is not None}
    shown = [n for n in account.example_variables(model) if sizes.get(n, 1) <= _MOST_MEMBERS_SHOWN]
    runs, notes, wanted = {}, [], [*kept, *shown]
    for name, policy in policies.items():
        with located(f"policy {name!r}", SolveError):
            runs[name] = policy.simulate(
                by_name, keep=recorded(policy.model, wanted), workers=workers
            )
        notes += [f"{name}: {note}" for note in runs[name].attrs.get("warnings", "").splitlines()]
    runs |= run_baselines(yardsticks, model, observed, recorded(model, wanted), workers)
    notes += [n for name in yardsticks for n in runs[name].attrs.get("warnings", "").splitlines()]

    runs = {name: in_costs(run) for name, run in runs.items()}
    table = np.array(
        [totals(policies[n].model if n in policies else model, runs[n]) for n in names]
    )
    notes += _beyond_foresight(names, table[:, 0]) if FORESIGHT in yardsticks else []
    result = scorecard("policy", names, table, place, bootstrap, coords)
    result = result.assign(
        training_variables([*map(finding, policies.values()), *(None for _ in yardsticks)])
    )
    for variable in kept:
        arrays = [run.get(variable, runs[names[0]][variable] * np.nan) for run in runs.values()]
        stacked = xr.concat(arrays, "policy", coords="minimal", compat="override", join="outer")
        # The model's time stamps are not those of the held-out days.
        result[variable] = stacked.drop_vars(["path", "time"], errors="ignore")
    if notes:
        result.attrs["warnings"] = "\n".join(notes)
    path = account.typical(table[0, 0])
    examples = [
        account.example_table(
            {name: run[name][path].to_numpy() for name in shown if name in run}, shown, model.stages
        )
        for run in runs.values()
    ]
    left_out = getattr(paths, "attrs", {}).get("days_left_out", ())
    dates = account.dates_of(result)
    span = account.period("test", dates)
    return account.described(
        own.sense.stated(
            account.with_example(result, path, np.array(examples), shown, own.horizon)
        ),
        **own.horizon.attrs,
        method="backtest",
        mode="same day",
        discount=float(model.discount),
        risks=[compiled(p.model).describe(p.risk) for p in policies.values()]
        + [""] * len(yardsticks),
        observed=list(own.horizon.quantities),
        profiles_followed=[],
        profiles_reused=sorted(profiles_of(model)),
        units_not_inspected=closed_units(model),
        states_carried=[],
        states_reset=sorted(model.states),
        days_left_out=[
            f"{date}: the history has a gap or a clock change"
            for date in left_out
            if span and span["test_from"] < date < span["test_to"]
        ],
        **span,
    )


def _first_model(policies: Mapping[str, Policy]) -> Model:
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("policies: give at least one by name, as in {'robust': model.train(...)}")
    for name, policy in policies.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"policies: the name {name!r} must be text that is not empty")
        if not isinstance(policy, Policy):
            raise InputError(
                f"policies.{name}: expected a Policy from Model.train, but got "
                f"{type(policy).__name__}"
            )
        ending_model(f"policies.{name}.model", policy.model)
    first = next(iter(policies.values())).model
    for name, policy in policies.items():
        for (field, own), wanted in zip(
            _frame(policy.model).items(), _frame(first).values(), strict=True
        ):
            if own != wanted:
                raise InputError(
                    f"policies.{name}: has {field} {own}, but the first policy has {wanted}; "
                    "train them on models that agree in this"
                )
    return first


def _frame(model: Model) -> dict[str, Any]:
    return {
        "stages": model.stages,
        "step_hours": compiled(model).horizon.attrs["step_hours"],
        "discount": model.discount,
        "the sense": compiled(model).sense.name,
        "the random quantities": list(compiled(model).problem.graph.names),
    }


def _beyond_foresight(names: Sequence[str], costs: Floats) -> list[str]:
    """Only a policy for another system can cost less than perfect foresight."""
    gains = (costs[names.index(FORESIGHT)] - costs).max(axis=1)
    notes = [
        f"{name}: costs less than perfect foresight on some path, so its model is not the first "
        "policy's, which the baselines use"
        for name, gain in zip(names, gains, strict=True)
        if gain > 1e-5 * np.abs(costs).max() + 1e-9
    ]
    for note in notes:
        warnings.warn(note, FlexcvxWarning, stacklevel=3)
    return notes
