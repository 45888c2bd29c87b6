"""Fit a normalised density to weighted particles. Its random numbers have a fixed seed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcdist.analysis.weighted import moments
from abcdist.arrays import Floats
from abcdist.inference.proposals.mixture import Components, fit_clusters
from abcdist.inference.samplers.emulation.proposal import gaussians
from abcdist.problem.joint.constraints import Constraint
from abcdist.stats.distributions.fitted import Axis, FittedDensity, SmoothAxis, TableAxis
from abcdist.stats.distributions.multivariate import GaussianMixture, Range
from abcdist.stats.simplexes import Simplexes
from abcdist.stats.streams import derive

_FEW_VALUES = 20  # whole numbers, up to which each keeps its own share
_POWERS = np.linspace(0.2, 1.8, 33)  # nearer to 0 or 2, a tail would be absurdly long
_LEAST_GAIN = 2.0  # in log likelihood, for a power to be worth its uncertainty
_REFITS = 12  # under constraints
_LEAST_INSIDE = 0.2  # of a fit's mass. With less, little would be gained and drawing would be slow
_LEAST_SD = 1e-9  # on axes whose sd is 1


@dataclass(frozen=True)
class Particles:
    values: Floats  # (particles, parameters)
    weights: Floats  # sum to 1


def fitted_density(
    particles: Particles,
    names: Sequence[str],
    ranges: Sequence[Range],
    simplexes: Simplexes,
    constraints: Sequence[Constraint],
) -> FittedDensity:
    """Cut by the constraints and normalised again, it follows the particles."""
    generator, weights = np.random.default_rng(0), particles.weights
    ratios, axes, points = simplexes.to_ratios(particles.values), [], []
    for column in sorted(simplexes.free(len(names)).tolist(), key=lambda k: ranges[k].discrete):
        own = Range(0.0, math.inf, log_scale=True) if column in simplexes.ratios else ranges[column]
        values = ratios[:, column] + own.discrete * generator.uniform(-0.499, 0.499, len(weights))
        # A power would bend the straight edge of a constraint, and misread the skew that it gives.
        cut = any(names[column] in one.names for one in constraints)
        axes.append(_axis(column, own, values, weights, powers=not cut))
        points.append(np.clip(axes[-1].to_line(values), -30, 30))  # one may lie on a bound
    seen = np.column_stack(points)

    def density_of(parts: Components) -> FittedDensity:
        mixture = GaussianMixture(parts.masses, parts.means, parts.factors)
        return FittedDensity(tuple(axes), mixture, simplexes.groups)

    least_sd = np.full(len(axes), _LEAST_SD)
    parts = fit_clusters(seen, weights, least_sd)
    # EM for truncated data: the last fit's draws beyond the constraints stand in for those unseen.
    for turn in range(_REFITS if constraints else 0):
        drawn = gaussians(parts).draw(derive(turn, np.arange(max(len(seen), 2000))))
        known = dict(zip(names, density_of(parts).from_line(drawn.T), strict=True))
        outside = drawn[~np.all([one.holds(known) for one in constraints], axis=0)]
        if not 0 < (share := len(outside) / len(drawn)) < 1 - _LEAST_INSIDE:
            break
        shares = np.concatenate([(1 - share) * weights, np.full(len(outside), 1 / len(drawn))])
        parts = fit_clusters(np.vstack([seen, outside]), shares, least_sd)
    return density_of(parts)


def _axis(column: int, range: Range, values: Floats, weights: Floats, *, powers: bool) -> Axis:
    if range.discrete and np.ptp(whole := np.rint(values)) < _FEW_VALUES:
        masses = np.bincount((whole - whole.min()).astype(int), weights)
        edges = whole.min() - 0.5 + np.arange(len(masses) + 1)
        shares = np.minimum([0.0, *np.cumsum(masses)[:-1], 1.0], 1.0)
        seen = Range(float(whole.min()), float(whole.max()), discrete=True)
        return TableAxis(column, seen, edges.tolist(), shares.tolist())
    centre, scale = moments(SmoothAxis(column, range).bounds.to_unbounded(values), weights)
    plain = SmoothAxis(column, range, float(centre), float(scale))
    if not powers:
        return plain
    inside = np.isfinite(plain.to_line(values))
    values, weights = values[inside], weights[inside] / weights[inside].sum()

    def log_likelihood(axis: SmoothAxis) -> float:
        """Of the best normal distribution on that axis, for each particle."""
        sd = moments(axis.to_line(values), weights)[1]
        return float(weights @ axis.log_slope(values) - np.log(sd))

    best = max((replace(plain, power=float(power)) for power in _POWERS), key=log_likelihood)
    gain = (log_likelihood(best) - log_likelihood(plain)) / (weights**2).sum()
    return best if gain > _LEAST_GAIN else plain
