"""Running every cell on one history, and gathering the results."""

import hashlib
import inspect
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import flexcvx as fx
from studies.history import period, read_days, spread
from studies.wind import design as plan
from studies.wind.design import EXPECTATION, Cell, Design
from studies.wind.intervals import METRICS, change
from studies.wind.trial import run_cell

_FEWEST_TEST_DAYS = 2 * plan.BLOCK_DAYS
_ADJUSTED = 1 - (1 - plan.CONFIDENCE) / plan.PRIMARY_COMPARISONS


class Sample(NamedTuple):
    """A history's days, in standard deviations of the training days' error."""

    name: str
    training: xr.Dataset
    test: xr.Dataset
    scale: float


def read_sample(path: Path, design: Design) -> Sample:
    training, test = plan.split(read_days(path, design.stages))
    if test.sizes["path"] < _FEWEST_TEST_DAYS:
        raise fx.InputError(
            f"{path}: leaves {test.sizes['path']} whole days to test on, and an interval needs "
            f"{_FEWEST_TEST_DAYS}; give at least five weeks of history"
        )
    scale = spread(path, training)
    return Sample(path.stem, training / scale, test / scale, scale)


def run_study(
    design: Design, sample: Sample, out: Path, workers: int, report: Callable[[str], None]
) -> xr.Dataset:
    """All results for `sample`. Cells that an earlier run left in `out` are not run again."""
    folder = out / "cells" / f"{sample.name}-{_fingerprint(design, sample)}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = {
        cell: folder / f"{cell.fit}-{cell.size}-{cell.window}.nc"
        for cell in plan.cells(design, sample.training.sizes["path"])
    }

    def run(cell: Cell) -> None:
        fx.save_results(run_cell(design, cell, sample.training, sample.test), paths[cell])
        report(f"{sample.name}: {cell.fit}, {cell.size} days, window {cell.window}")

    missing = [cell for cell, path in paths.items() if not path.exists()]
    report(f"{sample.name}: {len(missing)} of {len(paths)} cells to run")
    fx.parallel_map(run, missing, workers=workers)
    results = _gathered({cell: fx.load_results(path) for cell, path in paths.items()})
    return results.merge(_changes(results), join="exact", compat="equals").assign_attrs(
        history=sample.name,
        training=period(sample.training),
        test=period(sample.test),
        scale=sample.scale,
        design=repr(design),
    )


def _fingerprint(design: Design, sample: Sample) -> str:
    """Differs with the days or the design, so that no stored cell answers another question."""
    digest = hashlib.sha256(f"{design}{inspect.getsource(plan)}".encode())
    for days in (sample.training, sample.test):
        digest.update(days["wind"].to_numpy().tobytes() + days["day"].to_numpy().tobytes())
    return digest.hexdigest()[:12]


def _gathered(done: dict[Cell, xr.Dataset]) -> xr.Dataset:
    """Over (fit, size, window), with NaN where a size has fewer windows."""
    keys = ("fit", "size", "window")
    stacked = xr.concat(list(done.values()), "cell", data_vars="all", coords="minimal")
    stacked = stacked.assign_coords(
        {key: ("cell", [getattr(cell, key) for cell in done]) for key in keys}
    )
    return stacked.set_index(cell=keys).unstack("cell").transpose(*keys, ...)


def _changes(results: xr.Dataset) -> xr.Dataset:
    """Every policy against the expectation under each `reference` fit, in percent."""
    coords: dict[str, Any] = {
        "reference": list(plan.FITS),
        **{name: results[name].to_numpy() for name in ("fit", "size", "policy")},
        "metric": list(METRICS),
    }
    rows = []
    for reference, fit, size, policy, metric in itertools.product(*coords.values()):
        costs = results["total_cost"].sel(size=size).dropna("window", how="all")
        own = costs.sel(fit=fit, policy=policy).to_numpy()
        other = costs.sel(fit=reference, policy=EXPECTATION).to_numpy()
        found = change(own, other, METRICS[metric])
        rows.append([found.percent, *found.limits(plan.CONFIDENCE), *found.limits(_ADJUSTED)])
    names = ("change", "lower", "upper", "adjusted_lower", "adjusted_upper")
    table = np.array(rows).T.reshape(len(names), *map(len, coords.values()))
    return xr.Dataset(
        {name: (list(coords), values) for name, values in zip(names, table, strict=True)}, coords
    )
