"""Coordinates that straighten a hierarchy's funnel.

Where z is ``normal(mu, tau)`` and the data say little of it, its width follows tau over decades,
and no one kernel fits. Then (z - mu) / tau is the better coordinate. Where the data fix z, z itself
is. So the coordinate is (z - mu) / tau^power, with the power that suits the particles
(Papaspiliopoulos, Roberts and Sköld 2007).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Floats
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.tree import Expression, names
from abcdist.problem.joint.factors import Conditional

# Those whose last two arguments are a location and a scale, of the value or of its logarithm.
_FAMILIES = ("normal", "lognormal", "laplace", "loglaplace", "studentt", "cauchy")
_POWERS = (0.25, 0.5, 0.75, 1.0)
_LEAST_PARTICLES = 30
_LEAST_GAIN = 0.02  # in mean log density


@dataclass(frozen=True)
class NonCentred:
    """A `coordinates.Substitute`. ``parameters`` names the columns of ``theta``."""

    parameters: tuple[str, ...]
    column: int
    location: Expression
    scale: Expression
    logarithmic: bool
    power: float = 0.0

    def forward(self, theta: Floats) -> Floats:
        location, scale = self._given(theta)
        return (self._own(theta) - location) / scale

    def back(self, theta: Floats) -> Floats:
        location, scale = self._given(theta)
        values = location + scale * theta[:, self.column]
        return np.exp(values) if self.logarithmic else values

    def log_slope(self, theta: Floats) -> Floats:
        return -np.log(self._given(theta)[1]) - (self._own(theta) if self.logarithmic else 0.0)

    def fitted(self, theta: Floats) -> NonCentred | None:
        """None if the parameter is best left as it is."""
        if len(theta) < _LEAST_PARTICLES:
            return None
        with np.errstate(all="ignore"):
            best = max((replace(self, power=one) for one in _POWERS), key=lambda c: c._fit(theta))
            return best if best._fit(theta) > self._fit(theta) + _LEAST_GAIN else None

    def _fit(self, theta: Floats) -> float:
        """The mean log density under a Gaussian regression on the location, up to a constant."""
        values, location = self.forward(theta), self._given(theta)[0] + np.zeros(len(theta))
        values, location = values - values.mean(), location - location.mean()
        values -= location * (values * location).sum() / ((location * location).sum() + 1e-300)
        return float(self.log_slope(theta).mean() - np.log(values.std()))

    def _own(self, theta: Floats) -> Floats:
        values = theta[:, self.column].copy()
        return np.log(values) if self.logarithmic else values

    def _given(self, theta: Floats) -> tuple[Floats, Floats]:
        used = names(self.location, self.scale)
        known = {name: theta[:, self.parameters.index(name)].copy() for name in used}
        return evaluate(self.location, known), evaluate(self.scale, known) ** self.power


def non_centred(factor: Conditional, parameters: tuple[str, ...]) -> NonCentred | None:
    """If the factor has a scale that depends on other parameters."""
    family, arguments = factor.written.family, factor.written.arguments
    if family.name() not in _FAMILIES or not names(arguments[-1]):
        return None
    column = parameters.index(factor.names[0])
    return NonCentred(parameters, column, arguments[-2], arguments[-1], family.log_scale)
