"""The joint prior of one model's parameters. Samplers and analysis know no other view of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abcdist.arrays import Flags, Floats, Integers, Seeds
from abcdist.problem.marginals import Opaque
from abcdist.stats.coordinates import Coordinates, Substitute, standardised, unscaled
from abcdist.stats.distributions import Distribution
from abcdist.stats.simplexes import NO_SHARES
from abcdist.stats.streams import FIRST_PARAMETER, uniforms


class Prior(ABC):
    """``theta`` has a row for each particle, and a column for each of ``names``."""

    names: tuple[str, ...]
    discrete: Flags  # parameters that take whole values only
    log_scale: Flags  # parameters that are best perturbed in their logarithm
    simplexes = NO_SHARES  # parameters that sum to 1
    whole = True  # every `uncut` draw lies in the support
    flat = False  # even over a box, in the logarithms of those that have a log scale
    log_mass = 0.0  # of the share of them that do

    def __len__(self) -> int:
        return len(self.names)

    @property
    def free(self) -> Integers:
        """The columns that determine the others. `log_density` is a density of these."""
        return self.simplexes.free(len(self))

    @abstractmethod
    def transform(self, cube: Floats) -> Floats:
        """The draws that rows of independent uniform numbers stand for. All lie in the support."""

    @abstractmethod
    def log_density(self, theta: Floats) -> Floats:
        """Normalised, so that evidences are right. Minus infinity outside the support."""

    def uncut(self, cube: Floats) -> Floats:
        """As `transform`, but with no notice taken of constraints, which keeps the map smooth."""
        return self.transform(cube)

    def allows(self, theta: Floats) -> Flags:
        """Whether rows, whose values each lie in their own range, are possible together."""
        return np.ones(len(theta), dtype=bool)

    def admits(self, cube: Floats) -> Flags:
        """Whether it allows the `uncut` draws that these numbers stand for."""
        return np.ones(len(cube), dtype=bool)

    def quartiles(self) -> Floats:
        """A row of lower quartiles, and one of upper ones."""
        return self.transform(np.repeat([[0.25], [0.75]], len(self), axis=1))

    def related(self) -> Flags:
        """For each pair of parameters, whether the prior itself may correlate them."""
        return np.eye(len(self), dtype=bool)

    def margins(self, theta: Floats) -> list[tuple[str, Floats]]:
        """Each constraint that is an inequality, and by how much the rows meet it."""
        return []

    def marginal(self, column: int) -> Distribution | None:
        """One parameter's own prior, to compare its posterior with. None if it is not known."""
        return None

    def sample(self, keys: Seeds) -> Floats:
        """One draw for each key."""
        numbers = FIRST_PARAMETER + np.arange(len(self))
        return self.transform(uniforms(keys, numbers[:, None]).T)

    def substitutes(self, theta: Floats) -> list[Substitute]:
        """Quantities in which particles like ``theta`` are nearer to normal."""
        return []

    def coordinates(self, theta: Floats, linear: Sequence[int] = ()) -> Coordinates:
        """The free coordinates in which to perturb particles like ``theta``.

        The parameters in the columns ``linear`` keep their own scale, unless they are shares.
        """
        substitutes = tuple(one for one in self.substitutes(theta) if one.column not in linear)
        plain = [*linear, *(one.column for one in substitutes)]
        logarithmic = self.log_scale & ~np.isin(np.arange(len(self)), plain)
        raw = replace(unscaled(self.discrete, logarithmic, self.simplexes), substitutes=substitutes)
        return standardised(raw, theta, self.quartiles())


class IndependentPrior(Prior):
    """A product of marginal distributions."""

    def __init__(self, marginals: Mapping[str, Distribution]) -> None:
        self.names, self._marginals = tuple(marginals), tuple(marginals.values())
        self.discrete = np.array([one.discrete for one in self._marginals], dtype=bool)
        self.log_scale = np.array([one.log_scale for one in self._marginals], dtype=bool)
        self.flat = bool(marginals) and all(one.flat for one in self._marginals)

    def marginal(self, column: int) -> Distribution | None:
        return None if isinstance(one := self._marginals[column], Opaque) else one

    def transform(self, cube: Floats) -> Floats:
        theta = np.empty(cube.shape)
        for column, shares in enumerate(np.ascontiguousarray(cube.T)):
            theta[:, column] = self._marginals[column].quantile(shares)
        return theta

    def log_density(self, theta: Floats) -> Floats:
        total = np.zeros(len(theta))
        for marginal, values in zip(self._marginals, np.ascontiguousarray(theta.T), strict=True):
            total += marginal.log_density(values)
        return total
