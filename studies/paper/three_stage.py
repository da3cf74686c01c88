"""Figures 4 to 9: the exact method against SDDP, and each measure's tree."""

import xarray as xr

from studies.paper.design import MEASURES, bounds, read_case, stack

GAP = 1e-7


def run() -> xr.Dataset:
    """By measure: the exact results, their `objective`, and SDDP's bounds."""
    model, parts = read_case("three-stage"), {}
    for name, risk in MEASURES.items():
        exact = model.solve(risk)
        parts[name] = exact.assign(bounds(model.train(risk, gap=GAP))).assign(
            objective=exact.attrs["objective"]
        )
    return stack("measure", parts)
