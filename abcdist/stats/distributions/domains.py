"""The sets of numbers that a distribution's arguments and values may lie in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Flags, Floats

# A solver may leave a quantity that decays to 0 slightly below it. That is rounding, and must not
# cut such parameters out of the posterior.
_SLACK = 1e-6


@dataclass(frozen=True)
class Domain:
    words: str  # completes "it must be ..."
    holds: Callable[[Floats], Flags]
    nearest: Callable[[Floats], Floats] | None = None

    def snapped(self, values: Floats) -> Floats:
        """With the values that miss the domain by a rounding error moved into it."""
        if self.nearest is None:
            return values
        nearest = self.nearest(values)
        if (nearest == values).all():
            return nearest
        return np.where(np.abs(nearest - values) <= _SLACK, nearest, values)


def _is_whole(values: Floats) -> Flags:
    """Beyond 2^53 a float cannot tell neighbouring whole numbers apart."""
    return (values == np.floor(values)) & (np.abs(values) <= 2.0**53)


NUMBER = Domain("a number", lambda x: ~np.isnan(x))
FINITE = Domain("finite", np.isfinite)
LOGARITHM = Domain("the logarithm of a number that is 0 or more", lambda x: x < np.inf)
POSITIVE = Domain("above 0", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Domain("0 or more", lambda x: (x >= 0) & (x < np.inf), lambda x: np.maximum(x, 0))
PROBABILITY = Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1), lambda x: np.clip(x, 0, 1))
WHOLE = Domain("a whole number", _is_whole, np.rint)
COUNT = Domain("a whole number, 0 or more", lambda x: _is_whole(x) & (x >= 0), np.rint)
