"""Distances from simulated outputs to the data. Missing values count for nothing.

A distance maps rows of flat outputs to one number each. A row's number must not depend on the
rows beside it, down to the last bit, so there are no matrix products here.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats
from abcdist.models.base import ROUNDING, Cutoff
from abcdist.models.measurements import Measurements


class Distance(ABC):
    @abstractmethod
    def __call__(self, outputs: Floats, data: Measurements) -> Floats:
        """One distance per row. NaN or infinity makes the simulation a counted failure."""

    def cutoff(self, tolerance: float, data: Measurements) -> Cutoff | None:
        """A bound that lets a solver give up early, if this distance can only grow."""
        return None


@dataclass(frozen=True)
class Norm(Distance):
    """``sum(weights * |output - observed|**power)``, or the root of that."""

    power: int
    root: bool = False
    weights: Floats | None = None

    def __call__(self, outputs: Floats, data: Measurements) -> Floats:
        observed = data.values
        missing = np.isnan(observed)
        with np.errstate(all="ignore"):
            residuals = outputs - observed
            if missing.any():
                residuals[:, missing] = 0.0
            if self.root and self.weights is None and residuals.shape[1] == 1:
                return np.abs(residuals[:, 0])
            terms = residuals * residuals if self.power == 2 else np.abs(residuals)
            total = (terms if self.weights is None else terms * self.weights).sum(axis=1)
            return np.sqrt(total) if self.root else total

    def cutoff(self, tolerance: float, data: Measurements) -> Cutoff | None:
        # The solver adds in another order, so leave room for rounding.
        limit = (tolerance * tolerance if self.root else tolerance) * (1 + ROUNDING)
        if not math.isfinite(limit):
            return None
        observed = data.values
        weights = ~np.isnan(observed) * (1.0 if self.weights is None else self.weights)
        return Cutoff(np.nan_to_num(observed), weights, self.power, limit)


EUCLIDEAN = Norm(power=2, root=True)


@dataclass(frozen=True)
class Cosine(Distance):
    """One minus the cosine between simulated and observed series, summed over the series."""

    def __call__(self, outputs: Floats, data: Measurements) -> Floats:
        one_vector = data.names is None or (data.shape is not None and len(data.shape) != 2)
        total = np.zeros(len(outputs))
        for indices in [np.arange(data.size)] if one_vector else data.series():
            if len(present := indices[~np.isnan(data.values[indices])]):
                simulated, observed = outputs.take(present, axis=1), data.values
                total += 1 - (_unit(simulated) * _unit(observed[None, present])).sum(axis=1)
        return np.maximum(total, 0.0)


def _unit(rows: Floats) -> Floats:
    """Rows of length 1. A row of zeros stays so, and is thereby at right angles to all."""
    with np.errstate(all="ignore"):
        largest = np.abs(rows).max(axis=1, keepdims=True)
        scaled = rows / np.where(largest == 0, 1.0, largest)
        return scaled / np.maximum(np.sqrt((scaled * scaled).sum(axis=1, keepdims=True)), 1.0)
