"""A continuous prior that is cut to an interval, and normalised again."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcdist.arrays import Flags, Floats, Integers
from abcdist.errors import InputError
from abcdist.stats.distributions.base import Argument, Distribution, Family, number_text
from abcdist.stats.distributions.continuous import BELOW_ONE, Normal, TruncNormal

SIGNATURE = "truncated(distribution, low, high)"

_ORDINARY_MASS = 1e-5  # with less, the whole distribution's quantiles are too coarse
_LEAST_SHARE = 1e-11  # of a tail. Less than this is a difference that rounding has spoilt
_SIGN_BIT = np.int64(-(2**63))


@dataclass(frozen=True)
class Truncated(Distribution):
    """Masses are logarithms of the nearer tail, so the interval may lie far out in it.

    The bounds and the arguments of ``whole`` may be arrays, with a value for each point.
    """

    whole: Family
    low_: Argument
    high_: Argument

    @classmethod
    def of(cls, whole: Family, low: Argument, high: Argument) -> Truncated:
        """With bounds that lie within the support of ``whole``."""
        low, high = np.maximum(low, whole.low), np.minimum(high, whole.high)
        if isinstance(whole, TruncNormal):
            whole = Normal(whole.mean, whole.sd)
        return cls(whole, low, high)

    @classmethod
    def as_prior(cls, whole: Family, low: float, high: float) -> Truncated:
        start = f"cuts {whole.describe()} to between {low:g} and {high:g}, but"
        if whole.discrete:
            raise InputError(f"{start} that is discrete. Bound it under 'constraints'.")
        if low > high:
            raise InputError(f"{start} the bounds are reversed: give the lower one first.")
        if low == high:
            raise InputError(f"{start} the bounds are equal: put a fixed value under 'constants'.")
        prior = cls.of(whole, low, high)
        if prior.low >= prior.high:
            raise InputError(f"{start} it lies between {whole.low:g} and {whole.high:g}.")
        if not prior.possible():
            raise InputError(
                f"{start} its mass there is too small to compute. If it is flat there, write "
                f"uniform({low:g}, {high:g})."
            )
        return prior

    @property
    def log_scale(self) -> bool:  # type: ignore[override]
        return self.whole.log_scale

    @property
    def support(self) -> tuple[float, float]:
        return self.low_, self.high_

    def describe(self) -> str:
        bounds = ", ".join(map(number_text, self.support))
        return f"truncated({self.whole.describe()}, {bounds})"

    def possible(self) -> Flags:
        """Whether the interval has a mass that can be computed."""
        _, log_tail, share = self._tail
        return (share > _LEAST_SHARE) & np.isfinite(log_tail)

    @cached_property
    def _tail(self) -> tuple[Flags, Floats, Floats]:
        """Of the smaller tail that holds the interval: whether it is the upper one, its log mass,
        and the interval's share of it."""
        below = [self.whole.log_tail(end, upper=False) for end in self.support]
        above = [self.whole.log_tail(end, upper=True) for end in self.support]
        upper = above[0] < below[1]
        log_tail, log_rest = (
            np.where(upper, above[0], below[1]),
            np.where(upper, above[1], below[0]),
        )
        with np.errstate(all="ignore"):
            return upper, log_tail, -np.expm1(log_rest - log_tail)

    def _log_density(self, x: Floats) -> Floats:
        _, log_tail, share = self._tail
        return self.whole._noise_log_density(x) - log_tail - np.log(share)

    def quantile(self, u: Floats) -> Floats:
        upper, log_tail, share = self._tail
        with np.errstate(all="ignore"):
            # The mass between the quantile and the far end of the tail.
            wanted = log_tail + np.log(1 - share + share * np.where(upper, 1 - u, u))
            below = np.where(upper, -np.expm1(wanted), np.exp(wanted))
            x = self.whole.quantile(np.clip(below, 1e-300, BELOW_ONE))
            if np.any(far := log_tail + np.log(share) < math.log(_ORDINARY_MASS)):
                x = np.where(far, self._by_bisection(wanted, upper), x)
        return np.clip(x, self.low, self.high)

    def _by_bisection(self, wanted: Floats, upper: Flags) -> Floats:
        """Halving the number of floats between the bounds finds the last bit in 64 steps."""
        low, high = (_ranks(np.full(wanted.shape, end).view(np.int64)) for end in self.support)
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x, too_low = _ranks(middle).view(float), np.zeros(wanted.shape, dtype=bool)
            if upper.any():
                too_low |= upper & (self.whole.log_tail(x, upper=True) > wanted)
            if not upper.all():
                too_low |= ~upper & (self.whole.log_tail(x, upper=False) < wanted)
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return _ranks(high).view(float)


def _ranks(bits: Integers) -> Integers:
    """Turns the bits of floats into integers in the same order, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)
