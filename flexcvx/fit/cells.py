"""Standing a few values in for many observations, without losing their spread."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints

_ROUNDS = 300
_MOST_POOLED = 50_000


class Cells(NamedTuple):
    values: Floats  # (cells, quantities), in ascending order
    member: Ints  # (observations,) the cell of each; no cell is empty

    def shares(self, among: Ints | slice = slice(None)) -> Floats:
        counts = np.bincount(self.member[among], minlength=len(self.values))
        return counts / counts.sum()


def find_cells(points: Floats, size: int) -> Cells:
    """At most `size` values with the mean of `points`, and as much of their variance as fits.

    This is k-means, which spends values on the tails where equal shares would not. A cell's mean
    hides the variance within it, so the means are then moved apart to restore that.
    """
    distinct, member, weight = _distinct(points)
    if len(distinct) <= size:
        return Cells(distinct, member)
    centre, scale = points.mean(axis=0), points.std(axis=0)
    scale[np.ptp(points, axis=0) == 0] = 0
    unit = np.ascontiguousarray(((distinct - centre) / np.where(scale > 0, scale, np.inf)).T)
    start = _split(unit, weight, size)
    for stretch in (True, False):
        values, cell, settled = _settle(unit, weight, start, stretch)
        if settled:
            break
    values = np.clip(centre + scale * values.T, points.min(axis=0), points.max(axis=0))
    order = np.lexsort(values.T[::-1])
    return Cells(values[order], np.argsort(order)[cell][member])


def cells_alike(by_stage: Floats, size: int) -> list[Cells]:
    """Cells for each stage. Those of a single quantity have about the same shares in every stage.

    Otherwise a chain would have to change its state only because the cells had moved.
    """
    stages, count, quantities = by_stage.shape
    varying = by_stage[np.ptp(by_stage, axis=(1, 2)) > 0]
    if quantities > 1 or not len(varying) or stages == 1:
        return [find_cells(points, size) for points in by_stage]
    unit = (varying - varying.mean(axis=1, keepdims=True)) / varying.std(axis=1, keepdims=True)
    shares = find_cells(unit[:, :: 1 + unit.size // _MOST_POOLED].reshape(-1, 1), size).shares()
    ranks = np.clip(np.round(shares.cumsum()[:-1] * count).astype(np.intp), 1, count - 1)
    return [_between_ranks(points, ranks) for points in by_stage]


def _between_ranks(points: Floats, ranks: Ints) -> Cells:
    distinct, member, _ = _distinct(points)
    if len(distinct) <= len(ranks) + 1:
        return Cells(distinct, member)
    # Equal values stay together, so a cut moves to the nearest place between unequal ones.
    below = np.bincount(member).cumsum()[:-1]
    cuts = np.unique(abs(below[:, None] - ranks).argmin(axis=0)) if len(ranks) else ranks
    member = np.searchsorted(cuts, member)
    mass, centre, scale = np.bincount(member) / len(points), points.mean(), points.std()
    unit = (points[:, 0] - centre) / scale
    means = np.bincount(member, unit) / len(points) / mass
    values = centre + scale * _spread_out(means, mass, unit.min(), unit.max())
    return Cells(values.clip(points.min(), points.max())[:, None], member)


def _spread_out(means: Floats, mass: Floats, low: float, high: float) -> Floats:
    """Ascending means with a variance of 1, if that fits. One that reaches an end stays there."""
    values, free = means.copy(), np.ones(len(means), bool)
    while free.sum() > 1:
        own, pinned = mass[free], mass[~free] * values[~free]
        centre, away = -pinned.sum() / own.sum(), means[free] - own @ means[free] / own.sum()
        room = max(0, 1 - pinned @ values[~free] - own.sum() * centre**2)
        values[free] = centre + away * np.sqrt(room / (own @ away**2))
        beyond = (values < low) | (values > high)
        if not beyond.any():
            break
        values, free = values.clip(low, high), free & ~beyond
    if free.sum() > 1 and (np.diff(values) > 0).all():
        return values
    return means * _stretch(means[None], mass, np.array([[low]]), np.array([[high]]))[0]


def _distinct(points: Floats) -> tuple[Floats, Ints, Floats]:
    """The distinct rows in order, which of them each point is, and the share of each."""
    order = np.lexsort(points.T[::-1])
    is_new = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    member = np.empty(len(points), dtype=np.intp)
    member[order] = np.cumsum(is_new) - 1
    return points[order[is_new]], member, np.bincount(member) / len(points)


def _split(unit: Floats, weight: Floats, size: int) -> Ints:
    """First cells: again and again, make the cut that explains the most variance."""
    groups = [_best_cut(unit, weight, np.arange(len(weight)))]
    while len(groups) < size:
        _, *halves = groups.pop(max(range(len(groups)), key=lambda group: groups[group][0]))
        groups += [_best_cut(unit, weight, half) for half in halves]
    cell = np.empty(len(weight), dtype=np.intp)
    for group, (_, below, above) in enumerate(groups):
        cell[below] = cell[above] = group
    return cell


def _best_cut(unit: Floats, weight: Floats, rows: Ints) -> tuple[float, Ints, Ints]:
    best = (-1.0, rows, rows[:0])
    for quantity in unit if len(rows) > 1 else ():
        ranked = rows[np.argsort(quantity[rows], kind="stable")]
        mass = np.cumsum(weight[ranked])
        moment = np.cumsum(unit[:, ranked] * weight[ranked], axis=1)
        excess = (moment - moment[:, -1:] * mass / mass[-1])[:, :-1]
        gain = (excess**2).sum(axis=0) * mass[-1] / (mass[:-1] * (mass[-1] - mass[:-1]))
        cut = int(gain.argmax())
        if gain[cut] > best[0]:
            best = (float(gain[cut]), ranked[: cut + 1], ranked[cut + 1 :])
    return best


def _settle(unit: Floats, weight: Floats, cell: Ints, stretch: bool) -> tuple[Floats, Ints, bool]:
    """Lloyd's rounds, until every point lies in the cell of its nearest value."""
    moment, low, high = unit * weight, unit.min(axis=1)[:, None], unit.max(axis=1)[:, None]
    following = cell
    for _ in range(_ROUNDS):
        cell = following
        mass = np.bincount(cell, weight).astype(float)
        values = np.array([np.bincount(cell, row) for row in moment]) / mass
        if stretch:
            values *= _stretch(values, mass, low, high)
        following = _nearest(unit, values)
        if np.array_equal(following, cell):
            return values, cell, True
        if not np.bincount(following, minlength=len(mass)).all():
            break
    return values, cell, False


def _stretch(means: Floats, mass: Floats, low: Floats, high: Floats) -> Floats:
    """The factor that restores each unit variance, short of leaving the observed range."""
    overshoot = np.maximum(means / np.minimum(low, -1e-12), means / np.maximum(high, 1e-12))
    limit = np.maximum(np.sqrt(means**2 @ mass), overshoot.max(axis=1))
    return 1 / np.where(limit > 1e-6, limit, 1)[:, None]


def _nearest(unit: Floats, values: Floats) -> Ints:
    """The rule of `Graph.nearest`, in a form quick enough to repeat."""
    if len(unit) == 1:
        order = np.argsort(values[0])
        ranked = values[0, order]
        return order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, unit[0])]
    variance = values.var(axis=1, keepdims=True)
    weighted = values / np.where(variance > 0, variance, np.inf)
    return (unit.T @ weighted - (values * weighted).sum(axis=0) / 2).argmax(axis=1)
