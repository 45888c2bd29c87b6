"""The kernels that need no widths: ``auto``, a few fitted Gaussians, and ``local``, one for each
particle, shaped by its neighbours.

Both are fitted to the earlier particles that already meet the next tolerance. Both get wider copies
of their components for tails, and a few Gaussians as wide as earlier populations, which keep a
mode within reach after its particles have died.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.kernels.clusters import fit_clusters
from abcdist.inference.kernels.coordinates import Coordinates, coordinates_for
from abcdist.inference.kernels.mixture import Components, MixtureKernel, factorised
from abcdist.problem.priors import Prior

_TAIL_SHARE = 0.1
_MOST_LOCAL_CENTRES = 300


def fit_automatic(
    priors: Sequence[Prior],
    theta: Floats,
    weights: Floats,
    *,
    local: bool,
    earlier: Sequence[Floats],
    earlier_share: float,
) -> MixtureKernel:
    """``earlier`` holds the parameters of a few earlier populations."""
    space = coordinates_for(priors, theta)
    points, dimensions = space.to_points(theta), len(priors)
    core = (_neighbourhoods if local else _clusters)(points, weights, space.fallback_sd)
    tails = core.scaled(mass=_TAIL_SHARE, width=1 + 1.5 / np.sqrt(dimensions))
    components = core.scaled(mass=1 - _TAIL_SHARE - earlier_share) + tails
    for population in earlier:
        components += _enclosing(space, population).scaled(mass=earlier_share / len(earlier))
    return MixtureKernel(space, components)


def _clusters(points: Floats, weights: Floats, least_sd: Floats) -> Components:
    fitted, dimensions = fit_clusters(points, weights, least_sd), points.shape[1]
    counts = fitted.masses / (weights**2).sum()
    # Too narrow costs far more than too wide, and the fewer the points, the less sure the width.
    inflation = 1 + 0.4 / np.sqrt(dimensions) + np.minimum(2 * (dimensions + 2) / counts, 3)
    return fitted.scaled(width=np.sqrt(inflation))


def _neighbourhoods(points: Floats, weights: Floats, least_sd: Floats) -> Components:
    count, dimensions = points.shape
    # Evenly spaced draws by weight. A particle that is drawn twice is one centre of double mass.
    wanted = min(count, _MOST_LOCAL_CENTRES)
    drawn = np.searchsorted(np.cumsum(weights), (np.arange(wanted) + 0.5) / wanted)
    centres, repeats = np.unique(np.minimum(drawn, count - 1), return_counts=True)
    neighbours = min(count, max(count // 8, 5 * (dimensions + 2)))
    standard = points / (points.std(axis=0) + least_sd)
    covariances = np.empty((len(centres), dimensions, dimensions))
    for row, centre in enumerate(centres):
        nearest = np.argsort(((standard - standard[centre]) ** 2).sum(axis=1), kind="stable")
        gaps = points[nearest[:neighbours]] - points[centre]
        covariances[row] = np.einsum("ni,nj->ij", gaps, gaps) / neighbours
    factors = factorised(covariances, np.full(len(centres), neighbours), least_sd)
    return Components(repeats / wanted, np.ascontiguousarray(points[centres]), factors)


def _enclosing(space: Coordinates, theta: Floats) -> Components:
    points = space.to_points(theta)
    mean = points.mean(axis=0)
    reach = np.maximum(np.abs(points - mean).max(axis=0), 1e-100)  # so that squares stay finite
    sds = np.maximum(1.2 * reach * (points / reach).std(axis=0), space.fallback_sd)
    return Components(np.ones(1), mean[None], np.diag(sds)[None])
