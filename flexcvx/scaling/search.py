"""Solving under one scaling after another, until an answer is certified."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from flexcvx.certificate import Certificate, Visit
from flexcvx.compiler import Problem
from flexcvx.errors import InfeasibleError, MethodError, SolveError, UnboundedError
from flexcvx.scaling.scaled import Scaled, scaled
from flexcvx.scaling.scales import DEAREST, Scales, finer, from_data, from_limits, from_solution

Answer = TypeVar("Answer")

RESOLUTION = 1e-8  # of the unit of cost: what the solvers' tolerances may overlook
_HEADROOM = 6  # binary digits by which a variable may outgrow its scale before that matters
_DWARFS = 100
_ATTEMPTS = 6
_ALIKE = 2  # scalings within this many binary digits give the same answer
_ALIKE_IF_FAILED = 7  # and within this many, the same failure
REMEDY = (
    "look for data that spans many orders of magnitude, write an unlimited value as infinity, and "
    "state a huge penalty as a constraint"
)


class Rejected(SolveError):
    """An answer failed the certificate. `scales` would suit the decisions that were found."""

    def __init__(self, reason: str, scales: Scales | None = None) -> None:
        super().__init__(reason)
        self.scales = scales

    def calls_for_other_than(self, scales: Scales) -> bool:
        return self.scales is not None and not self.scales.is_near(scales, _ALIKE)


def first_scaling(problem: Problem) -> Scaled:
    return scaled(problem, from_data(problem))


def until_certified(first: Scaled, attempt: Callable[[Scaled], Answer]) -> Answer:
    """The first answer that `attempt` returns. A verdict of "infeasible" is tried again too."""
    problem, current = first.original, first
    tried: list[Scales] = []
    errors: list[SolveError] = []

    def candidates(error: SolveError) -> Iterator[tuple[Scales, int]]:
        if isinstance(error, Rejected) and error.scales:
            yield error.scales, _ALIKE
            yield finer(problem, error.scales), _ALIKE_IF_FAILED
        yield from_data(problem), _ALIKE_IF_FAILED
        yield from_limits(problem), _ALIKE_IF_FAILED

    while True:
        try:
            return attempt(current)
        except MethodError:
            raise
        except SolveError as error:
            errors.append(error)
        tried.append(current.scales)
        verdicts = [e for e in errors if isinstance(e, InfeasibleError | UnboundedError)]
        untried = (
            scales
            for scales, digits in candidates(errors[-1])
            if not any(scales.is_near(old, digits) for old in tried)
        )
        if len(verdicts) > 1 or len(tried) == _ATTEMPTS or not (scales := next(untried, None)):
            break
        current = scaled(problem, scales)
    if verdicts:
        raise verdicts[0]
    if not isinstance(errors[-1], Rejected):
        raise errors[-1]
    raise SolveError(f"no answer could be certified: {errors[-1]}; {REMEDY}") from None


def certify(
    stages: Scaled, visits: Sequence[Visit], objective: float, *, final: bool, doubt: float = 0.0
) -> None:
    """Raise `Rejected` unless decisions, in the user's units, pass the certificate.

    Decisions that are `final` must also have been taken at the full price of every penalty. Early
    ones may pay a capped price, unless it is plain that better ones would too. `doubt` is what
    the method itself leaves open of the objective.
    """
    problem, columns = stages.original, [visit.columns for visit in visits]
    certificate = Certificate(problem, visits, objective)
    better = from_solution(problem, stages.scales, columns, certificate.stake)
    reason = certificate.objection
    # A solver overlooks a gain that is small for each unit of a variable, however far it could go.
    undersized = np.max(
        (better.keys - stages.scales.keys)[problem.sizes.limit > -np.inf], initial=0
    )
    doubt = max(doubt, RESOLUTION * stages.cost_unit * 2.0 ** max(0, undersized - _HEADROOM))
    if not reason and not certificate.accepts(doubt):
        reason = f"the optimum is known only to within {doubt:.3g}"
    pays = any(decided[:, stages.capped(place)].any() for place, decided in enumerate(columns))
    if not reason and pays and (final or _cap_is_too_low(stages, visits, objective)):
        reason = "a penalty far above the other costs is paid"
    if reason:
        raise Rejected(reason, better)


def _cap_is_too_low(stages: Scaled, visits: Sequence[Visit], objective: float) -> bool:
    """Whether the objective dwarfs the costs that are not capped, or those dwarf the cap."""
    others = 0.0
    for place, (program, visit) in enumerate(zip(stages.original.programs, visits, strict=True)):
        columns = np.where(stages.capped(place), 0, visit.columns)
        others += np.abs(program.stage_cost(columns, program.features(visit.outcomes))).max()
    return objective > _DWARFS * others or others > _DWARFS * 2.0**DEAREST * stages.cost_unit
