"""A problem in the solvers' units, and every conversion between those and the user's.

Scales are powers of two, which round nothing. A penalty that is too dear to solve with is given a
lower price. That keeps lower bounds valid, and changes nothing unless the penalty is paid.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Problem, Program, Rows, Stages
from flexcvx.compiler.alike import Alike
from flexcvx.compiler.cones import Unrotated, rotation
from flexcvx.compiler.series import each_array, each_data, equal_columns, rows_in, vector_in
from flexcvx.compiler.sizes import largest
from flexcvx.engines import Future, Solutions
from flexcvx.results import Decisions
from flexcvx.scaling.scales import DEAREST, Scales, can_cap

_FAR_OUT = 2.0**14  # times a variable's scale
_UNPAID = 1e-7  # below this, a capped penalty's variable is the solver's rounding


@dataclass(frozen=True, eq=False)
class Scaled(Stages):
    original: Problem
    scales: Scales
    full_price: tuple[Program, ...]  # each program, or its twin without a cap on any price
    column_units: tuple[Floats, ...]
    coupling_factors: tuple[Floats, ...]

    @property
    def cost_unit(self) -> float:
        return float(2.0**self.scales.cost)

    def repeated(self, cycles: int) -> "Scaled":
        """A horizon that repeats, written out for so many cycles."""
        return self._repeated(
            cycles,
            original=self.original.repeated(cycles),
            full_price=self.full_price * cycles,
            column_units=self.column_units * cycles,
            coupling_factors=self.coupling_factors * cycles,
        )

    def _state_units(self, place: int) -> Floats:
        place %= len(self.programs)  # the declared states leave the last stage, and enter the first
        return self.column_units[place][: self.programs[place].incoming]

    def state_for_solver(self, place: int, states: Floats) -> Floats:
        return states / self._state_units(place)

    def state_for_user(self, place: int, states: Floats) -> Floats:
        return states * self._state_units(place) + 0.0

    def future_for_solver(self, place: int, future: Future) -> Future:
        """The future that starts at `place`, from the user's units."""
        return future.rescaled(self._state_units(place), self.cost_unit).normalised()

    def future_for_user(self, place: int, future: Future) -> Future:
        return future.rescaled(1 / self._state_units(place), 1 / self.cost_unit)

    def prices_for_user(self, place: int, duals: Floats) -> Floats:
        return duals * self.cost_unit * self.coupling_factors[place]

    def for_user(self, place: int, found: Solutions | Decisions) -> Decisions:
        cost, columns = self.cost_unit, found.columns
        return Decisions(
            self.cleaned(place, columns) * self.column_units[place],
            self.prices_for_user(place, found.duals),
            found.slopes * cost / self._state_units(place),
            found.value * cost,
        )

    def smallest_unit(self, stage_cost: float) -> tuple[float, str]:
        """The least share that any unit can have in the balance or in a stage's cost, and whose."""
        shares: dict[str, float] = {}
        for program, readout, features in zip(
            self.programs, self.original.readouts, self.features, strict=True
        ):
            share, rows = largest(program.cost, features) / stage_cost, program.rows
            coupled = rows.row < len(program.couplings)
            np.maximum.at(share, rows.column[coupled], largest(rows.coefficient, features)[coupled])
            for field, _, columns in readout.units:
                shares[field] = share[columns].max(initial=shares.get(field, 0))
        return min(((share, field) for field, share in shares.items() if share), default=(1.0, ""))

    def uncapped(self) -> "Scaled":
        return dataclasses.replace(self, programs=self.full_price)

    def capped(self, place: int) -> np.ndarray:
        """Which columns the solvers see at less than their price."""
        return np.asarray(self.full_price[place].cost.base > self.programs[place].cost.base)

    def cleaned(self, place: int, columns: Floats) -> Floats:
        """`columns` without rounding in a capped penalty, which its price would magnify."""
        if self.full_price[place] is self.programs[place]:
            return columns
        return np.where(self.capped(place) & (columns < _UNPAID), 0, columns)

    def pays_capped(self, place: int, columns: Floats) -> np.ndarray:
        """Which rows of decisions pay a penalty that is capped."""
        return np.asarray((columns[:, self.capped(place)] >= _UNPAID).any(axis=1))

    def surcharge(self, place: int, columns: Floats) -> Floats:
        """What each row of decisions costs beyond the capped prices. An upper bound adds it."""
        extra = self.full_price[place].cost.base - self.programs[place].cost.base
        return self.cleaned(place, columns[:, : len(extra)]) @ extra

    def stage_cost(self, place: int, columns: Floats, features: Floats) -> Floats:
        """The cost of each row of decisions at the full prices."""
        return self.full_price[place].stage_cost(self.cleaned(place, columns), features)


class _Place(NamedTuple):
    program: Program
    full_price: Program
    column_units: Floats
    coupling_factors: Floats


def scaled(problem: Problem, scales: Scales) -> Scaled:
    places = dict(
        item for alike in problem.alike for item in _scaled_places(problem, alike, scales)
    )
    programs, full_price, units, factors = zip(
        *map(places.__getitem__, sorted(places)), strict=True
    )
    return Scaled(
        programs=programs,
        graph=problem.graph,
        initial=problem.initial / units[0][: len(problem.initial)],
        prelude=problem.prelude,
        original=problem,
        scales=scales,
        full_price=full_price,
        column_units=units,
        coupling_factors=factors,
    )


def _scaled_places(problem: Problem, alike: Alike, scales: Scales) -> Iterator[tuple[int, _Place]]:
    cost, units, series = 2.0**scales.cost, np.exp2(scales.keys[alike.keys.columns]), alike.program
    unit = units[:, None]
    factor = _row_factors(alike, unit)
    for chosen, rows in _scaled_rows(alike.form, factor, unit):
        own = dataclasses.replace(
            series,
            cost=vector_in(series.cost, chosen).times(unit / cost),
            offset=vector_in(series.offset, chosen).times(1 / cost),
            lower=vector_in(series.lower, chosen).times(1 / unit),
            upper=vector_in(series.upper, chosen).times(1 / unit),
            rows=rows,
        )
        own = _without_idle_limits(own)
        dear = can_cap(own) & (own.cost.base > 2.0**DEAREST)
        for place, data, factors, capped, prices in zip(
            alike.places[chosen].tolist(),
            each_data(own),
            each_array(factor[np.ix_(series.couplings, chosen)]),
            dear.any(axis=0),
            each_array(np.where(dear, 2.0**DEAREST, own.cost.base)),
            strict=True,
        ):
            program = full_price = dataclasses.replace(problem.programs[place], **data)
            if capped:
                lowered = Affine(prices, program.cost.index, program.cost.slope)
                program = dataclasses.replace(program, cost=lowered)
            yield place, _Place(program, full_price, units, factors)


def _without_idle_limits(program: Program) -> Program:
    """Free the variables that cost nothing and whose limits are far out on both sides.

    A simplex method would rest them there, as a flow round a ring of lines, and lose every digit
    beside them. If such a limit does bind, the certificate calls for another scaling.
    """
    lower, upper = program.lower, program.upper
    idle = (lower.base < -_FAR_OUT) & (upper.base > _FAR_OUT) & (program.cost.base == 0)
    idle[np.r_[lower.index, upper.index, program.cost.index, program.outgoing]] = False
    if not idle.any():
        return program
    return dataclasses.replace(
        program,
        lower=Affine(np.where(idle, -np.inf, lower.base), lower.index, lower.slope),
        upper=Affine(np.where(idle, np.inf, upper.base), upper.index, upper.slope),
    )


def _row_factors(alike: Alike, unit: Floats) -> Floats:
    """For each row and place, the factor that brings its terms near 1."""
    _, program, _, features, form = alike
    rows, size = form.rows, np.zeros(form.rows.constant.base.shape)
    terms = largest(rows.coefficient, features) * unit[rows.column]
    np.maximum.at(size, form.leaders[rows.row], terms)
    constant = largest(rows.constant, features)
    constant[: program.equalities] *= size[: program.equalities] == 0
    constant[program.equalities : program.linear_rows] /= 1e4  # a generous limit dwarfs the rest
    np.maximum.at(size, form.leaders, constant)
    factor = np.exp2(-np.round(np.log2(np.where(size > 0, size, 1))))
    (x, y, z), alpha = form.means.T, form.alpha[:, None]
    factor[z] = factor[x] ** alpha * factor[y] ** (1 - alpha)
    x, y, _ = form.exponentials.T
    factor[x] = factor[y]
    return factor[form.leaders]


def _scaled_rows(form: Unrotated, factor: Floats, unit: Floats) -> Iterator[tuple[Ints, Rows]]:
    """Some of the places at a time, and their rows. Each cone is mapped onto itself."""
    whole, (x, y, z) = form.rows.rescaled(factor, unit), form.exponentials.T
    # y exp(x / y) <= z holds for a multiple of z if x grows by y times its logarithm.
    shifts = np.log(factor[z] / factor[y])
    for chosen in equal_columns(shifts):
        rows = rows_in(whole, chosen)
        if x.size or form.rotated.size:
            shift = sp.csr_array((shifts[:, chosen[0]], (x, y)), shape=(len(rows),) * 2)
            rows = rows.combined(rotation(len(rows), form.rotated, 1.0) + shift)
        yield chosen, rows
