"""Map bounded parameters to the whole real line and back, so that nothing drawn can leave them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from abcdist.arrays import Floats

_NEAREST = 1e-12  # a particle on a bound is put this share of the way inside


@dataclass(frozen=True)
class Bounds:
    """Two bounds take the normal quantile function, under which a flat density that ends at a
    bound becomes a Gaussian tail. One bound takes the logarithm of the distance from it."""

    low: float
    high: float
    logarithmic: bool = False

    def to_unbounded(self, values: Floats) -> Floats:
        low, high = self._ends()
        values = np.log(values) if self.logarithmic else values
        if np.isfinite(low) and np.isfinite(high):
            # From the nearer end, which keeps every digit of a narrow posterior beside it.
            above, below = values - low, high - values
            depth = special.ndtri(_inside(np.minimum(above, below)) / (high - low))
            return np.where(above < below, depth, -depth)
        if np.isfinite(low) or np.isfinite(high):
            return np.log(_inside(values - low if np.isfinite(low) else high - values))
        return values

    def from_unbounded(self, points: Floats) -> Floats:
        low, high = self._ends()
        values = points
        if np.isfinite(low) and np.isfinite(high):
            inset = (high - low) * special.ndtr(-np.abs(points))
            values = np.where(points < 0, low + inset, high - inset)
        elif np.isfinite(low) or np.isfinite(high):
            values = low + np.exp(points) if np.isfinite(low) else high - np.exp(points)
        return np.clip(np.exp(values) if self.logarithmic else values, self.low, self.high)

    def log_slope(self, values: Floats) -> Floats:
        """The logarithm of the derivative of `to_unbounded`, in size."""
        (low, high), points = self._ends(), self.to_unbounded(values)
        total = -np.log(values) if self.logarithmic else np.zeros(values.shape)
        if np.isfinite(low) and np.isfinite(high):
            return total + 0.5 * (points * points + np.log(2 * np.pi)) - np.log(high - low)
        return total - points if np.isfinite(low) or np.isfinite(high) else total

    def _ends(self) -> Floats:
        ends = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            return np.log(ends) if self.logarithmic else ends


def _inside(distances: Floats) -> Floats:
    return np.where(distances > 0, distances, _NEAREST * distances.max())
