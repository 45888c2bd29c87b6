"""The factors of a joint prior. Arrays have a row for each parameter and a column for each draw."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Flags, Floats
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.tree import Expression, Name, Number, names
from abcdist.problem.prior_text import WrittenPrior
from abcdist.stats.distributions import Distribution
from abcdist.stats.distributions.continuous import TruncNormal
from abcdist.stats.distributions.multivariate import Dirichlet, Multivariate, Range
from abcdist.stats.distributions.truncated import Truncated

Known = Mapping[str, Floats]  # the values of parameters


class Factor(ABC):
    names: tuple[str, ...]
    needs = ""  # completes "it needs ...", where the arguments can be impossible

    @property
    def parents(self) -> tuple[str, ...]:
        return ()

    @property
    def simplexes(self) -> list[list[str]]:
        return []

    @abstractmethod
    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        """Of its parameters, given those of its parents."""

    @abstractmethod
    def transform(self, cube: Floats, known: Known) -> Floats:
        """NaN where the parents make it impossible."""

    @abstractmethod
    def log_density(self, known: Known) -> Floats:
        """It may be NaN, as well as minus infinity, outside the support."""


@dataclass(frozen=True, eq=False)
class Single(Factor):
    """One parameter, whose distribution has numbers for arguments."""

    names: tuple[str, ...]
    distribution: Distribution

    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        one = self.distribution
        return [Range(one.low, one.high, one.discrete, one.log_scale)]

    def transform(self, cube: Floats, known: Known) -> Floats:
        return self.distribution.quantile(cube[0])[None]

    def log_density(self, known: Known) -> Floats:
        return self.distribution.log_density(known[self.names[0]])


@dataclass(frozen=True, eq=False)
class Conditional(Factor):
    """One parameter, whose distribution has formulas of others for arguments."""

    names: tuple[str, ...]
    written: WrittenPrior

    @property
    def needs(self) -> str:  # type: ignore[override]
        bounds = "; and some mass between its bounds" * bool(self.written.bounds)
        return self.written.family.noise_conditions().replace("0 or more", "above 0") + bounds

    @property
    def parents(self) -> tuple[str, ...]:
        return names(*self.written.trees)

    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        """An end is known where it is a number or a plain parameter."""
        family, ends = self.written.family, []
        for side, choose in (("low", np.fmax), ("high", np.fmin)):
            whole = family(*(_end(tree, side, known) for tree in self.written.arguments))
            cut = self.written.bounds[side == "high" :][:1]
            widest = math.inf if side == "high" else 0.0 if family.log_scale else -math.inf
            candidates = [widest, getattr(whole, side), *(_end(tree, side, known) for tree in cut)]
            ends.append(float(choose.reduce(candidates)))
        if family.discrete:
            ends = [float(np.ceil(ends[0])), float(np.floor(ends[1]))]
        return [Range(ends[0], ends[1], family.discrete, family.log_scale)]

    def transform(self, cube: Floats, known: Known) -> Floats:
        distribution, possible = self._given(known)
        return np.where(possible, distribution.quantile(cube[0]), np.nan)[None]

    def log_density(self, known: Known) -> Floats:
        (distribution, possible), values = self._given(known), known[self.names[0]]
        density = getattr(distribution, "log_likelihood", distribution.log_density)
        return np.where(possible, density(values), -np.inf)

    def _given(self, known: Known) -> tuple[Distribution, Flags]:
        written = self.written
        whole, possible = written.family.as_noise([evaluate(t, known) for t in written.arguments])
        if not written.bounds and not isinstance(whole, TruncNormal):
            return whole, possible
        bounds = [evaluate(tree, known) for tree in written.bounds] or whole.support
        truncated = Truncated.of(whole, *bounds)
        return truncated, possible & truncated.possible()


def _end(tree: Expression, side: str, known: Mapping[str, Range]) -> float:
    if isinstance(tree, Name):
        return getattr(known[tree.name], side)
    return tree.value if isinstance(tree, Number) else math.nan


@dataclass(frozen=True, eq=False)
class Joint(Factor):
    """Several parameters, whose distribution has numbers for arguments."""

    names: tuple[str, ...]
    distribution: Multivariate

    @property
    def simplexes(self) -> list[list[str]]:
        return [[self.names[k] for k in group] for group in self.distribution.simplexes]

    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        return self.distribution.ranges

    def transform(self, cube: Floats, known: Known) -> Floats:
        return self.distribution.transform(cube)

    def log_density(self, known: Known) -> Floats:
        return self.distribution.log_density(np.array([known[name] for name in self.names]))


@dataclass(frozen=True, eq=False)
class Shares(Factor):
    """A Dirichlet distribution, whose concentrations are formulas."""

    names: tuple[str, ...]
    concentrations: Sequence[Expression]
    needs = "its arguments to be above 0"

    @property
    def parents(self) -> tuple[str, ...]:
        return names(*self.concentrations)

    @property
    def simplexes(self) -> list[list[str]]:
        return [list(self.names)]

    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        return [Range(0.0, 1.0)] * len(self.names)

    def transform(self, cube: Floats, known: Known) -> Floats:
        return self._given(known).transform(cube)

    def log_density(self, known: Known) -> Floats:
        return self._given(known).log_density(np.array([known[name] for name in self.names]))

    def _given(self, known: Known) -> Dirichlet:
        return Dirichlet([evaluate(tree, known) for tree in self.concentrations])


class Held(Factor):
    """Another factor, to draw from while some parameters are held at chosen values.

    Those may lie outside the prior, so it has no density, and accepts any numbers.
    """

    def __init__(self, factor: Factor, values: Mapping[str, float]) -> None:
        self.names, self.needs, self._factor = factor.names, factor.needs, factor
        self._held = {k: values[name] for k, name in enumerate(self.names) if name in values}

    @property
    def parents(self) -> tuple[str, ...]:
        return self._factor.parents

    def ranges(self, known: Mapping[str, Range]) -> list[Range]:
        return self._factor.ranges(known)

    def transform(self, cube: Floats, known: Known) -> Floats:
        drawn = np.array(self._factor.transform(cube, known), dtype=float)
        for k, value in self._held.items():
            drawn[k] = value
        for simplex in self._factor.simplexes:
            places = {self.names.index(name) for name in simplex}
            if free := sorted(places - self._held.keys()):
                left = 1 - sum(self._held.get(k, 0.0) for k in sorted(places))
                drawn[free] *= (max(left, 0.0) if left > -1e-9 else np.nan) / sum(drawn[free])
        return drawn

    def log_density(self, known: Known) -> Floats:
        return np.sum([0.0 * known[name] for name in self.names], axis=0)
