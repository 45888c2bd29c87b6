"""The coordinates that kernels work in: logarithms where the prior has a log scale, standardised.

Whole-number parameters come last, and keep their unit step. Shares that sum to 1 have one
coordinate fewer: the logarithms of their ratios to the last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from abcdist.arrays import Flags, Floats, Integers, Seeds
from abcdist.stats.simplexes import NO_SHARES, Simplexes
from abcdist.stats.streams import normal_pair, uniforms

_EPSILON = float(np.finfo(float).eps)
LOGISTIC_SCALE = np.sqrt(3) / np.pi  # of the logistic law with variance 1
LEAST_WHOLE_SD = 0.45  # a kernel this wide leaves a whole number one time in four


class Substitute(Protocol):
    """A quantity to perturb in place of one parameter, which may depend on other parameters."""

    @property
    def column(self) -> int: ...
    def forward(self, theta: Floats) -> Floats: ...
    def back(self, theta: Floats) -> Floats:
        """The parameter, from rows that hold the quantity in its column."""

    def log_slope(self, theta: Floats) -> Floats: ...


@dataclass(frozen=True)
class Coordinates:
    order: Integers  # the parameter behind each coordinate
    logarithmic: Flags
    continuous: int
    centre: Floats
    scale: Floats
    least_sd: Floats  # narrower than this, rounding would spoil a kernel's density
    fallback_sd: Floats  # for particles that have no spread at all
    simplexes: Simplexes
    substitutes: tuple[Substitute, ...] = ()  # each after those that it depends on

    def to_points(self, theta: Floats) -> Floats:
        points = self.simplexes.to_ratios(theta)[:, self.order]
        with np.errstate(all="ignore"):
            for one in self.substitutes:
                points[:, self.order == one.column] = one.forward(theta)[:, None]
            for k in np.flatnonzero(self.logarithmic):
                points[:, k] = np.log(points[:, k].copy())
            return (points - self.centre) / self.scale

    def to_parameters(self, points: Floats) -> Floats:
        values = points * self.scale + self.centre
        with np.errstate(over="ignore"):
            for k in np.flatnonzero(self.logarithmic):
                values[:, k] = np.exp(values[:, k].copy())
        theta = self.simplexes.from_free(values[:, np.argsort(self.order)])
        with np.errstate(all="ignore"):
            for one in self.substitutes:
                theta[:, one.column] = one.back(theta)
        return theta

    def log_jacobian(self, theta: Floats) -> Floats:
        """What turns a log density of points into one of parameters."""
        total = np.full(len(theta), -np.log(self.scale).sum())
        for column in (*self.order[self.logarithmic], *self.simplexes.lasts):
            total -= np.log(theta[:, column].copy())
        for one in self.substitutes:
            total += one.log_slope(theta)
        return total

    def noise(self, keys: Seeds) -> Floats:
        """Unit noise: normal, and for whole numbers logistic, whose rounded mass is simple."""
        noise = np.empty((len(keys), len(self.order)))
        for k in range(0, self.continuous, 2):
            noise[:, k], second = normal_pair(keys, k + 1)
            if k + 1 < self.continuous:
                noise[:, k + 1] = second
        for k in range(self.continuous, len(self.order)):
            u = uniforms(keys, k + 2)
            noise[:, k] = LOGISTIC_SCALE * np.log(u / (1 - u))
        return noise

    def log_constant(self, sds: Floats) -> Floats:
        """The part of a Gaussian kernel's log density that depends on its widths alone."""
        smooth, whole = sds[..., : self.continuous], sds[..., self.continuous :]
        log_step_mass = np.log(-np.expm1(-1 / (LOGISTIC_SCALE * whole)))
        return log_step_mass.sum(axis=-1) - np.log(np.sqrt(2 * np.pi) * smooth).sum(axis=-1)


def unscaled(discrete: Flags, logarithmic: Flags, simplexes: Simplexes = NO_SHARES) -> Coordinates:
    """Coordinates that are not yet standardised. The flags are by parameter."""
    free = simplexes.free(len(discrete))
    order = free[np.argsort(discrete[free], kind="stable")]
    logarithmic = logarithmic[order] | np.isin(order, simplexes.ratios)
    zeros, ones = np.zeros(len(order)), np.ones(len(order))
    continuous = int((~discrete[free]).sum())
    return Coordinates(order, logarithmic, continuous, zeros, ones, zeros, zeros, simplexes)


def standardised(raw: Coordinates, theta: Floats, prior_quartiles: Floats) -> Coordinates:
    """Coordinates in which ``theta`` spans about 1.

    A single row has no spread, so it takes a tenth of the prior's interquartile range.
    """
    whole = np.arange(len(raw.order)) >= raw.continuous
    points = raw.to_points(theta)
    low, high = points.min(axis=0), points.max(axis=0)
    fallback = 0.1 * np.diff(raw.to_points(prior_quartiles), axis=0)[0]
    # 16 units in the last place. A logarithm is off by about one more, whatever its size.
    resolution = 16 * _EPSILON * (np.maximum(-low, high) + raw.logarithmic) + 1e-300
    scale = np.where(whole, 1.0, np.maximum(high - low, resolution))
    if len(theta) == 1:
        scale = np.where(whole, 1.0, np.maximum(fallback, resolution))
    least = np.where(whole, LEAST_WHOLE_SD, resolution / scale)
    return replace(
        raw,
        centre=np.where(whole, low, low + (high - low) / 2),
        scale=scale,
        least_sd=least,
        fallback_sd=np.maximum(least, fallback / scale if len(theta) == 1 else 0.0),
    )
