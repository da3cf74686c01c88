"""How policy format 1 identifies its model: by its expressions' values at a few points."""

from typing import Any

import numpy as np

from flexcvx.compiler.fingerprint import fingerprint
from flexcvx.model.compiled import Compiled


def difference(saved: dict[str, Any], model: Compiled) -> str | None:
    """The first thing in which a saved model differs from `model`, if any is noticed."""
    own = _identity(model)
    for key, value in own.items():
        if key != "numbers" and saved[key] != value:
            if isinstance(value, list) and (odd := sorted(set(saved[key]) ^ set(value))):
                return f"its {key} differ ({', '.join(odd[:5])})"
            return f"its {key} was {saved[key]}, and is {value} here"
    for name, rows in own["numbers"].items():
        differs = ~np.isclose(saved["numbers"][name], rows, rtol=1e-11, atol=1e-11).all(axis=1)
        if differs.any():
            return f"{name} differs" + (f" in stage {differs.argmax()}" if len(rows) > 1 else "")
    return None


def _identity(model: Compiled) -> dict[str, Any]:
    problem = model.problem
    names, layers = problem.graph.names, model.graph.layers
    processes = []
    for layer in layers:
        chances = layer.transition.tocoo()
        weights = np.sqrt(2 + np.arange(layer.values.size)).reshape(layer.values.shape)
        spread = chances.data @ np.sin(1 + chances.col + np.pi * chances.row / 7)
        processes.append([len(layer.values), (np.arcsinh(layer.values) * weights).sum(), spread])
    return {
        "stages": model.horizon.stages,
        "step_hours": model.horizon.hours,
        "discount": float(problem.programs[-1].discount),
        "units": [part.field for part in model.parts],
        "random quantities": list(names),
        "states": [
            f"{s.name} x{s.entries.stop - s.entries.start}"
            for s in problem.readouts[problem.prelude.place(0)].slots
        ],
        "numbers": {
            "the uncertainty": np.array(processes).tolist(),
            **{part.field: fingerprint(part.blocks, layers).tolist() for part in model.parts},
            "the initial state": [problem.initial.tolist()],
        },
    }
