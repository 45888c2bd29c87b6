"""A mixture of Gaussians, each with its own covariance, and how to fit one.

A component draws its coordinates in turn, each given those before it. A whole number is rounded as
it is drawn, and later coordinates are conditioned on the rounded value. So the true mass of a draw
is a product of one-dimensional terms, however integers and real numbers are correlated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.inference.proposals.compiled.calls import WeightedPoints, mixture_density
from abcdist.stats.coordinates import Coordinates
from abcdist.stats.weights import multinomial

_MOST_COMPONENTS = 32  # each costs time in every proposal's density
_MOST_STEPS = 20  # of EM; a proposal needs no exact optimum
_SETTLED = 0.005  # a gain in log likelihood per point that is too small to pursue


@dataclass(frozen=True)
class Components:
    masses: Floats  # (components,)
    means: Floats  # (components, dimensions)
    factors: Floats  # (components, dimensions, dimensions), lower Cholesky factors

    def scaled(self, *, mass: float = 1.0, width: Floats | float = 1.0) -> Components:
        stretch = np.reshape(width, (-1, 1, 1))
        return Components(self.masses * mass, self.means, self.factors * stretch)

    def __add__(self, other: Components) -> Components:
        return Components(
            np.concatenate([self.masses, other.masses]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.factors, other.factors]),
        )


@dataclass(frozen=True)
class MixtureKernel:
    coordinates: Coordinates
    components: Components

    def draw(self, keys: Seeds) -> Floats:
        space, parts = self.coordinates, self.components
        chosen, noise = multinomial(np.cumsum(parts.masses), keys), space.noise(keys)
        points = parts.means.take(chosen, axis=0)
        for k in range(points.shape[1]):
            column = parts.factors[:, k:, k].take(chosen, axis=0)
            if k < space.continuous:
                points[:, k:] += column * noise[:, k, None]
            else:
                rounded = np.rint(points[:, k] + column[:, 0] * noise[:, k])
                points[:, k:] += column * ((rounded - points[:, k]) / column[:, 0])[:, None]
                points[:, k] = rounded
        return space.to_parameters(points)

    def log_density(self, theta: Floats) -> Floats:
        space, parts = self.coordinates, self.components
        points = space.to_points(theta)
        sums = mixture_density(points, parts.means, parts.factors, self._offsets, space.continuous)
        return sums + space.log_jacobian(theta)

    @cached_property
    def _offsets(self) -> Floats:
        parts = self.components
        sds = np.diagonal(parts.factors, axis1=1, axis2=2)
        return np.log(parts.masses / parts.masses.sum()) + self.coordinates.log_constant(sds)


def factorised(covariances: Floats, counts: Floats, least_sd: Floats) -> Floats:
    """Cholesky factors of covariances that were estimated from ``counts`` points each.

    Correlations fade where there are too few points to tell them, and no direction is narrower
    than ``least_sd``, so the result is usable even for a single point.
    """
    dimensions = covariances.shape[-1]
    shortfall = 1 - (counts - dimensions) / (dimensions + 3)
    shrinkage = np.minimum(np.maximum(shortfall, 1e-10), 1.0)[:, None]
    shrunk = covariances * (1 - shrinkage[:, :, None])
    diagonal = np.einsum("cii->ci", shrunk)
    diagonal += shrinkage * np.einsum("cii->ci", covariances) + least_sd**2
    return np.linalg.cholesky(shrunk)


def fit_clusters(points: Floats, weights: Floats, least_sd: Floats) -> Components:
    """As many Gaussians as the points can justify. ``weights`` sum to 1. Nothing is random.

    Start from one. Split each component where its points look most like two groups, settle the
    result by expectation-maximisation (Dempster, Laird and Rubin 1977), and repeat while the
    Bayesian information criterion improves. Separate modes get separate components, and a curved
    ridge gets a chain of them.
    """
    fitter = _Fitter(points, weights, least_sd)
    latest, shares, best_score = fitter.settle(np.ones((1, len(points))))
    best, setbacks = latest, 0
    # Allow one worse score: two halves of a ring fit no better than the whole, but quarters do.
    while setbacks < 2 and len(shares) < _MOST_COMPONENTS:
        halves = fitter.split(latest, shares)
        if len(halves) == (before := len(shares)):
            break
        latest, shares, score = fitter.settle(halves)
        if score > best_score:
            best, best_score, setbacks = latest, score, 0
        else:
            setbacks += 1
        if len(shares) <= before:
            break
    return best


class _Fitter:
    def __init__(self, points: Floats, weights: Floats, least_sd: Floats) -> None:
        self.columns, self.weights, self.least_sd = points.T.copy(), weights, least_sd
        self.steps = WeightedPoints(points, weights)
        self.count = 1 / float((weights**2).sum())
        self.dimensions = points.shape[1]

    def settle(self, shares: Floats) -> tuple[Components, Floats, float]:
        """The components that these shares lead to, their shares, and their score."""
        likelihood = -math.inf
        for _ in range(_MOST_STEPS if len(shares) > 1 else 1):
            masses, means, covariances = self.steps.moments(shares)
            kept = masses * self.count >= min(self.dimensions + 3, masses.max() * self.count)
            masses, means = masses[kept] / masses[kept].sum(), means[kept]
            factors = factorised(covariances[kept], masses * self.count, self.least_sd)
            previous = likelihood
            shares, likelihood = self.steps.shares(masses, means, factors)
            if abs(likelihood - previous) < _SETTLED:
                break
        unknowns = len(masses) * (self.dimensions + 1) * (self.dimensions + 2) / 2
        penalty = 0.5 * unknowns * math.log(self.count + 1) / self.count
        return Components(masses, means, factors), shares, likelihood - penalty

    def split(self, components: Components, shares: Floats) -> Floats:
        rows = []
        for mass, mean, factor, share in zip(
            components.masses, components.means, components.factors, shares, strict=True
        ):
            if mass * self.count < 6 * (self.dimensions + 2):
                rows.append(share)
            else:
                above = self._most_divided(mean, factor, self.weights * share) > 0
                rows += [share * above, share * ~above]
        return np.array(rows)

    def _most_divided(self, mean: Floats, factor: Floats, weights: Floats) -> Floats:
        """The points along the coordinate, or principal axis, on which they most form two groups.

        Kurtosis less squared skewness is 3 for a Gaussian, and 1 for two points of any weights.
        """
        sds = np.sqrt((factor**2).sum(axis=1))
        standard = (self.columns - mean[:, None]) / sds[:, None]
        axes = np.linalg.svd(factor / sds[:, None])[0][:, :2]
        views = np.concatenate([standard, np.einsum("ka,kn->an", axes, standard)])
        squares = views * views
        held = squares * (weights / weights.sum())
        second, third, fourth = (each.sum(axis=1) for each in (held, held * views, held * squares))
        with np.errstate(all="ignore"):
            unimodality = fourth / second**2 - third**2 / second**3
        return views[np.argmin(np.where(second > 1e-12, unimodality, np.inf))]
