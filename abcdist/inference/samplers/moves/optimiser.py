"""Many local optimisers of the posterior density, each a row, advanced together.

Each is an evolution strategy that adapts a matrix in place of a covariance: the MA-ES of Beyer and
Sendhoff (2017), with the usual constants of CMA-ES (Hansen 2016). It only ranks points, so failed
simulations, steps in the density and the solver's error do not mislead it as they do a gradient.
"""

from __future__ import annotations

import math

import numpy as np

from abcdist.arrays import Flags, Floats, Integers, Seeds
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.inference.samplers.moves.scripts import Rows
from abcdist.stats.streams import derive, normals

_GAIN = 0.1  # in log density. An optimiser that has long gained less than this has arrived


def offspring(dimensions: int) -> int:
    return 2 * (2 + int(1.5 * math.log(dimensions)))


def started(points: Floats, widths: Floats) -> Rows:
    count, dimensions = points.shape
    return {
        "centres": points,
        "matrices": widths[:, :, None] * np.eye(dimensions),
        "paths": np.zeros_like(points),
        "optima": points,
        "values": np.full(count, -np.inf),  # the log density at each optimum
        "marks": np.full(count, -np.inf),  # the same, as of the last real gain
        "waits": np.zeros(count, dtype=np.int64),  # the iterations since then
        "iterations": np.zeros(count, dtype=np.int64),
    }


def arrived(rows: Rows) -> Flags:
    """Adapting the matrix takes time that grows with the dimension, and so does the patience."""
    dimensions = rows["centres"].shape[1]
    return (rows["waits"] >= 15 + 3 * dimensions) | (rows["iterations"] >= 200 + 60 * dimensions)


def optimise(posterior: Posterior, iterations: int, keys: Seeds, rows: Rows) -> Rows:
    rows = {name: array.copy() for name, array in rows.items()}
    for iteration in range(iterations):
        if not len(active := np.flatnonzero(~arrived(rows))):
            break
        some = {name: array[active] for name, array in rows.items()}
        for name, array in _iterate(
            posterior, some, active, derive(keys[active], iteration)
        ).items():
            rows[name][active] = array
    return rows


def _iterate(posterior: Posterior, rows: Rows, owners: Integers, keys: Seeds) -> Rows:
    (count, size), each = rows["centres"].shape, np.arange(len(keys))
    children, matrices = offspring(size), rows["matrices"]
    weights = math.log((children + 1) / 2) - np.log(np.arange(1, children // 2 + 1))
    weights /= weights.sum()
    parents = 1 / (weights**2).sum()
    path_rate = (parents + 2) / (size + parents + 5)
    rank_one = 2 / ((size + 1.3) ** 2 + parents)
    rank_many = min(1 - rank_one, 2 * (parents - 1.75 + 1 / parents) / ((size + 2) ** 2 + parents))

    noise = normals(keys, children * size).reshape(count, children, size)
    steps = np.einsum("nij,ncj->nci", matrices, noise)
    points = folded(rows["centres"][:, None] + steps, posterior.space.bounds)
    values = sum(posterior(points.reshape(-1, size), np.repeat(owners, children)))
    values = np.reshape(values, (count, children))
    order = np.argsort(-values, axis=1, kind="stable")[:, : len(weights)]
    noise, steps = noise[each[:, None], order], steps[each[:, None], order]
    weighted = steps * weights[:, None]

    paths = (1 - path_rate) * rows["paths"]
    paths += math.sqrt(parents * path_rate * (2 - path_rate)) * np.einsum(
        "c,nci->ni", weights, noise
    )
    along = np.einsum("nij,nj->ni", matrices, paths)
    matrices = (1 - (rank_one + rank_many) / 2) * matrices
    matrices += rank_one / 2 * along[:, :, None] * paths[:, None, :]
    matrices += rank_many / 2 * np.einsum("nci,ncj->nij", weighted, noise)
    growth = np.exp(np.minimum(path_rate / 2 * ((paths**2).sum(axis=1) / size - 1), 0.5))

    best = values[each, order[:, 0]]
    better, gained = best > rows["values"], best > rows["marks"] + _GAIN
    return {
        "centres": rows["centres"] + weighted.sum(axis=1),
        "matrices": matrices * growth[:, None, None],
        "paths": paths,
        "optima": np.where(better[:, None], points[each, order[:, 0]], rows["optima"]),
        "values": np.where(better, best, rows["values"]),
        "marks": np.where(gained, best, rows["marks"]),
        "waits": np.where(gained, 0, rows["waits"] + 1),
        "iterations": rows["iterations"] + 1,
    }


def folded(points: Floats, bounds: Floats) -> Floats:
    """Points reflected into a box, whose sides may be infinitely far away."""
    outside = np.flatnonzero((points < bounds[0]) | (points > bounds[1]))
    values, (low, high) = points.take(outside), bounds.take(outside % bounds.shape[1], axis=1)
    with np.errstate(invalid="ignore"):
        width = high - low
        both = high - np.abs((values - low) % (2 * width) - width)
        one = np.where(values < low, 2 * low - values, 2 * high - values)
    inside = points.copy()
    inside.put(outside, np.where(width < np.inf, both, one))
    return inside
