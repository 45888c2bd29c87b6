"""Distributions of several variables, which lie along the first axis of every array.

``transform`` turns independent uniform numbers into a draw, each variable by its quantile given
those before it (Rosenblatt 1952). That map is smooth, which the regressions of ``auto`` rely on.
Sums are loops, since a matrix product's rounding would depend on how many draws share the call.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats
from abcdist.stats.distributions.base import Argument, special
from abcdist.stats.distributions.continuous import Gamma, Normal
from abcdist.stats.distributions.heavy import StudentT

_LEAST_SHARE = 1e-300  # so that a ratio of two shares is finite
_ROUNDING = 1e-9  # by which shares may miss a sum of 1
_MOST_STEPS, _CLOSE = 60, 1e-10  # to a mixture's quantile, and the error allowed in its score
_MOST_VALUES = 500_000  # in one array of a mixture's terms


@dataclass(frozen=True)
class Range:
    """What is known of a variable's values without drawing any."""

    low: float = -math.inf
    high: float = math.inf
    discrete: bool = False
    log_scale: bool = False


class Multivariate(ABC):
    simplexes: tuple[tuple[int, ...], ...] = ()  # variables that sum to 1

    @property
    @abstractmethod
    def ranges(self) -> list[Range]: ...

    @abstractmethod
    def transform(self, cube: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, x: Floats) -> Floats:
        """It may be NaN, as well as minus infinity, outside the support."""


class Dirichlet(Multivariate):
    """A concentration is a number, or an array with a value for each draw."""

    def __init__(self, concentrations: list[Argument]) -> None:
        self._concentrations = [np.where(one > 0, one, np.nan) for one in concentrations]
        self.simplexes = (tuple(range(len(concentrations))),)

    @property
    def ranges(self) -> list[Range]:
        return [Range(0.0, 1.0)] * len(self._concentrations)

    def transform(self, cube: Floats) -> Floats:
        """By breaking a stick. The last uniform number is not needed."""
        shares, left = np.empty(cube.shape), np.ones(cube.shape[1])
        for k, own in enumerate(self._concentrations[:-1]):
            rest = sum(self._concentrations[k + 1 :])
            # The smaller part is computed, and the larger is its complement, so both are precise.
            small = cube[k] < special().betainc(own, rest, 0.5)
            a, b, u = (
                np.where(small, *two) for two in ((own, rest), (rest, own), (cube[k], 1 - cube[k]))
            )
            part = special().betaincinv(a, b, u)
            shares[k] = left * np.where(small, part, 1 - part)
            left = left * np.where(small, 1 - part, part)
        shares[-1] = left
        return np.maximum(shares, _LEAST_SHARE)

    def log_density(self, x: Floats) -> Floats:
        total = special().gammaln(sum(self._concentrations))
        for own, share in zip(self._concentrations, x, strict=True):
            total = total + (own - 1) * np.log(share) - special().gammaln(own)
        return np.where(on_simplex(x), total, -np.inf)


def on_simplex(shares: Floats) -> Floats:
    return (np.abs(sum(shares) - 1) < _ROUNDING) & (shares > 0).all(axis=0)


@dataclass(frozen=True, eq=False)
class MultivariateT(Multivariate):
    df: float
    location: Floats
    factor: Floats  # the lower Cholesky factor of its shape matrix

    @property
    def ranges(self) -> list[Range]:
        return [Range()] * len(self.location)

    def transform(self, cube: Floats) -> Floats:
        x, squares = np.zeros(cube.shape) + self.location[:, None], np.zeros(cube.shape[1])
        for k, u in enumerate(cube):
            step = self._given(k, squares).quantile(u)
            x[k:] += self.factor[k:, k, None] * step
            squares = squares + step * step
        return x

    def log_density(self, x: Floats) -> Floats:
        rest, (squares, total) = x - self.location[:, None], np.zeros((2, x.shape[1]))
        for k in range(len(x)):
            step = rest[k] / self.factor[k, k]
            total = total + self._given(k, squares)._log_density(step) - math.log(self.factor[k, k])
            rest[k:] -= self.factor[k:, k, None] * step
            squares = squares + step * step
        return total

    def _given(self, earlier: int, squares: Floats) -> StudentT:
        return StudentT(self.df + earlier, 0.0, np.sqrt((self.df + squares) / (self.df + earlier)))


@dataclass(frozen=True)
class NormalInverseGamma(Multivariate):
    """Of a normal distribution's mean and variance, with scipy's arguments."""

    mu: float
    lmbda: float
    a: float
    b: float

    @property
    def ranges(self) -> list[Range]:
        return [Range(), Range(0.0, math.inf, log_scale=True)]

    def transform(self, cube: Floats) -> Floats:
        variance = self.b / Gamma(self.a, 1.0).quantile(1 - cube[1])
        mean = Normal(self.mu, np.sqrt(variance / self.lmbda)).quantile(cube[0])
        return np.array([mean, variance])

    def log_density(self, x: Floats) -> Floats:
        of_variance = Gamma(self.a, 1 / self.b)._log_density(1 / x[1]) - 2 * np.log(x[1])
        return of_variance + Normal(self.mu, np.sqrt(x[1] / self.lmbda))._log_density(x[0])


@dataclass(frozen=True, eq=False)
class GaussianMixture(Multivariate):
    masses: Floats  # (components,), summing to 1
    means: Floats  # (components, variables)
    factors: Floats  # (components, variables, variables), lower Cholesky factors

    @property
    def ranges(self) -> list[Range]:
        return [Range()] * self.means.shape[1]

    def transform(self, cube: Floats) -> Floats:
        x = np.empty(cube.shape)
        for rows, next_one in self.in_batches(cube.shape[1]):
            for k, u in enumerate(cube[:, rows]):
                x[k, rows] = next_one.quantile(u)
                next_one.observe(x[k, rows])
        return x

    def log_density(self, x: Floats) -> Floats:
        total = np.zeros(x.shape[1])
        for rows, next_one in self.in_batches(x.shape[1]):
            for values in x[:, rows]:
                total[rows] += next_one.observe(values)
        return total

    def in_batches(self, count: int) -> Iterator[tuple[slice, NextVariable]]:
        size = max(1, _MOST_VALUES // self.means.size)
        for first in range(0, count, size):
            yield slice(first, first + size), NextVariable(self, min(size, count - first))


class NextVariable:
    """For each of some draws, a mixture's next variable given those that were observed so far."""

    def __init__(self, mixture: GaussianMixture, count: int) -> None:
        self._log_masses = np.tile(np.log(mixture.masses), (count, 1))
        self._means = np.repeat(mixture.means.T[:, None, :], count, axis=1)
        self._factors = mixture.factors

    def mass_between(self, low: Floats, high: Floats) -> Floats:
        low, high = self._standard(low), self._standard(high)
        mirror = np.where(low > 0, -1.0, 1.0)  # into the lower tail, which is precise
        masses = np.abs(special().ndtr(mirror * high) - special().ndtr(mirror * low))
        return (np.exp(self._log_masses) * masses).sum(axis=1)

    def quantile(self, u: Floats) -> Floats:
        """By Newton's method on the normal score, within a bracket that each step narrows."""
        wanted, sds = special().ndtri(u), self._factors[:, 0, 0]
        each = self._means[0] + sds * wanted[:, None]
        low, high, masses = each.min(axis=1), each.max(axis=1), np.exp(self._log_masses)
        x, rows = np.clip((masses * each).sum(axis=1), low, high), np.flatnonzero(low < high)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            # Mirrored into the lower tail, which is precise.
            here, side = x[rows], np.where(wanted[rows] > 0, -1.0, 1.0)
            steps, own = (here[:, None] - self._means[0][rows]) / sds, masses[rows]
            tail = (own * special().ndtr(side[:, None] * steps)).sum(axis=1)
            excess = (score := side * special().ndtri(tail)) - wanted[rows]
            slope = (own / sds * np.exp(-0.5 * steps * steps)).sum(axis=1) * np.exp(score**2 / 2)
            low[rows] = np.where(excess < 0, here, low[rows])
            high[rows] = np.where(excess < 0, high[rows], here)
            step, done = here - excess / slope, ~(np.abs(excess) > _CLOSE)
            inside = (low[rows] < step) & (step < high[rows])
            x[rows] = np.select([done, inside], [here, step], (low[rows] + high[rows]) / 2)
            rows = rows[~done]
        return x

    def observe(self, values: Floats) -> Floats:
        """Their log density. This then moves on to the variable after."""
        steps = self._standard(values)
        terms = self._log_masses + Normal(0.0, 1.0)._log_density(steps)
        terms -= np.log(self._factors[:, 0, 0].copy())
        largest = terms.max(axis=1)
        log_density = largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
        self._log_masses = terms - log_density[:, None]
        self._means = self._means[1:] + self._factors[:, 1:, 0].T[:, None, :] * steps
        self._factors = self._factors[:, 1:, 1:]
        return log_density

    def _standard(self, values: Floats) -> Floats:
        return (values[:, None] - self._means[0]) / self._factors[:, 0, 0]
