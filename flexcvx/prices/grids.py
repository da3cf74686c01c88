"""The levels at which the members' future costs are computed: dense where they spend their time."""

import numpy as np

from flexcvx.checks import Floats
from flexcvx.prices.fleet import Fleet

POINTS = 21
Grids = dict[int, Floats]  # (members, points) at the end of each place


def first_grids(fleet: Fleet) -> Grids:
    grids, start = {}, fleet.initial
    for place, (_, (least, most), _) in fleet.outlooks.items():
        low = np.clip(fleet.viable[place][0].min(axis=1), least, most)
        high = np.clip(fleet.viable[place][1].max(axis=1), low, most)
        away = np.linspace(np.arcsinh(low - start), np.arcsinh(high - start), POINTS, axis=1)
        grids[place] = np.ascontiguousarray(
            np.clip(start[:, None] + np.sinh(away), low[:, None], high[:, None])
        )
    return grids


def adapted(grid: Floats, visits: Floats, start: Floats) -> Floats:
    """A tangent's error grows with the square of the spacing, so density goes as a cube root."""
    widths, even = np.diff(grid), np.diff(np.arcsinh(grid - start[:, None]))
    weights = np.cbrt(widths**2 * (visits[:, 1:] + visits[:, :-1]))
    shares = sum(
        part * (table + 1e-200) / (table + 1e-200).sum(axis=1, keepdims=True)
        for part, table in ((0.85, weights), (0.15, even))
    )
    rows = 2.0 * np.arange(len(grid))[:, None]  # so that one call interpolates every member
    reached = np.pad(np.cumsum(shares, axis=1), ((0, 0), (1, 0))) + rows
    inner = np.interp(np.linspace(0, 1, grid.shape[1])[1:-1] + rows, reached.ravel(), grid.ravel())
    return np.hstack([grid[:, :1], inner, grid[:, -1:]])


def subdivided(grid: Floats, parts: int) -> Floats:
    inner = grid[:, :-1, None] + np.diff(grid)[..., None] * np.arange(parts) / parts
    return np.hstack([inner.reshape(len(grid), (grid.shape[1] - 1) * parts), grid[:, -1:]])
