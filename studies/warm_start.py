"""What a warm start saves: python -m studies.warm_start CASE [--no-upper-bound]

CASE is a case file, or "town" for a small fleet. It is trained once. After each of two changes it
is trained again, both from scratch and from that policy.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import flexcvx as fx
from studies.towns import town


def with_other_prices(model: fx.Model) -> fx.Model:
    """Each plant's cost and day-ahead price in each stage moves by up to a tenth."""
    rng, units = np.random.default_rng(0), dict(model.units)

    def moved(price: Any) -> Any:
        return np.asarray(price) * rng.uniform(0.9, 1.1, model.stages)

    for name, unit in units.items():
        if isinstance(unit, fx.Conventional):
            units[name] = replace(unit, up_cost=moved(unit.up_cost))
        elif isinstance(unit, fx.DayAhead):
            units[name] = replace(unit, price=moved(unit.price))
    return replace(model, units=units)


def with_other_start(model: fx.Model) -> fx.Model:
    energies = {name: value for name, value in model.states.items() if name.endswith(".energy")}
    return replace(model, initial={name: 0.9 * value + 0.2 for name, value in energies.items()})


def timed(model: fx.Model, **options: Any) -> tuple[fx.Policy, str]:
    began = time.process_time()
    policy = model.train(**options)
    return policy, f"{time.process_time() - began:.2f} s, lower bound {policy.lower_bound:.6g}"


def main(path: str, *flags: str) -> None:
    warnings.simplefilter("ignore", fx.FlexcvxWarning)
    model = town(8, 6, 2) if path == "town" else fx.read_case(path)
    kind = "none" if "--no-upper-bound" in flags else "auto"
    model.train(iterations=1, upper_bound="none")  # loads the compiled code
    old = model.train(upper_bound=kind)
    for change in (with_other_start, with_other_prices):
        for start in (None, old):
            _, result = timed(change(model), upper_bound=kind, warm_start=start)
            print(
                path, old.method, change.__name__, "warm" if start else "cold", result, flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
