"""The named distributions on the whole numbers."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.stats.distributions.base import Argument, Family, Interval, log_of, special
from abcdist.stats.distributions.continuous import Beta
from abcdist.stats.distributions.domains import COUNT, NON_NEGATIVE, POSITIVE, PROBABILITY, WHOLE

_LARGEST_WHOLE = 2.0**52  # so that the width of an interval is still an exact float


class Integer(Interval):
    domains, values = (WHOLE, WHOLE), WHOLE
    discrete = True

    def check_prior(self) -> None:
        self.require(self.low <= self.high, "its bounds are reversed: give the lower one first")
        self.require(self.low % 1 == 0 and self.high % 1 == 0, "its bounds must be whole numbers")
        self.require(max(-self.low, self.high) < _LARGEST_WHOLE, "its bounds must be below 2^52")

    def quantile(self, u: Floats) -> Floats:
        return np.minimum(self.low + np.floor((self.high - self.low + 1) * u), self.high)

    def _log_density(self, x: Floats) -> Floats | float:
        return -log_of(self.high - self.low + 1)

    def log_beyond(self, x: Floats, upper: bool) -> Floats:
        count = self.high - np.ceil(x) if upper else np.floor(x) - self.low
        return np.log(np.clip((count + 1) / (self.high - self.low + 1), 0, 1))


class _Count(Family):
    """Quantiles of counts have no closed form, so a prior imports ``scipy.stats`` for them."""

    values = COUNT
    discrete = True

    @abstractmethod
    def _in_scipy(self) -> tuple[str, tuple[float, ...]]:
        """Its name and arguments in ``scipy.stats``."""

    def _call_scipy(self, method: str, x: Floats) -> Any:
        from scipy import stats

        name, arguments = self._in_scipy()
        return getattr(getattr(stats, name), method)(x, *arguments)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def quantile(self, u: Floats) -> Floats:
        return np.maximum(self._call_scipy("ppf", u), 0.0)

    def _log_density(self, x: Floats) -> Floats:
        return self._call_scipy("logpmf", x)

    @abstractmethod
    def _mass(self, count: Floats, upper: bool) -> Floats:
        """Of the values above ``count``, or else of the rest, for a count below the largest."""

    def log_beyond(self, x: Floats, upper: bool) -> Floats:
        nearest = np.ceil(x) if upper else np.floor(x)
        count = nearest - upper
        mass = self._mass(np.clip(count, 0, self.high - 1), upper)
        mass = np.where(count < 0, upper, np.where(count >= self.high, not upper, mass))
        if (mass > 0).all():
            return np.log(mass)
        # Where that underflows, the terms fall almost geometrically.
        first, second = (self.log_likelihood(nearest + step) for step in (0, 2 * upper - 1))
        far = first - np.log1p(-np.exp(np.minimum(second - first, -1e-9)))
        return np.where(mass > 0, np.log(mass), np.where(np.isnan(far), -np.inf, far))


@dataclass(frozen=True)
class Poisson(_Count):
    mean: Argument
    domains = (NON_NEGATIVE,)

    def check_prior(self) -> None:
        self.require(self.mean > 0, "mean must be above 0")

    def _in_scipy(self) -> tuple[str, tuple[float, ...]]:
        return "poisson", (self.mean,)

    def draw(self, keys: Seeds) -> Floats:
        return self._draw_by_rejection(keys, self.mean)

    def _mass(self, count: Floats, upper: bool) -> Floats:
        return (special().gammainc if upper else special().gammaincc)(count + 1, self.mean)

    def _noise_log_density(self, x: Floats) -> Floats:
        return special().xlogy(x, self.mean) - self.mean - special().gammaln(x + 1)


@dataclass(frozen=True)
class Binomial(_Count):
    n: Argument
    p: Argument
    domains = (COUNT, PROBABILITY)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, self.n

    def check_prior(self) -> None:
        self.require(self.n >= 1 and self.n % 1 == 0, "n must be a whole number, at least 1")
        self.require(0 < self.p < 1, "p must lie between 0 and 1")

    def _in_scipy(self) -> tuple[str, tuple[float, ...]]:
        return "binom", (self.n, self.p)

    def draw(self, keys: Seeds) -> Floats:
        return self._draw_by_rejection(keys, self.n, self.p)

    def _mass(self, count: Floats, upper: bool) -> Floats:
        return (special().betainc if upper else special().betaincc)(
            count + 1, self.n - count, self.p
        )

    def _noise_log_density(self, x: Floats) -> Floats:
        return Beta(x + 1, self.n - x + 1)._log_density(self.p) - np.log(self.n + 1)


@dataclass(frozen=True)
class NegBinomial(_Count):
    """Its variance is ``mean + mean**2 / dispersion``."""

    mean: Argument
    dispersion: Argument
    domains = (NON_NEGATIVE, POSITIVE)

    def check_prior(self) -> None:
        self.require(self.mean > 0 and self.dispersion > 0, "mean and dispersion must be above 0")

    def _in_scipy(self) -> tuple[str, tuple[float, ...]]:
        return "nbinom", (self.dispersion, self.dispersion / (self.dispersion + self.mean))

    def draw(self, keys: Seeds) -> Floats:
        return self._draw_by_rejection(keys, self.mean, self.dispersion)

    def _mass(self, count: Floats, upper: bool) -> Floats:
        incomplete = special().betainc if upper else special().betaincc
        return incomplete(count + 1, self.dispersion, self.mean / (self.mean + self.dispersion))

    def _noise_log_density(self, x: Floats) -> Floats:
        mean, dispersion = self.mean, self.dispersion
        log_ways = -special().betaln(dispersion, x + 1) - np.log(dispersion + x)
        log_failures = special().xlogy(x, mean / (mean + dispersion))
        return log_ways + log_failures - dispersion * np.log1p(mean / dispersion)
