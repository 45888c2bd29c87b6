"""The kernels that need no widths: a few fitted Gaussians, or one for each particle, shaped by its
neighbours (the local covariance of Filippi, Barnes, Cornebise and Stumpf 2013).

Both are fitted to the earlier particles that already meet the next tolerance. A fit is least sure
at its edges, and one particle from a part that it missed can outweigh all others. So both kernels
also get defensive components: wider copies of their own; copies moved out to the most outlying
particles, which follow a ridge beyond the fit; and a few Gaussians as wide as earlier populations,
which keep a mode within reach after its particles have died.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.population import History
from abcdist.inference.proposals.compiled.calls import (
    WeightedPoints,
    mixture_density,
    prepare_mixtures,
)
from abcdist.inference.proposals.fitting import KernelFamily, Pool
from abcdist.inference.proposals.mixture import Components, MixtureKernel, factorised, fit_clusters
from abcdist.inference.proposals.proposal import ModelProposal
from abcdist.problem.bound import BoundModel
from abcdist.problem.prior import Prior
from abcdist.stats.coordinates import Coordinates
from abcdist.stats.weights import systematic

# The defensive shares are large enough to bound the weights, and cost few simulations in all.
_TAILS = ((0.08, 1.3), (0.03, 3.5))  # a share, and how much wider in one dimension
_OUTLIER_SHARE, _OUTLIERS = 0.06, 12
_PRIOR_SHARE, _EARLIER_SHARE = 0.02, 0.03
_EXPLORING_SHARE = 0.35  # for each of those two, when the particles so far may be misleading
_MOST_LOCAL_CENTRES = 300  # each costs time in every proposal's density

# Components from points, their weights, and the least sd of each coordinate.
ComponentFit = Callable[[Floats, Floats, Floats], Components]


@dataclass(frozen=True)
class AutomaticKernels(KernelFamily):
    components: ComponentFit

    thinned = True

    def fit(
        self, model: BoundModel, history: History, pool: Pool, *, exploring: bool
    ) -> ModelProposal:
        exploring |= not (history[-1].models == model.index).any()
        # From a third and two thirds of the way through the run, and the latest.
        positions = sorted({round(share * (len(history) - 1)) for share in (0.33, 0.67, 1)})
        earlier = [
            history[position].parameters[np.ix_(members[:1000], model.columns)]
            for position in positions
            if len(members := np.flatnonzero(history[position].models == model.index)) > 1
        ]
        share = _EXPLORING_SHARE if exploring else _EARLIER_SHARE
        kernel = fit_automatic(
            model.prior, pool.theta, pool.weights, self.components, earlier, share
        )
        return ModelProposal(kernel, _EXPLORING_SHARE if exploring else _PRIOR_SHARE)

    def prepare(self) -> None:
        prepare_mixtures()


def fit_automatic(
    prior: Prior,
    theta: Floats,
    weights: Floats,
    components: ComponentFit,
    earlier: Sequence[Floats],
    earlier_share: float,
) -> MixtureKernel:
    """``earlier`` holds the parameters of a few earlier populations."""
    space = prior.coordinates(theta)
    points, dimensions = space.to_points(theta), len(space.order)
    core = components(points, weights, space.fallback_sd)
    defensive = [
        core.scaled(mass=share, width=1 + wider / dimensions**0.5) for share, wider in _TAILS
    ]
    for candidates in [points, *map(space.to_points, earlier[-1:])]:
        defensive.append(_at_outliers(core, candidates).scaled(mass=_OUTLIER_SHARE))
    for population in earlier:
        defensive.append(_enclosing(space, population).scaled(mass=earlier_share / len(earlier)))
    rest = 1 - sum(part.masses.sum() for part in defensive)
    return MixtureKernel(space, sum(defensive, core.scaled(mass=rest)))


def _at_outliers(core: Components, points: Floats) -> Components:
    """At each of the points that the core covers worst, a copy of the component nearest to it."""
    log_sds = np.log(np.einsum("cii->ci", core.factors)).sum(axis=1)
    offsets, dimensions = np.log(core.masses) - log_sds, points.shape[1]
    densities = mixture_density(points, core.means, core.factors, offsets, dimensions)
    outliers = points.take(np.argsort(densities, kind="stable")[:_OUTLIERS], axis=0)
    steps = WeightedPoints(outliers, np.ones(len(outliers)))
    nearest = steps.shares(core.masses, core.means, core.factors)[0].argmax(axis=0)
    return Components(np.full(len(outliers), 1 / len(outliers)), outliers, core.factors[nearest])


def clusters(points: Floats, weights: Floats, least_sd: Floats) -> Components:
    fitted, dimensions = fit_clusters(points, weights, least_sd), points.shape[1]
    counts = fitted.masses / (weights**2).sum()
    # Too narrow costs far more than too wide, and the fewer the points, the less sure the width.
    inflation = 1 + 0.4 / np.sqrt(dimensions) + np.minimum(2 * (dimensions + 2) / counts, 3)
    return fitted.scaled(width=np.sqrt(inflation))


def neighbourhoods(points: Floats, weights: Floats, least_sd: Floats) -> Components:
    count, dimensions = points.shape
    # Evenly spaced draws by weight. A particle that is drawn twice is one centre of double mass.
    wanted = min(count, _MOST_LOCAL_CENTRES)
    centres, repeats = np.unique(systematic(weights, wanted), return_counts=True)
    neighbours = min(count, max(count // 8, 5 * (dimensions + 2)))
    standard = points / (points.std(axis=0) + least_sd)
    covariances = np.empty((len(centres), dimensions, dimensions))
    for row, centre in enumerate(centres):
        nearest = np.argsort(((standard - standard[centre]) ** 2).sum(axis=1), kind="stable")
        offsets = points[nearest[:neighbours]] - points[centre]
        covariances[row] = np.einsum("ni,nj->ij", offsets, offsets) / neighbours
    factors = factorised(covariances, np.full(len(centres), neighbours), least_sd)
    return Components(repeats / wanted, np.ascontiguousarray(points[centres]), factors)


def _enclosing(space: Coordinates, theta: Floats) -> Components:
    """One Gaussian, a fifth wider than these particles."""
    points = space.to_points(theta)
    mean = points.mean(axis=0)
    reach = np.maximum(np.abs(points - mean).max(axis=0), 1e-100)  # so that squares stay finite
    sds = np.maximum(1.2 * reach * (points / reach).std(axis=0), space.fallback_sd)
    return Components(np.ones(1), mean[None], np.diag(sds)[None])
