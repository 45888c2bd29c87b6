"""A round's proposal, in coordinates where every prior is a standard normal.

A *point* z stands for the parameters ``prior.uncut(Phi(z))``. So bounds, whole numbers, log scales
and hierarchies need no care of their own. A point that breaks a constraint is not simulated.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers, Seeds
from abcdist.inference.proposals.mixture import Components, MixtureKernel, fit_clusters
from abcdist.inference.proposals.proposal import ModelProposal, Proposal
from abcdist.problem.prior import Prior
from abcdist.stats.coordinates import unscaled
from abcdist.stats.streams import KERNEL, derive

_FARTHEST = 8.0  # beyond this, Phi rounds to 1
_LEAST_SD = 1e-12  # of the prior's, near which rounding spoils a density
# Defensive shares: of copies that are three times as wide, and of the prior. They keep within reach
# what the estimate has missed.
_WIDE_SHARE, _WIDER, _PRIOR_SHARE = 0.08, 3.0, 0.03
_TRIAL_KEYS = derive(0, np.arange(10_000))
_RARE, _MOST_AT_ONCE = 0.01, 100_000  # a share of the proposals, and a number of them
_FIELDS = ("masses", "means", "factors")


def parameters_at(prior: Prior, points: Floats) -> Floats:
    return prior.uncut(_cube(points))


def allowed(prior: Prior, points: Floats) -> Flags:
    return prior.admits(_cube(points))


def _cube(points: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(np.clip(points, -_FARTHEST, _FARTHEST))


def gaussians(components: Components) -> MixtureKernel:
    flags = np.zeros(components.means.shape[1], bool)
    return MixtureKernel(unscaled(flags, flags), components)


def standard_normal(dimensions: int) -> Components:
    return Components(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None])


@dataclass(frozen=True, kw_only=True)
class PointProposal(ModelProposal):
    components: Components

    def points(self, keys: Seeds) -> Floats:
        return gaussians(self.components).draw(derive(keys, KERNEL))

    def log_ratio_at(self, points: Floats) -> Floats:
        """Of the proposal over the prior, before constraints cut that."""
        if not points.size:
            return np.zeros(len(points))
        log_prior = -0.5 * (points * points + math.log(2 * math.pi)).sum(axis=1)
        return gaussians(self.components).log_density(points) - log_prior

    def draw(self, prior: Prior, keys: Seeds) -> tuple[Integers | slice, Floats]:
        points = self.points(keys)
        rows = np.flatnonzero(allowed(prior, points))
        return rows, parameters_at(prior, points.take(rows, axis=0))

    def share_inside(self, prior: Prior) -> float:
        """Roughly. It only serves to plan a round."""
        if prior.whole:
            return 1.0
        share = float(allowed(prior, self.points(_TRIAL_KEYS)).mean())
        return share or min(math.exp(prior.log_mass), 1 / len(_TRIAL_KEYS))

    def log_weights(self, prior: Prior, theta: Floats, keys: Seeds) -> Floats:
        return -self.log_ratio_at(self.points(keys)) - prior.log_mass


@dataclass(frozen=True)
class RoundProposal(Proposal):
    parts: tuple[PointProposal, ...]

    def end(self, priors: Sequence[Prior], key: int, quota: int, inside: float) -> float:
        """The number of proposals of which ``quota`` are simulated, unless that is slow to find."""
        if all(prior.whole for prior in priors):
            return quota
        first, size = 0, min(math.ceil(quota / inside), _MOST_AT_ONCE)
        while inside > _RARE:
            keys, simulated = derive(key, first + np.arange(size)), np.zeros(size, dtype=bool)
            for index, (part, prior) in enumerate(zip(self.parts, priors, strict=True)):
                rows = np.flatnonzero(self.models(keys) == index)
                simulated[rows] = allowed(prior, part.points(keys[rows]))
            if len(places := np.flatnonzero(simulated)) >= quota:
                return first + int(places[quota - 1]) + 1
            first, quota = first + size, quota - len(places)
        return math.inf

    def arrays(self) -> dict[str, Array]:
        return {"proposal_shares": self.model_shares} | {
            f"proposal_{index}_{name}": getattr(part.components, name)
            for index, part in enumerate(self.parts)
            for name in _FIELDS
        }

    @staticmethod
    def stored_in(extras: Mapping[str, Array]) -> RoundProposal:
        shares = extras["proposal_shares"]
        mixtures = [
            Components(*(extras[f"proposal_{index}_{name}"] for name in _FIELDS))
            for index in range(len(shares))
        ]
        return RoundProposal(shares, tuple(PointProposal(components=one) for one in mixtures))


def _clusters(points: Floats) -> Components | None:
    count, dimensions = points.shape
    if not dimensions or count < 2 * (dimensions + 2):
        return None
    return fit_clusters(points, np.full(count, 1 / count), np.full(dimensions, _LEAST_SD))


def log_width(points: Floats) -> float:
    """The log sd of a round Gaussian with the same entropy as their clusters. The prior's is 0."""
    if (clusters := _clusters(points)) is None:
        return 0.0
    log_volumes = np.log(np.einsum("kii->ki", clusters.factors)).sum(axis=1)
    return float(
        (clusters.masses * (log_volumes - np.log(clusters.masses))).sum() / points.shape[1]
    )


def around(points: Floats, inflation: float) -> PointProposal:
    """A smooth density whose variances are ``inflation`` times those of the points' clusters,
    but no more than the prior's. With too few points it is the prior."""
    prior = standard_normal(points.shape[1])
    if (clusters := _clusters(points)) is None:
        return PointProposal(components=prior)
    covariances = np.einsum("kij,klj->kil", clusters.factors, clusters.factors)
    # A narrow cluster within a wide one would make a spike, which mixture weights undo badly.
    pooled = np.einsum("k,kij->ij", clusters.masses, covariances)
    variances, axes = np.linalg.eigh((covariances + pooled) / 2)
    variances = np.maximum(variances, 1e-12 * variances[:, -1:])  # so that they can be factorised

    def widened(times: float, share: float) -> Components:
        # As if the likelihood were raised to the power 1 / times.
        wide = np.maximum(variances, 1 / (1 + np.maximum(1 / variances - 1, 0) / times))
        factors = np.linalg.cholesky(np.einsum("kia,ka,kja->kij", axes, wide, axes))
        # A minor mode gets more than its share, so that the next estimate can weigh it.
        masses = np.sqrt(clusters.masses)
        return Components(share * masses / masses.sum(), clusters.means, factors)

    core = widened(inflation, 1 - _WIDE_SHARE - _PRIOR_SHARE)
    tails = widened(inflation * _WIDER**2, _WIDE_SHARE) + prior.scaled(mass=_PRIOR_SHARE)
    return PointProposal(components=core + tails)
