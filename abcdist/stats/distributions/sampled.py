"""A marginal distribution that has no formula, and is known from draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.stats.distributions.base import Distribution, special
from abcdist.stats.distributions.multivariate import Range

_KNOT_SCORES = np.linspace(-3.3, 3.3, 27)  # normal scores, at whose quantiles the density may bend
_FEW_VALUES = 60  # whole numbers, up to which each is counted


class Sampled(Distribution):
    """Good enough to plot, and to compare a posterior with. It draws when it is first asked."""

    def __init__(self, range: Range, draws: Callable[[], Floats]) -> None:
        self._range, self._draws = range, draws
        self.discrete, self.log_scale = range.discrete, range.log_scale

    @property
    def support(self) -> tuple[float, float]:
        return self._range.low, self._range.high

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self._draws())

    def quantile(self, u: Floats) -> Floats:
        count = len(self._sorted)
        return self._sorted[np.minimum(u * count, count - 1).astype(int)]

    def _log_density(self, x: Floats) -> Floats:
        draws = self._sorted
        if self.discrete and len(np.unique(draws)) <= _FEW_VALUES:
            counts = np.searchsorted(draws, x, "right") - np.searchsorted(draws, x)
            return np.log(counts / len(draws))
        knots = np.unique(self.quantile(special().ndtr(_KNOT_SCORES)))
        if len(knots) < 2:
            return np.full(x.shape, -np.inf)
        masses = np.diff(np.searchsorted(draws, knots)) / len(draws)
        scaled, knots = (np.log(x), np.log(knots)) if self.log_scale else (x, knots)
        heights = np.interp(scaled, (knots[1:] + knots[:-1]) / 2, np.log(masses / np.diff(knots)))
        seen = (x >= draws[0]) & (x <= draws[-1])
        return np.where(seen, heights - (scaled if self.log_scale else 0.0), -np.inf)

    def describe(self) -> Any:
        raise InputError("is one margin of another model's joint prior. State that prior again.")
