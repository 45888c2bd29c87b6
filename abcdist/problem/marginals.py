"""One parameter's prior as users give it: text such as ``"uniform(0, 1)"``, or from scipy."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.models.language.expressions.parser import constant_value
from abcdist.problem.prior_text import read_prior
from abcdist.stats.distributions import Distribution
from abcdist.stats.distributions.truncated import Truncated

_NOT_LOADED = "This prior is Python code, which reading an archive never runs."


def as_distribution(given: object) -> Distribution:
    """The prior that a user gave, or that `Distribution.describe` described."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, str):
        return _parse(given)
    if isinstance(given, Mapping) and "scipy" in given:
        return ScipyDistribution(_named_in_scipy(given))
    if isinstance(given, Mapping) and callable(given.get("custom")):
        return ScipyDistribution(given["custom"]())
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return ScipyDistribution(given)
    if isinstance(given, int | float):
        raise InputError(
            f"is the number {given}, not a distribution. Put a fixed value under 'constants', "
            'or give a range, such as "uniform(0, 1)".'
        )
    raise InputError(
        f"is a {type(given).__name__}, not a distribution of one variable. Give text such as "
        '"uniform(0, 1)", or in Python a frozen scipy distribution such as stats.norm(0, 1).'
    )


def stored_distribution(description: object) -> Distribution:
    """The prior that an archive describes, without running any stored code."""
    if isinstance(description, Mapping) and "custom" in description:
        return Opaque(description)
    return as_distribution(description)


def _parse(text: str) -> Distribution:
    written = read_prior(text)
    whole = written.family.as_prior([float(constant_value(tree)) for tree in written.arguments])
    if not written.bounds:
        return whole
    return Truncated.as_prior(whole, *(float(constant_value(tree)) for tree in written.bounds))


def _named_in_scipy(description: Mapping[str, Any]) -> Any:
    from scipy import stats

    family = getattr(stats, str(description["scipy"]), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"names {description['scipy']!r}, which is no distribution of scipy's.")
    keywords = {key: float(value) for key, value in description.get("keywords", {}).items()}
    return family(*map(float, description.get("arguments", ())), **keywords)


class Opaque(Distribution):
    """A stored prior that only the user's own code could rebuild. Nothing is known of it."""

    support = (-math.inf, math.inf)

    def __init__(self, description: Mapping[str, Any]) -> None:
        self._description = description

    def quantile(self, u: Floats) -> Floats:
        raise InputError(_NOT_LOADED)

    def _log_density(self, x: Floats) -> Floats:
        raise InputError(_NOT_LOADED)

    def describe(self) -> Mapping[str, Any]:
        return self._description


class ScipyDistribution(Distribution):
    """Any frozen ``scipy.stats`` distribution of one variable."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        low, high = frozen.support()
        if np.ndim(low) or np.ndim(high):
            raise InputError("holds several distributions. Give each parameter its own prior.")
        if not low < high:
            raise InputError(
                f"is stats.{frozen.dist.name} with impossible arguments {frozen.args}. "
                "Mind that scipy's uniform takes (low, width)."
            )
        self._support = float(low), float(high)
        self.discrete = hasattr(frozen.dist, "pmf")
        self.log_scale = frozen.dist.name in ("lognorm", "loguniform", "reciprocal") and low >= 0
        if self.discrete and np.any(self.quantile(np.linspace(0.001, 0.999, 50)) % 1):
            raise InputError("is discrete, but not on whole numbers. Rescale it in the simulator.")

    @property
    def support(self) -> tuple[float, float]:
        return self._support

    def quantile(self, u: Floats) -> Floats:
        return np.clip(self.frozen.ppf(u), *self._support)

    def _log_density(self, x: Floats) -> Floats:
        return self.frozen.logpmf(x) if self.discrete else self.frozen.logpdf(x)

    def describe(self) -> dict[str, Any]:
        from scipy import stats

        family: Any = self.frozen.dist
        arguments, keywords = self.frozen.args, self.frozen.kwds
        plain = all(np.ndim(value) == 0 for value in (*arguments, *keywords.values()))
        known = type(getattr(stats, str(family.name), None)) is type(family)
        if not (plain and known):
            # Only callables are packed as code, so this one hands the distribution back.
            return {"custom": functools.partial(lambda frozen: frozen, self.frozen)}
        return {
            "scipy": family.name,
            "arguments": [_strict(value) for value in arguments],
            "keywords": {key: _strict(value) for key, value in keywords.items()},
        }


def _strict(value: float) -> float | str:
    """JSON has no infinity, so it is written as text."""
    return float(value) if np.isfinite(value) else repr(float(value))
