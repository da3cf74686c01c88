"""What a warm start saves: python -m studies.warm_start CASE [--no-upper-bound]

Each case is trained once, and then again from scratch and from that policy, after two changes.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import flexcvx as fx


def with_other_prices(model: fx.Model) -> fx.Model:
    """Each plant's cost in each stage moves by up to a tenth."""
    rng, units = np.random.default_rng(0), dict(model.units)
    for name, unit in units.items():
        for field in ("up_cost",) if isinstance(unit, fx.Conventional) else ("price",):
            if isinstance(unit, fx.Conventional | fx.DayAhead):
                moved = np.asarray(getattr(unit, field)) * rng.uniform(0.9, 1.1, model.stages)
                units[name] = replace(unit, **dict[str, Any]({field: moved}))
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
    model, kind = fx.read_case(path), "none" if "--no-upper-bound" in flags else "auto"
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
