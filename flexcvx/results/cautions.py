"""Decisions that are optimal in a convex model, but that no real site could carry out."""

import numpy as np

from flexcvx.certificate import objection
from flexcvx.checks import Floats
from flexcvx.compiler import Problem

_NOTICEABLE = 1e-4  # of a variable's likely size
_WHY_BOTH = (
    "doing both at once pays, or costs nothing; raise their costs, or lower the cost of spilling"
)


def netted(problem: Problem, place: int, columns: Floats, features: Floats) -> Floats:
    """The decisions without what cancels at no cost, such as buying and selling at one price."""
    readout, cost = problem.readouts[place], problem.programs[place].cost
    for pair in (pair for pair in readout.opposed if pair.cancel):
        one, other = readout.variables[pair.first], readout.variables[pair.second]
        both = np.minimum(columns[:, one], columns[:, other])
        if both.max(initial=0) > 0:
            prices = cost.take(one)(features), -cost.take(other)(features)
            both *= (both > 0) & np.isclose(*prices, rtol=1e-12, atol=0)
            columns = columns.copy()
            columns[:, one] -= both
            columns[:, other] -= both
    return columns


def cautions(problem: Problem, place: int, columns: Floats, outcomes: Floats) -> dict[str, str]:
    """A note for each kind of such decision in one stage, by the kind."""
    program, readout, notes = problem.programs[place], problem.readouts[place], {}
    small = _NOTICEABLE * np.exp2(problem.sizes.likely[readout.keys.columns])
    when = problem.prelude.describe(place)
    features = program.features(outcomes)
    columns = netted(problem, place, columns, features)
    for first, second, reason, _ in readout.opposed:
        one, other = (readout.variables[name] for name in (first, second))
        both = ((columns[:, one] > small[one]) & (columns[:, other] > small[other])).any(axis=0)
        if both.any():
            labels = problem.labels[first]
            whose = (
                ""
                if labels is None
                else f" for {labels.name or 'entry'} {labels[both].tolist()[0]!r}"
            )
            notes[f"{first} {second}"] = (
                f"{first} and {second} are both above zero, first {when}{whose}: "
                f"{reason or _WHY_BOTH}"
            )
    if "shed" not in readout.variables:
        return notes
    shed, spill = (readout.variables[name] for name in ("shed", "spill"))
    reported = readout.rows.constant(features)
    demand, wind = (reported[:, readout.expressions[name]] for name in ("demand", "wind"))
    # What units inject whatever is decided counts as generation, or as demand, too.
    fixed = program.rows.constant.take(program.couplings)(features) + demand - wind
    renewable = np.zeros((len(columns), len(spill)))
    for _, block, own in readout.units:
        if name := block.declaration.may_be_spilled:
            power = own[block.columns[block.declaration.variables[name].variable.id]]
            supplied = np.maximum(columns[:, power], 0).sum(axis=1, keepdims=True)
            renewable[:, list(block.injections)] += supplied  # at any of the unit's buses
    given = np.array([wind, -demand, fixed])
    if np.any(columns[:, spill] > np.maximum(given, 0).sum(axis=0) + renewable + small[spill]):
        notes["spill"] = (
            f"spill exceeds the wind and the renewable and fixed generation, first {when}: units "
            "supply power only for it to be spilled; raise spill_cost above what that earns, or "
            "set spill_limit"
        )
    if np.any(columns[:, shed] > np.maximum(-given, 0).sum(axis=0) + small[shed]):
        notes["shed"] = (
            f"shed exceeds the demand, first {when}: units draw power that nothing supplies; "
            "raise shed_cost above what that earns, add supply, or set shed_limit"
        )
    return notes


def notes_on(problem: Problem, place: int, columns: Floats, values: Floats) -> dict[str, str]:
    """The cautions, and any objection of the certificate, for decisions that it has not seen."""
    notes = cautions(problem, place, columns, values)
    if broken := objection(problem, place, columns, values):
        notes["uncertified"] = (
            f"the decisions fail the certificate: {broken}. Train on states and outcomes of the "
            "size that the policy meets"
        )
    return notes
