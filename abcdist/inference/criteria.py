"""What a simulation must do to be accepted: come within a tolerance, or be likely enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.population import Population


@dataclass(frozen=True)
class Within:
    tolerance: float

    def reweighed(self, population: Population) -> Floats:
        """The log weights that make an earlier population a sample of this posterior."""
        return np.where(population.distances <= self.tolerance, population.log_weights, -np.inf)


@dataclass(frozen=True)
class Tempered:
    """The posterior with the likelihood raised to ``1 / tolerance``, which is a temperature.

    The distance is minus the log likelihood, and enters the weight. A particle whose weight is
    below ``exp(log_level)`` is kept with that ratio as its chance, and its weight raised to the
    level. This leaves every expectation as it was, and the weights nearly equal.
    """

    tolerance: float
    log_level: float = -math.inf

    def reweighed(self, population: Population) -> Floats:
        cooling = 1 / self.tolerance - 1 / population.tolerance
        return population.log_weights - cooling * population.distances


Criterion = Within | Tempered
