"""What a distribution of one variable offers, as a prior and as measurement noise."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from abcdist.arrays import Flags, Floats, Seeds
from abcdist.errors import InputError
from abcdist.jit.function import CompiledFunction
from abcdist.stats.distributions.domains import NUMBER, Domain
from abcdist.stats.streams import uniforms

Argument: TypeAlias = Any  # a float in a prior, and an array in noise

_LEAST_LOG_MASS = -700.0  # a float holds little less


class Distribution(ABC):
    """The distribution of one parameter."""

    discrete = False  # whole numbers only
    log_scale = False  # best perturbed, and plotted, in its logarithm
    flat = False  # continuous, and even on that scale

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @abstractmethod
    def quantile(self, u: Floats) -> Floats: ...

    @abstractmethod
    def _log_density(self, x: Floats) -> Floats | float:
        """The formula, which need only be right inside the support."""

    @abstractmethod
    def describe(self) -> Any:
        """What `marginals.as_distribution` rebuilds this from."""

    @property
    def low(self) -> float:
        return self.support[0]

    @property
    def high(self) -> float:
        return self.support[1]

    def log_density(self, x: Floats) -> Floats:
        """The log density, or log mass; minus infinity outside the support."""
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            value = self._log_density(x)
        # An infinite density, at the very edge of some gammas and betas, has no usable weight.
        inside = (x >= self.low) & (x <= self.high) & np.isfinite(value)
        if self.discrete:
            inside &= x == np.floor(x)
        return np.where(inside, value, -np.inf)


@dataclass(frozen=True)
class Family(Distribution):
    """A distribution that is written ``name(arguments)``. Its fields are the arguments.

    A prior has numbers for them, and is made by `as_prior`. Noise has arrays that broadcast to
    (simulations, measurements), and is made by `as_noise`. Noise may be degenerate, as a Poisson
    count with mean 0 is, so its ``domains`` are wider than what `check_prior` allows.

    A few families override `draw` or `_noise_log_density` with a second formula for the same
    distribution, which rounds differently. Replacing either would change the results of a seed.
    """

    domains: ClassVar[tuple[Domain, ...]]  # of the arguments of noise
    values: ClassVar[Domain]  # where its draws lie, whatever the arguments

    @classmethod
    def name(cls) -> str:
        return cls.__name__.lower()

    @classmethod
    def arguments(cls) -> list[str]:
        return [field.name.rstrip("_") for field in fields(cls)]

    @classmethod
    def signature(cls) -> str:
        return f"{cls.name()}({', '.join(cls.arguments())})"

    def describe(self) -> str:
        numbers = ", ".join(map(number_text, astuple(self)))
        return f"{self.name()}({numbers})"

    @classmethod
    def as_prior(cls, numbers: Sequence[float]) -> Self:
        prior = cls(*numbers)
        for name, domain, value in zip(cls.arguments(), cls.domains, numbers, strict=True):
            prior.require(domain is NUMBER or math.isfinite(value), f"{name} must be finite")
        prior.check_prior()
        return prior

    @abstractmethod
    def check_prior(self) -> None:
        """Raise `InputError` if these finite arguments make no proper prior."""

    def require(self, condition: bool, rule: str) -> None:
        if not condition:
            raise InputError(f"is {self.describe()}, but {rule}.")

    def require_order(self, low: float, high: float) -> None:
        self.require(low <= high, "its bounds are reversed: give the lower one first")
        self.require(low != high, "its bounds are equal: put a fixed value under 'constants'")

    @classmethod
    def as_noise(cls, arrays: Sequence[Floats]) -> tuple[Self, Flags]:
        """The noise, and where its arguments are possible. Elsewhere its results mean nothing."""
        possible, named = np.asarray(True), {}
        for name, domain, array in zip(cls.arguments(), cls.domains, arrays, strict=True):
            named[name] = domain.snapped(array)
            possible = possible & domain.holds(named[name])
        if "low" in named:
            possible = possible & cls._in_order(named["low"], named["high"])
        if not possible.all():  # rejection sampling might never end on these
            named = {name: np.where(possible, array, 1.0) for name, array in named.items()}
        return cls(*named.values()), possible

    @classmethod
    def noise_conditions(cls) -> str:
        """Completes "the noise needs ..."."""
        names = cls.arguments()
        each = [f"{name} to be {one.words}" for name, one in zip(names, cls.domains, strict=True)]
        return "; ".join(each + ["low to be below high"] * ("low" in names))

    @classmethod
    def noise_fault(cls, numbers: Sequence[float | None]) -> str | None:
        """What is wrong with the arguments that are known in advance, if anything."""
        known = {}
        for name, domain, number in zip(cls.arguments(), cls.domains, numbers, strict=True):
            if number is not None:
                known[name] = np.asarray(number)
                if not domain.holds(known[name]):
                    return f"{name} must be {domain.words}, not {number:g}"
        if "low" in known and "high" in known and not cls._in_order(known["low"], known["high"]):
            return "low must be below high"
        return None

    @classmethod
    def _in_order(cls, low: Floats, high: Floats) -> Flags:
        return low <= high if cls.discrete else low < high

    def draw(self, keys: Seeds) -> Floats:
        """A value for each key, which depends on that key and its own arguments alone."""
        return self.quantile(uniforms(keys, 0))

    def log_likelihood(self, observed: Floats) -> Floats:
        """The log density of noise. It is infinite or NaN where the noise has no spread."""
        inside = self.values.holds(observed) & (self.low <= observed) & (observed <= self.high)
        densities = self._noise_log_density(observed)
        if (
            np.ndim(densities) > 1
            and np.shape(densities)[-1:] == np.shape(observed)
            and inside.all()
        ):
            return np.asarray(densities)
        return np.where(inside, densities, -np.inf)

    def _noise_log_density(self, x: Floats) -> Floats | float:
        return self._log_density(x)

    def log_tail(self, x: Argument, upper: bool) -> Floats:
        """The log of a continuous distribution's mass above ``x``, or else below it."""
        with np.errstate(all="ignore"):
            x = np.clip(x, self.low, self.high)
            mass = self._log_tail(x, upper)
            if np.any(lost := (mass < _LEAST_LOG_MASS) & (self.low < x) & (x < self.high)):
                far = self._far_log_tail(x, upper)
                mass = np.where(lost & np.isfinite(far), far, mass)
        return mass

    def log_beyond(self, x: Floats, upper: bool) -> Floats:
        """The log likelihood of a value that is censored at ``x``, which it may equal."""
        return self.log_tail(x, upper)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        """The formula, for ``x`` in the support. It may underflow."""
        raise NotImplementedError(f"{self.name()} has no formula for its tails")

    def _far_log_tail(self, x: Floats, upper: bool) -> Floats:
        """So far out a density falls almost exponentially, which suits Gauss-Laguerre's rule."""
        here = self.log_likelihood(x)
        step = 1e-6 * np.minimum(np.abs(x), self.high - x) * (1 if upper else -1)
        length = step / (here - self.log_likelihood(x + step))  # over which it falls by e
        total = sum(
            weight * np.exp(node + self.log_likelihood(x + node * length) - here)
            for node, weight in zip(*_laguerre_rule(), strict=True)
        )
        return here + np.log(np.abs(length) * total)

    def _draw_by_rejection(self, keys: Seeds, *arguments: Argument) -> Floats:
        first, last, drawn = np.empty((3, *keys.shape))
        first[...], last[...] = arguments[0], arguments[-1]
        template = "abcdist.stats.distributions.rejection:sampler"
        sampler = CompiledFunction(template, f"family = {self.name()!r}", 1)
        sampler(count=keys.size, keys=keys.ravel(), first=first, last=last, drawn=drawn)
        return drawn


@dataclass(frozen=True)
class Interval(Family):
    """A family whose only arguments are the ends of its support."""

    low_: Argument
    high_: Argument

    @property
    def support(self) -> tuple[float, float]:
        return self.low_, self.high_


@functools.cache
def _laguerre_rule() -> tuple[Floats, Floats]:
    return special().roots_laguerre(12)


def number_text(value: float) -> str:
    """Short, and read back as the same number."""
    return repr(float(value)).removesuffix(".0")


def log_of(argument: Argument) -> Argument:
    """A prior's numbers take the C library's logarithm. numpy's can differ in the last bit."""
    return math.log(argument) if type(argument) is float else np.log(argument)


def special() -> Any:
    """``scipy.special``, which is slow to import and which many problems never need."""
    import scipy.special

    return scipy.special
