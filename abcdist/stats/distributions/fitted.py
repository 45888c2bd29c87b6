"""A density that was fitted to particles: a Gaussian mixture, after a map of each variable.

An *axis* maps a variable's range onto the whole line, so the density keeps to its bounds and its
log scale. A whole number n stands for the interval from n - 1/2 to n + 1/2, and has its mass.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from abcdist.arrays import Floats
from abcdist.stats.bounds import Bounds
from abcdist.stats.distributions.multivariate import (
    GaussianMixture,
    Multivariate,
    Range,
    on_simplex,
)
from abcdist.stats.simplexes import Simplexes


@dataclass(frozen=True)
class Axis(ABC):
    column: int
    range: Range

    @abstractmethod
    def to_line(self, values: Floats) -> Floats:
        """Infinite on and beyond the bounds."""

    @abstractmethod
    def from_line(self, points: Floats) -> Floats: ...

    @abstractmethod
    def log_slope(self, values: Floats) -> Floats: ...

    def describe(self) -> dict[str, Any]:
        """As strict JSON, which has no infinity."""
        low, high = repr(float(self.range.low)), repr(float(self.range.high))
        return vars(self) | {"range": [low, high, self.range.discrete, self.range.log_scale]}


@dataclass(frozen=True)
class SmoothAxis(Axis):
    """The bounds go to infinity. Then a power removes the skew (Yeo and Johnson 2000)."""

    centre: float = 0.0
    scale: float = 1.0
    power: float = 1.0

    @property
    def bounds(self) -> Bounds:
        half = 0.5 * self.range.discrete
        return Bounds(self.range.low - half, self.range.high + half, self.range.log_scale)

    def to_line(self, values: Floats) -> Floats:
        standard, bounds = self._standard(values), self.bounds
        powers = self._powers(standard)
        points = np.sign(standard) * np.expm1(powers * np.log1p(np.abs(standard))) / powers
        return np.select([values <= bounds.low, values >= bounds.high], [-np.inf, np.inf], points)

    def from_line(self, points: Floats) -> Floats:
        powers = self._powers(points)
        standard = np.sign(points) * np.expm1(np.log1p(powers * np.abs(points)) / powers)
        return self.bounds.from_unbounded(self.centre + self.scale * standard)

    def log_slope(self, values: Floats) -> Floats:
        standard = self._standard(values)
        of_power = (self._powers(standard) - 1) * np.log1p(np.abs(standard))
        return of_power - math.log(self.scale) + self.bounds.log_slope(values)

    def _standard(self, values: Floats) -> Floats:
        return (self.bounds.to_unbounded(values) - self.centre) / self.scale

    def _powers(self, values: Floats) -> Floats:
        return np.where(values >= 0, self.power, 2 - self.power)


@dataclass(frozen=True)
class TableAxis(Axis):
    """Normal scores of a few whole numbers. One that no particle had gets no mass."""

    edges: list[float]
    shares: list[float]  # below each edge

    def to_line(self, values: Floats) -> Floats:
        return special.ndtri(np.interp(values, self.edges, self.shares))

    def from_line(self, points: Floats) -> Floats:
        return np.interp(special.ndtr(points), self.shares, self.edges)

    def log_slope(self, values: Floats) -> Floats:
        raise TypeError("a whole number has a mass, and no density")


@dataclass(frozen=True, eq=False)
class FittedDensity(Multivariate):
    """Its axes have the whole numbers last. Those of shares are for their ratios."""

    axes: tuple[Axis, ...]
    mixture: GaussianMixture
    simplexes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def stored_in(cls, keys: Mapping[str, Any]) -> FittedDensity:
        axes = []
        for axis in keys["axes"]:
            low, high, *flags = axis["range"]
            kind: Any = TableAxis if "edges" in axis else SmoothAxis
            axes.append(kind(**{**axis, "range": Range(float(low), float(high), *flags)}))
        mixture = GaussianMixture(*(np.array(keys[k]) for k in ("masses", "means", "factors")))
        return cls(tuple(axes), mixture, tuple(map(tuple, keys["simplexes"])))

    def describe(self) -> dict[str, Any]:
        return {
            "axes": [axis.describe() for axis in self.axes],
            **{name: array.tolist() for name, array in vars(self.mixture).items()},
            "simplexes": list(map(list, self.simplexes)),
        }

    @property
    def ranges(self) -> list[Range]:
        ranges = {axis.column: axis.range for axis in self.axes}
        ranges |= {column: Range(0.0, 1.0) for group in self.simplexes for column in group}
        return [ranges[column] for column in range(len(ranges))]

    def transform(self, cube: Floats) -> Floats:
        x = np.empty(cube.shape)
        for rows, next_one in self.mixture.in_batches(cube.shape[1]):
            for axis in self.axes:
                points = next_one.quantile(cube[axis.column, rows])
                values = axis.from_line(points)
                if axis.range.discrete:
                    values = np.clip(np.rint(values), axis.range.low, axis.range.high)
                    points = axis.to_line(values)
                x[axis.column, rows] = values
                next_one.observe(points)
        return Simplexes(self.simplexes).to_shares(x.T).T

    def to_line(self, x: Floats) -> Floats:
        """The mixture's own coordinates."""
        ratios = Simplexes(self.simplexes).to_ratios(x.T).T
        return np.array([axis.to_line(ratios[axis.column]) for axis in self.axes])

    def from_line(self, points: Floats) -> Floats:
        x = np.empty((len(self.ranges), points.shape[1]))
        for axis, own in zip(self.axes, points, strict=True):
            x[axis.column] = (
                np.rint(axis.from_line(own)) if axis.range.discrete else axis.from_line(own)
            )
        return Simplexes(self.simplexes).to_shares(x.T).T

    def log_height(self, x: Floats) -> Floats:
        """The mixture's log density, which says how far out in the tails each point lies."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.mixture.log_density(self.to_line(x)), nan=-1e300)

    def log_density(self, x: Floats) -> Floats:
        simplexes, total = Simplexes(self.simplexes), np.zeros(x.shape[1])
        ratios = np.ascontiguousarray(simplexes.to_ratios(x.T).T)
        for rows, next_one in self.mixture.in_batches(x.shape[1]):
            for axis in self.axes:
                values = ratios[axis.column, rows]
                if axis.range.discrete:
                    mass = next_one.mass_between(*(axis.to_line(values + h) for h in (-0.5, 0.5)))
                    total[rows] += np.log(mass * (values % 1 == 0))
                    next_one.observe(axis.to_line(values))
                else:
                    total[rows] += next_one.observe(axis.to_line(values)) + axis.log_slope(values)
        for group in self.simplexes:
            total = np.where(on_simplex(x[group, :]), total, -np.inf)
            total -= len(group) * np.log(x[group[-1]])
        return total
