"""The named distributions on the real numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.stats.distributions.base import Argument, Family, Interval, log_of, special
from abcdist.stats.distributions.domains import (
    FINITE,
    LOGARITHM,
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    PROBABILITY,
)
from abcdist.stats.streams import uniforms

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# With a small shape much of a gamma's or a beta's mass lies so near an end that it would round to
# it, where the density is infinite. Quantiles stay just inside.
_ABOVE_ZERO, BELOW_ONE = 1e-300, 1 - 2.0**-53


class Uniform(Interval):
    domains, values = (FINITE, FINITE), FINITE
    flat = True

    def check_prior(self) -> None:
        self.require_order(self.low, self.high)
        self.require(math.isfinite(self.high - self.low), "its width is too large to compute")

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * u

    def _log_density(self, x: Floats) -> Floats | float:
        return -log_of(self.high - self.low)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return np.log((self.high - x if upper else x - self.low) / (self.high - self.low))


class LogUniform(Interval):
    domains, values = (POSITIVE, POSITIVE), POSITIVE
    log_scale = flat = True

    def check_prior(self) -> None:
        self.require_order(self.low, self.high)
        self.require(self.low > 0, "low must be above 0: give the bounds, not their logarithms")

    def quantile(self, u: Floats) -> Floats:
        low, high = log_of(self.low), log_of(self.high)
        return np.clip(np.exp(low + (high - low) * u), self.low, self.high)

    def _log_density(self, x: Floats) -> Floats:
        return -np.log(x) - log_of(log_of(self.high) - log_of(self.low))

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return Uniform(np.log(self.low), np.log(self.high))._log_tail(np.log(x), upper)


@dataclass(frozen=True)
class Normal(Family):
    mean: Argument
    sd: Argument
    domains, values = (FINITE, NON_NEGATIVE), FINITE
    support = (-math.inf, math.inf)

    def check_prior(self) -> None:
        self.require(self.sd > 0, "sd must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self.mean + self.sd * special().ndtri(u)

    def _log_density(self, x: Floats) -> Floats:
        return -0.5 * np.square((x - self.mean) / self.sd) - log_of(self.sd) - _LOG_ROOT_TWO_PI

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return special().log_ndtr((self.mean - x if upper else x - self.mean) / self.sd)


@dataclass(frozen=True)
class TruncNormal(Family):
    """The interval is mirrored into the lower tail, where the normal's log CDF is precise."""

    mean: Argument
    sd: Argument
    low_: Argument
    high_: Argument
    domains, values = (FINITE, POSITIVE, NUMBER, NUMBER), FINITE

    @property
    def support(self) -> tuple[float, float]:
        return self.low_, self.high_

    def check_prior(self) -> None:
        self.require(self.sd > 0, "sd must be above 0")
        self.require_order(self.low, self.high)

    def _tails(self) -> tuple[float, float, float]:
        """The mirror's sign, and the log CDF at the two ends."""
        ends = [(end - self.mean) / self.sd for end in self.support]
        sign = -1.0 if ends[0] > 0 else 1.0
        below, above = special().log_ndtr(sorted(sign * end for end in ends))
        return sign, below, above

    def quantile(self, u: Floats) -> Floats:
        sign, below, above = self._tails()
        share = u if sign > 0 else 1 - u
        with np.errstate(divide="ignore"):
            log_probability = above + np.log(share + (1 - share) * math.exp(below - above))
        standard = sign * special().ndtri_exp(log_probability)
        return np.clip(self.mean + self.sd * standard, self.low, self.high)

    def _log_density(self, x: Floats) -> Floats:
        _, below, above = self._tails()
        log_mass = above + np.log(-np.expm1(below - above))
        return Normal(self.mean, self.sd)._log_density(x) - log_mass

    def _noise_tails(self) -> tuple[Floats, Floats, Floats]:
        """The mirror's sign, the log CDF at the upper end, and the share of it in the interval."""
        low, high = self.low - self.mean, self.high - self.mean
        sign = np.where(low > -high, -1.0, 1.0)
        ends = sign * low / self.sd, sign * high / self.sd
        log_upper = special().log_ndtr(np.maximum(*ends))
        return sign, log_upper, -np.expm1(special().log_ndtr(np.minimum(*ends)) - log_upper)

    def log_beyond(self, x: Floats, upper: bool) -> Floats:
        x = np.clip(x, self.low, self.high)
        ends = (x, self.high) if upper else (self.low, x)
        _, log_upper, share = self._noise_tails()
        _, log_own, own_share = TruncNormal(self.mean, self.sd, *ends)._noise_tails()
        return log_own + np.log(own_share) - log_upper - np.log(share)

    def draw(self, keys: Seeds) -> Floats:
        sign, log_upper, share = self._noise_tails()
        standard = special().ndtri_exp(log_upper + np.log1p(-share * uniforms(keys, 0)))
        return np.clip(self.mean + sign * self.sd * standard, self.low, self.high)

    def _noise_log_density(self, x: Floats) -> Floats:
        _, log_upper, share = self._noise_tails()
        return Normal(self.mean, self.sd)._log_density(x) - log_upper - np.log(share)


@dataclass(frozen=True)
class LogNormal(Family):
    meanlog: Argument
    sdlog: Argument
    domains, values = (LOGARITHM, NON_NEGATIVE), POSITIVE
    support = (0.0, math.inf)
    log_scale = True

    def check_prior(self) -> None:
        self.require(self.sdlog > 0, "sdlog must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return np.exp(Normal(self.meanlog, self.sdlog).quantile(u))

    def _log_density(self, x: Floats) -> Floats:
        logarithm = np.log(x)
        return Normal(self.meanlog, self.sdlog)._log_density(logarithm) - logarithm

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return Normal(self.meanlog, self.sdlog)._log_tail(np.log(x), upper)


@dataclass(frozen=True)
class Exponential(Family):
    scale: Argument
    domains, values = (NON_NEGATIVE,), NON_NEGATIVE
    support = (0.0, math.inf)

    def check_prior(self) -> None:
        self.require(self.scale > 0, "scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return -self.scale * np.log1p(-u)

    def _log_density(self, x: Floats) -> Floats:
        return -x / self.scale - log_of(self.scale)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return -x / self.scale if upper else np.log(-np.expm1(-x / self.scale))

    def draw(self, keys: Seeds) -> Floats:
        return -self.scale * np.log(uniforms(keys, 0))


@dataclass(frozen=True)
class Gamma(Family):
    shape: Argument
    scale: Argument
    domains, values = (POSITIVE, NON_NEGATIVE), NON_NEGATIVE
    support = (0.0, math.inf)

    def check_prior(self) -> None:
        self.require(self.shape > 0 and self.scale > 0, "shape and scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return np.maximum(self.scale * special().gammaincinv(self.shape, u), _ABOVE_ZERO)

    def _log_density(self, x: Floats) -> Floats:
        constant = math.lgamma(self.shape) + self.shape * math.log(self.scale)
        return special().xlogy(self.shape - 1, x) - x / self.scale - constant

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        mass = special().gammaincc if upper else special().gammainc
        return np.log(mass(self.shape, x / self.scale))

    def draw(self, keys: Seeds) -> Floats:
        return self._draw_by_rejection(keys, self.shape, self.scale)

    def _noise_log_density(self, x: Floats) -> Floats:
        power = special().xlogy(self.shape - 1, x / self.scale) - special().gammaln(self.shape)
        return power + Exponential(self.scale)._log_density(x)


@dataclass(frozen=True)
class Beta(Family):
    a: Argument
    b: Argument
    domains, values = (POSITIVE, POSITIVE), PROBABILITY
    support = (0.0, 1.0)

    def check_prior(self) -> None:
        self.require(self.a > 0 and self.b > 0, "a and b must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return np.clip(special().betaincinv(self.a, self.b, u), _ABOVE_ZERO, BELOW_ONE)

    def _log_density(self, x: Floats) -> Floats:
        powers = special().xlogy(self.a - 1, x) + special().xlog1py(self.b - 1, -x)
        return powers - special().betaln(self.a, self.b)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        a, b, end = (self.b, self.a, 1 - x) if upper else (self.a, self.b, x)
        return np.log(special().betainc(a, b, end))

    def draw(self, keys: Seeds) -> Floats:
        return self._draw_by_rejection(keys, self.a, self.b)


@dataclass(frozen=True)
class ChiSquare(Family):
    df: Argument
    domains, values = (POSITIVE,), NON_NEGATIVE
    support = (0.0, math.inf)

    @property
    def _gamma(self) -> Gamma:
        return Gamma(self.df / 2, 2.0)

    def check_prior(self) -> None:
        self.require(self.df > 0, "df must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self._gamma.quantile(u)

    def _log_density(self, x: Floats) -> Floats:
        return self._gamma._noise_log_density(x)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return self._gamma._log_tail(x, upper)

    def draw(self, keys: Seeds) -> Floats:
        return self._gamma.draw(keys)


@dataclass(frozen=True)
class Rayleigh(Family):
    scale: Argument
    domains, values = (NON_NEGATIVE,), NON_NEGATIVE
    support = (0.0, math.inf)

    def check_prior(self) -> None:
        self.require(self.scale > 0, "scale must be above 0")

    def quantile(self, u: Floats) -> Floats:
        return self.scale * np.sqrt(-2 * np.log1p(-u))

    def _log_density(self, x: Floats) -> Floats:
        return np.log(x) - 0.5 * np.square(x / self.scale) - 2 * log_of(self.scale)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        return Exponential(2.0)._log_tail(np.square(x / self.scale), upper)
