"""A mixture of Gaussian regressions: the density of points, given covariates.

It is a mixture of experts (Jacobs, Jordan, Nowlan and Hinton 1991, Neural Comput. 3, 79):

    p(point | c) = sum over k of  share_k(c) * Normal(point; slopes_k . c, covariance_k)

The first covariate is the constant 1, and the shares are a softmax of linear functions of c. Each
mode, and each stretch of a curved ridge, thus gets a regression of its own. It is fitted by
expectation-maximisation, and components are split for as long as held-out points gain by it.
Sums over the points avoid BLAS, whose bits may depend on its number of threads.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcdist.arrays import Flags, Floats, Integers
from abcdist.inference.proposals.compiled.calls import WeightedPoints
from abcdist.inference.samplers.emulation.ridge import ridge_regressions
from abcdist.inference.targets.summaries.compiled.calls import product

_MOST_COMPONENTS = 32
_MOST_STEPS = 40
_CONVERGED = 5e-4  # a gain in log likelihood per point that is too small to pursue
_RIDGE = 2.0  # the penalty on slopes, worth this many points with a slope of 0
_LEAST_VARIANCE = 1e-20  # the points have variance 1


@dataclass(frozen=True)
class TrainingSet:
    """Points lie along the last axis."""

    covariates: Floats
    points: Floats
    weights: Floats

    @cached_property
    def both(self) -> Floats:
        return np.concatenate([self.covariates, self.points])

    @cached_property
    def joint(self) -> WeightedPoints:
        return WeightedPoints(self.both.T, self.weights)

    def where(self, rows: Integers) -> TrainingSet:
        covariates, points = self.covariates.take(rows, axis=1), self.points.take(rows, axis=1)
        weights = self.weights[rows]
        return TrainingSet(covariates, points, weights / weights.sum())


@dataclass(frozen=True)
class Experts:
    gates: Floats  # (components, covariates)
    slopes: Floats  # (components, dimensions, covariates)
    factors: Floats  # (components, dimensions, dimensions), lower Cholesky factors

    def log_shares(self, covariates: Floats) -> Floats:
        logits = product(self.gates, covariates)
        return logits - _logsumexp(logits)

    def log_joint(self, cases: TrainingSet) -> Floats:
        """Of each component and each point."""
        inverses = np.linalg.inv(self.factors)
        maps = np.concatenate([-inverses @ self.slopes, inverses], axis=2)
        both = cases.both
        noise = product(maps.reshape(-1, len(both)), both).reshape(*maps.shape[:2], -1)
        log_sizes = np.log(np.einsum("kii->ki", self.factors)).sum(axis=1, keepdims=True)
        squares = np.einsum("kin,kin->kn", noise, noise)
        return self.log_shares(cases.covariates) - log_sizes - 0.5 * squares

    def log_density(self, cases: TrainingSet) -> Floats:
        """Up to an additive constant."""
        return _logsumexp(self.log_joint(cases))

    def means(self, components: Integers, covariates: Floats) -> Floats:
        means = np.empty((self.slopes.shape[1], len(components)))
        for component, slopes in enumerate(self.slopes):
            means[:, components == component] = slopes @ covariates[:, components == component]
        return means

    def draw(self, covariates: Floats, generator: np.random.Generator) -> Floats:
        components = choose(self.log_shares(covariates), generator)
        points = self.means(components, covariates)
        noise = generator.standard_normal(points.shape)
        for component, factor in enumerate(self.factors):
            points[:, components == component] += factor @ noise[:, components == component]
        return points


def choose(log_odds: Floats, generator: np.random.Generator) -> Integers:
    """Draw a row for each column, by the Gumbel-max trick."""
    return np.argmax(log_odds + generator.gumbel(size=log_odds.shape), axis=0)


def fit_experts(cases: TrainingSet, held_out: TrainingSet, most: int = _MOST_COMPONENTS) -> Experts:
    shares = np.ones((1, len(cases.weights)))
    best, best_score, setbacks = None, -math.inf, 0
    # Go on past one worse split: two halves of a ring fit no better than the whole, but four do.
    while setbacks < 2 and len(shares) <= most:
        experts, shares = _run_em(cases, shares)
        score = float(_total(experts.log_density(held_out), held_out.weights))
        if best is None or score > best_score:
            best, best_score, setbacks = experts, score, 0
        else:
            setbacks += 1
        before = len(shares)
        if len(shares := _split(cases, experts, shares)) == before:
            break
    assert best is not None
    return best


def _total(terms: Floats, weights: Floats) -> Floats:
    return np.einsum("...n,n->...", terms, weights)


def _logsumexp(terms: Floats) -> Floats:
    largest = terms.max(axis=0)
    return largest + np.log(_exp(terms - largest).sum(axis=0))


def _exp(logs: Floats) -> Floats:
    return np.exp(np.maximum(logs, -200.0))  # subnormal numbers would be slow


def _counts(cases: TrainingSet, shares: Floats) -> Floats:
    """Each component's effective sample size."""
    return _total(shares, cases.weights) ** 2 / (_total(shares, cases.weights**2) + 1e-300)


def _run_em(cases: TrainingSet, shares: Floats) -> tuple[Experts, Floats]:
    gates = np.zeros((len(shares), len(cases.covariates)))
    gates[:, 0] = np.log(_total(shares, cases.weights) + 1e-300)
    least, likelihood = len(cases.covariates) + len(cases.points) + 1, -math.inf
    for _ in range(_MOST_STEPS if len(shares) > 1 else 1):
        counts = _counts(cases, shares)
        kept = counts >= min(least, counts.max())
        experts = _maximisation_step(cases, shares[kept], counts[kept], gates[kept])
        log_joint = experts.log_joint(cases)
        log_density = _logsumexp(log_joint)
        gates, shares = experts.gates, _exp(log_joint - log_density)
        previous, likelihood = likelihood, float(_total(log_density, cases.weights))
        if abs(likelihood - previous) < _CONVERGED:
            break
    return experts, shares


def _maximisation_step(
    cases: TrainingSet, shares: Floats, counts: Floats, gates: Floats
) -> Experts:
    size, held = len(cases.covariates), shares * cases.weights
    _, means, moments = cases.joint.moments(shares)
    slopes, covariances, spent = ridge_regressions(moments, size, counts, _RIDGE)
    slopes[:, :, 0] = means[:, size:] - np.einsum("kic,kc->ki", slopes[:, :, 1:], means[:, 1:size])
    freedom = np.maximum(counts - 1 - spent, 1.0)
    factors = _factors(covariances * (counts / freedom)[:, None, None], freedom)
    return Experts(
        _updated_gates(gates, cases, held, counts), np.ascontiguousarray(slopes), factors
    )


def _factors(covariances: Floats, counts: Floats) -> Floats:
    """Cholesky factors, shrunk to the diagonal where few points estimate the correlations."""
    dimensions = covariances.shape[1]
    shrinkage = np.clip(1 - (counts - dimensions) / (dimensions + 3), 1e-9, 1.0)[:, None, None]
    diagonal = np.eye(dimensions) * (shrinkage * np.abs(covariances) + _LEAST_VARIANCE)
    return np.linalg.cholesky((1 - shrinkage) * covariances + diagonal)


def _updated_gates(gates: Floats, cases: TrainingSet, held: Floats, counts: Floats) -> Floats:
    """One damped Newton step, for covariates that are uncorrelated and of variance at most 1."""
    masses = held.sum(axis=1)
    if gates.shape[1] == 1:
        return np.log(masses)[:, None]
    logits = product(gates, cases.covariates)
    expected = _exp(logits - _logsumexp(logits)) * cases.weights
    ridge, totals = (_RIDGE / counts)[:, None], expected.sum(axis=1)
    gradient = (
        np.einsum("kn,cn->kc", held - expected, cases.covariates)
        / np.maximum(masses, totals)[:, None]
    )
    stepped = gates + np.clip(0.7 * (gradient - ridge * gates) / (1 + ridge), -1, 1)
    stepped[:, 0] = gates[:, 0] + np.log(masses / totals)
    return stepped


def _split(cases: TrainingSet, experts: Experts, shares: Floats) -> Floats:
    least = 4 * (len(cases.covariates) + len(cases.points) + 2)
    parts = zip(shares, _counts(cases, shares), experts.slopes, experts.factors, strict=True)
    rows = []
    for share, count, slopes, factor in parts:
        if count < least:
            rows.append(share)
        else:
            weights = share * cases.weights
            residuals = cases.points - product(slopes, cases.covariates)
            side = _sides(residuals, weights / weights.sum(), factor)
            rows += [share * side, share * ~side]
    return np.array(rows)


def _sides(residuals: Floats, weights: Floats, factor: Floats) -> Flags:
    """Cut across the axis on which the points most form two groups, or part a core from its tails.

    Kurtosis less squared skewness is 3 for a Gaussian, and 1 for two points of any weights.
    """
    sds = np.linalg.norm(factor, axis=1, keepdims=True)
    axes = np.linalg.svd(factor / sds)[0]
    views = np.concatenate([residuals / sds, product(axes.T, residuals / sds)])
    squares = views * views
    second, third, fourth = (_total(squares * power, weights) for power in (1.0, views, squares))
    second = second + 1e-100
    unimodality = fourth / second**2 - third**2 / second**3
    if unimodality.min() > 3.3:  # every axis has heavier tails than a Gaussian, with a 10% margin
        radii = (product(np.linalg.inv(factor).astype(float), residuals) ** 2).sum(axis=0)
        return radii > 0.5 * len(factor)
    return views[np.argmin(unimodality)] > 0
