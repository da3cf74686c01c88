"""The layout of results: every variable over (path, stage), and then its own axes."""

import fnmatch
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks, notices, terms
from flexcvx.checks import Floats
from flexcvx.compiler import Problem
from flexcvx.profiles import Horizon
from flexcvx.results.cautions import cautions, netted
from flexcvx.results.sense import SENSES
from flexcvx.results.solution import Decisions, TreeSolution, nested_values
from flexcvx.risk import RiskMeasure
from flexcvx.timezones import zone_name

RESULTS_FORMAT = 1


class Layout:
    """Gathers a model's results stage by stage. `keep` lists the names, or patterns, to keep.

    Until `dataset` states them in the model's sense, they are costs and are named so.
    """

    def __init__(
        self, problem: Problem, horizon: Horizon, keep: str | Iterable[str] | None = None
    ) -> None:
        self._problem, self._horizon, self._lengths = problem, horizon, horizon.lengths
        self._sense, labels = SENSES[horizon.sense], dict(problem.labels)
        for slot in problem.readouts[0].slots:
            labels[f"{slot.name}.marginal_value"] = slot.labels
        if any(program.couplings.size for program in problem.programs):
            labels["price"] = pd.Index(horizon.buses, name="bus") if horizon.buses else None
        vectors = {name: horizon.places(name).tolist() for name in horizon.vectors}
        entries = set().union(*vectors.values())
        scalars = {name: [at] for at, name in enumerate(horizon.quantities) if at not in entries}
        self._outcomes = {f"outcome.{name}": at for name, at in (scalars | vectors).items()}
        labels |= dict.fromkeys(self._outcomes)
        for name, members in horizon.vectors.items():
            labels[f"outcome.{name}"] = members.rename(f"outcome_{name}_member")
        labels["cost"] = labels["cost_to_go"] = None
        if keep is not None:
            chosen, stated = {"cost"}, {self._sense.named(name): name for name in labels}
            known = dict(zip(labels, labels, strict=True)) | stated
            several = isinstance(keep, Iterable) and not isinstance(keep, str)
            for pattern in map(str, keep if several else [keep]):
                matches = [pattern] if pattern in known else fnmatch.filter(known, pattern)
                if not matches:
                    raise checks.unknown("keep", "variable", pattern, stated)
                chosen.update(known[name] for name in matches)
            labels = {name: index for name, index in labels.items() if name in chosen}
        self.labels = labels

    def read(self, place: int, decisions: Decisions, outcomes: Floats) -> dict[str, Floats]:
        """One stage's kept quantities, each with a row per row of `decisions`."""
        problem, readout = self._problem, self._problem.readouts[place]
        features = problem.programs[place].features(outcomes)
        decided = netted(problem, place, decisions.columns, features)
        rows = readout.rows(decided, features)
        found = {name: rows[:, span] for name, span in readout.expressions.items()}
        found["cost"] = sum((found[name] for name in readout.costs), np.zeros((len(rows), 1)))
        found |= {name: -found[name] for name in readout.revenues}
        found["cost_to_go"] = decisions.value[:, None]
        found["price"] = decisions.duals / self._lengths[problem.prelude.stage(place)]
        for name, columns in readout.variables.items():
            if name in self.labels:
                found[name] = decided[:, columns]
        worth = -decisions.slopes
        found |= {f"{slot.name}.marginal_value": worth[:, slot.entries] for slot in readout.slots}
        found |= {name: outcomes[:, columns] for name, columns in self._outcomes.items()}
        return {
            name: terms.shaped(found[name], labels) + 0.0  # never -0.0
            for name, labels in self.labels.items()
            if name in found and found[name].size
        }

    def empty(self, paths: int) -> dict[str, Floats]:
        """An array for each name, by stage and then path so that a stage is quick to fill."""
        shape = (self._horizon.stages, paths)
        return {
            name: np.full((*shape, *terms.shape_of(labels)), np.nan)
            for name, labels in self.labels.items()
        }

    def dataset(
        self,
        arrays: Mapping[str, np.ndarray],
        probability: Floats,
        notes: Iterable[str],
        attrs: Mapping[str, Any],
    ) -> xr.Dataset:
        """The results, from arrays shaped like those of `empty`."""
        horizon, problem = self._horizon, self._problem
        coords: dict[str, Any] = {"path": range(len(probability)), "stage": range(horizon.stages)}
        variables: dict[str, Any] = {}
        for name, array in arrays.items():
            axes = terms.axes_of(self.labels.get(name))
            coords |= {axis.name: plain_labels(axis) for axis in axes}
            variables[name] = (["path", "stage", *(a.name for a in axes)], array.swapaxes(0, 1))
        discount = problem.programs[-1].discount
        total = discount ** np.arange(horizon.stages) @ arrays["cost"]
        variables |= {"total_cost": ("path", total), "probability": ("path", probability)}
        attrs = {
            "flexcvx_format": RESULTS_FORMAT,
            **horizon.attrs,
            "discount": discount,
            **attrs,
        }
        if problem.is_mixed:
            attrs["prices"] = "those that hold with the integer decisions fixed"
        if horizon.times is not None:
            times = horizon.times
            if times.tz is not None:  # NetCDF holds no time zone
                attrs["timezone"], times = zone_name(times.tz, times), times.tz_convert(None)
            coords["time"] = ("stage", times.as_unit("ns").to_numpy())
        notes = list(notes)
        for note in notes:
            notices.warn(note)
        if notes:
            attrs["warnings"] = "\n".join(notes)
        return self._sense.stated(xr.Dataset(variables, coords, attrs))


def plain_labels(labels: pd.Index) -> np.ndarray:
    """Labels that NetCDF can hold."""
    values = labels.to_numpy()
    return values if values.dtype.kind in "iufM" else np.array([str(v) for v in values], object)


def tree_dataset(
    problem: Problem,
    horizon: Horizon,
    risks: Sequence[RiskMeasure],
    solution: TreeSolution,
    attrs: Mapping[str, Any],
    keep: str | Iterable[str] | None = None,
    notes_on: Callable[[Problem, int, Floats, Floats], dict[str, str]] = cautions,
) -> xr.Dataset:
    """A solved tree, with one path for each leaf."""
    levels, layout = solution.levels, Layout(problem, horizon, keep)
    columns = [decisions.columns for decisions in solution.decisions]
    objective, values, weights = nested_values(problem, risks, levels, columns)
    node = np.arange(len(levels[-1].parent))
    arrays: dict[str, np.ndarray] = layout.empty(len(node))
    for name in ("nominal_probability", "worst_case_probability"):
        arrays[name] = np.empty(arrays["cost"].shape)
    arrays["node"] = np.empty(arrays["cost"].shape, np.int64)
    first_node = np.cumsum([0] + [len(level.parent) for level in problem.prelude.dropped(levels)])
    notes: dict[str, str] = {}
    for stage in reversed(range(horizon.stages)):
        place = problem.prelude.place(stage)
        level, decisions = levels[place], solution.decisions[place]._replace(value=values[place])
        outcomes = problem.graph.layers[place].values[level.outcome]
        by_node = layout.read(place, decisions, outcomes) | {
            "nominal_probability": level.probability,
            "worst_case_probability": weights[place],
            "node": first_node[stage] + np.arange(len(outcomes)),
        }
        for name, array in by_node.items():
            arrays[name][stage] = array[node]
        notes |= notes_on(problem, place, decisions.columns, outcomes)
        node = level.parent[node]
    attrs = {**attrs, "objective": objective, "solver": solution.solver}
    probability = arrays["nominal_probability"].prod(axis=0)
    return layout.dataset(arrays, probability, [*solution.notes, *notes.values()], attrs)
