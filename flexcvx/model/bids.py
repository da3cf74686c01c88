"""The members' bids as a dataset."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.results.dataset import plain_labels


def bids_dataset(
    problem: Problem, place: int, prices: Floats, columns: Ints, powers: Floats
) -> xr.Dataset:
    """`powers` has a row for each price, and a column for the owner of each of `columns`."""
    readout, found = problem.readouts[place], defaultdict(list)
    position = np.full(problem.programs[place].columns, -1)
    position[columns] = np.arange(len(columns))
    for name, own in readout.variables.items():
        if np.any(position[own] >= 0):
            found[name.partition(".")[0]].append((name, position[own]))
    powers = np.hstack([powers, np.zeros((len(powers), 1))])
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {"price": prices}
    for unit, parts in found.items():
        labels = problem.labels[parts[0][0]]
        by_member = (
            labels is not None
            and labels.nlevels == 1
            and all(labels.equals(problem.labels[name]) and np.all(own >= 0) for name, own in parts)
        )
        if labels is not None and by_member:
            variables[unit] = ("price", labels.name), sum(powers[:, own] for _, own in parts)
            coords[labels.name] = plain_labels(labels)
        else:
            variables[unit] = "price", sum(powers[:, own].sum(axis=1) for _, own in parts)
    return xr.Dataset(variables, coords)
