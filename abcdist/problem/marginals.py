"""One parameter's prior as users give it: text such as ``"uniform(0, 1)"``, or from scipy."""

from __future__ import annotations

import copyreg
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.problem.prior_text import read_prior
from abcdist.stats.distributions import Distribution

_NOT_LOADED = "This prior is Python code, which reading an archive never runs."


def as_distribution(given: object) -> Distribution:
    """The prior that a user gave, or that `Distribution.describe` described."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, str):
        return read_prior(given).distribution()
    if isinstance(given, Mapping) and "scipy" in given:
        return ScipyDistribution(_named_in_scipy(given))
    if isinstance(given, Mapping) and callable(given.get("custom")):
        return as_distribution(given["custom"]())
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return ScipyDistribution(given)
    if hasattr(given, "freeze") and _is_complete(given):
        return ScipyDistribution(given.freeze())
    if hasattr(given, "icdf") and hasattr(given, "logpdf") and not isinstance(given, type):
        classic = _classic(given)
        return ScipyVariable(given) if classic is None else ScipyDistribution(classic)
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


def _is_complete(family: Any) -> bool:
    """Whether it needs no arguments, as a histogram does not. A bare ``stats.norm`` is a slip."""
    from scipy import stats

    return not family.numargs and getattr(stats, str(family.name), None) is not family


def _classic(variable: Any) -> Any:
    """The frozen distribution that equals a random variable, which can be stored as numbers."""
    from scipy import stats

    kind = type(variable)
    name = kind.__name__ if kind.__module__.startswith("scipy.stats._new") else ""
    if name in ("Normal", "StandardNormal"):
        return stats.norm(variable.mu, variable.sigma)
    if name == "Uniform":
        return stats.uniform(variable.a, variable.b - variable.a)
    return stats.binom(variable.n, variable.p) if name == "Binomial" else None


def _table_of(family: Any) -> dict[str, Any] | None:
    """The stored form of a histogram, or of a list of values and their probabilities."""
    kind = type(family)
    if not kind.__module__.startswith("scipy."):
        return None
    if kind.__name__ == "rv_sample":
        return {"scipy": "rv_discrete", "table": [family.xk.tolist(), family.pk.tolist()]}
    if kind.__name__ == "rv_histogram" and hasattr(family, "_histogram"):
        table = [np.asarray(part, dtype=float).tolist() for part in family._histogram]
        return {"scipy": "rv_histogram", "table": table, "density": family._density in (None, True)}
    return None


def _named_in_scipy(description: Mapping[str, Any]) -> Any:
    from scipy import stats

    family = getattr(stats, str(description["scipy"]), None)
    if family is stats.rv_histogram:
        family = family(tuple(map(np.array, description["table"])), density=description["density"])
    elif family is stats.rv_discrete:
        family = family(values=description["table"])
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
        low, high = self._support = _support_of(frozen)
        if not low < high:
            raise InputError(
                f"is stats.{frozen.dist.name} with impossible arguments {frozen.args}. "
                "Mind that scipy's uniform takes (low, width)."
            )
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
        named = {"scipy": family.name} if known else _table_of(family)
        if not (plain and named):
            return _as_code(self.frozen)
        return {
            **named,
            "arguments": [_strict(value) for value in arguments],
            "keywords": {key: _strict(value) for key, value in keywords.items()},
        }


class ScipyVariable(Distribution):
    """A random variable of scipy's newer kind, such as ``stats.truncate(stats.Normal(), 0, 1)``."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        low, high = self._support = _support_of(variable)
        if not low < high:
            raise InputError(f"is {variable}, whose arguments are impossible.")
        self.discrete = any(k.__name__ == "DiscreteDistribution" for k in type(variable).__mro__)

    @property
    def support(self) -> tuple[float, float]:
        return self._support

    def quantile(self, u: Floats) -> Floats:
        return np.clip(self.variable.icdf(u), *self._support)

    def _log_density(self, x: Floats) -> Floats:
        return self.variable.logpmf(x) if self.discrete else self.variable.logpdf(x)

    def describe(self) -> dict[str, Any]:
        from scipy import stats

        # Left to itself, any stats.Normal inside it would be unpickled as the standard one.
        copyreg.pickle(stats.Normal, lambda one: (object.__new__, (type(one),), vars(one)))
        return _as_code(self.variable)


def _support_of(distribution: Any) -> tuple[float, float]:
    low, high = distribution.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError("holds several distributions. Give each parameter its own prior.")
    return float(low), float(high)


def _as_code(distribution: Any) -> dict[str, Any]:
    """Only callables are packed as code, so this one hands the distribution back."""
    return {"custom": functools.partial(lambda frozen: frozen, distribution)}


def _strict(value: float) -> float | str:
    """JSON has no infinity, so it is written as text."""
    return float(value) if np.isfinite(value) else repr(float(value))
