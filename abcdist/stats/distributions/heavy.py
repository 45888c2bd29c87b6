"""The named distributions with heavy tails. As noise, they let a fit pass over outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.stats.distributions.base import Argument, Family, log_of, special
from abcdist.stats.distributions.domains import FINITE, LOGARITHM, NON_NEGATIVE, POSITIVE
from abcdist.stats.streams import uniforms


@dataclass(frozen=True)
class Laplace(Family):
    location: Argument
    scale: Argument
    domains, values = (FINITE, NON_NEGATIVE), FINITE
    support = (-math.inf, math.inf)

    def check_prior(self) -> None:
        self.require(self.scale > 0, "scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self.location + self.scale * np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u))

    def _log_density(self, x: Floats) -> Floats:
        return -np.abs(x - self.location) / self.scale - log_of(2 * self.scale)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        beyond = (x - self.location) / self.scale * (1 if upper else -1)
        return np.where(beyond > 0, -beyond - math.log(2), np.log1p(-0.5 * np.exp(beyond)))


@dataclass(frozen=True)
class LogLaplace(Family):
    """Its natural logarithm is ``laplace(location, scale)``."""

    location: Argument
    scale: Argument
    domains, values = (LOGARITHM, NON_NEGATIVE), POSITIVE
    support = (0.0, math.inf)
    log_scale = True

    def check_prior(self) -> None:
        self.require(self.scale > 0, "scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return np.exp(Laplace(self.location, self.scale).quantile(u))

    def _log_density(self, x: Floats) -> Floats:
        logarithm = np.log(x)
        return Laplace(self.location, self.scale)._log_density(logarithm) - logarithm

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return Laplace(self.location, self.scale)._log_tail(np.log(x), upper)


@dataclass(frozen=True)
class Cauchy(Family):
    location: Argument
    scale: Argument
    domains, values = (FINITE, NON_NEGATIVE), FINITE
    support = (-math.inf, math.inf)

    def check_prior(self) -> None:
        self.require(self.scale > 0, "scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self.location + self.scale * np.sign(u - 0.5) / np.tan(np.pi * np.minimum(u, 1 - u))

    def _log_density(self, x: Floats) -> Floats:
        return -2 * np.log(np.hypot(x - self.location, self.scale)) + log_of(self.scale / math.pi)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return np.log(np.arctan2(self.scale, (x - self.location) * (1 if upper else -1)) / np.pi)


@dataclass(frozen=True)
class StudentT(Family):
    df: Argument
    location: Argument
    scale: Argument
    domains, values = (POSITIVE, FINITE, NON_NEGATIVE), FINITE
    support = (-math.inf, math.inf)

    def check_prior(self) -> None:
        self.require(self.df > 0 and self.scale > 0, "df and scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self.location + self.scale * special().stdtrit(self.df, u)

    def _log_density(self, x: Floats) -> Floats:
        squares = np.square((x - self.location) / self.scale) / self.df
        constant = special().betaln(self.df / 2, 0.5) + 0.5 * log_of(self.df) + log_of(self.scale)
        return -(self.df + 1) / 2 * np.log1p(squares) - constant

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        standard = (x - self.location) / self.scale
        return np.log(special().stdtr(self.df, -standard if upper else standard))

    def draw(self, keys: Seeds) -> Floats:
        """Bailey's polar method (1994, Math. Comp. 62, 779), as the quantile is slow."""
        radius = np.sqrt(self.df * np.expm1(-2 / self.df * np.log(uniforms(keys, 0))))
        return self.location + self.scale * radius * np.cos(2 * np.pi * uniforms(keys, 1))
