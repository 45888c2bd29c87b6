"""Normal, exponential and Poisson numbers, from a generator in each lane.

A lane's generator moves only when that lane draws, so its numbers owe nothing to its neighbours.

Hörmann (1993), The transformed rejection method for generating Poisson random variables,
Insurance: Mathematics and Economics 12, 39-45.
"""

from __future__ import annotations

import math

from abcdist.jit import randomness
from abcdist.jit.elementary import exp, floor, log, log_of_normal, polynomial, sqrt
from abcdist.jit.memory import Block, allocate, loop, variable, when
from abcdist.jit.operations import (
    any_lane,
    assign,
    each_lane,
    fma,
    maximum,
    select,
    spread,
)
from abcdist.jit.vector import Vector
from abcdist.models.solvers.gillespie import draws
from abcdist.models.solvers.lanes import Lanes

_LEAST_FOR_REJECTION = 10.0  # the mean from which Hörmann's constants hold
_MOST_BY_INVERSION = 60.0  # out of reach below that mean; it ends a search that rounding prolongs


class Variates:
    """Every method is traced, and draws in the lanes of ``mask`` only."""

    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self._words = lanes, allocate(2, lanes.width, "uint64")

    def begin(self, bits: Vector) -> None:
        lanes = self._lanes
        for lane in each_lane(bits):
            for word in range(2):
                self._words[word, lane] = lanes.call.keys[2 * lanes.row[0, lane] + word]

    def uniform(self, mask: Vector) -> Vector:
        return randomness.uniform(self._bits(mask))

    def exponential(self, mask: Vector) -> Vector:
        return -log_of_normal(self.uniform(mask))

    def normals(self, mask: Vector) -> tuple[Vector, Vector]:
        return randomness.normal_pair(self._bits(mask))

    def poisson(self, mask: Vector, mean: Vector) -> Vector:
        """A mean that is not positive and finite gives 0."""
        count = variable(spread(0.0, mean.width))
        small = mask & (mean > 0.0) & (mean < _LEAST_FOR_REJECTION)
        large = mask & (mean >= _LEAST_FOR_REJECTION) & (mean < math.inf)
        with when(any_lane(small)):
            self._by_inversion(small, mean, count)
        with when(any_lane(large)):
            self._by_rejection(large, mean, count)
        return count[0]

    def _by_inversion(self, mask: Vector, mean: Vector, count: Block) -> None:
        chance, number = variable(exp(-mean)), variable(0.0)
        left = variable(select(mask, self.uniform(mask) - chance[0], 0.0))
        with loop() as leave_if:
            leave_if(~any_lane(left[0] > 0.0) | (number[0] >= _MOST_BY_INVERSION))
            number[0] += 1.0
            chance[0] *= mean * (1.0 / number[0])
            assign(left[0] > 0.0, (count, number[0]), (left, left[0] - chance[0]))

    def _by_rejection(self, mask: Vector, mean: Vector, count: Block) -> None:
        """Algorithm PTRS, with the paper's constants and its names ``a`` and ``b``."""
        b = fma(2.53, sqrt(mean), 0.931)
        a, squeeze = fma(0.02483, b, -0.059), 0.9277 - 3.6224 / (b - 2.0)
        waiting = variable(select(mask, 1.0, 0.0))
        with loop() as leave_if:
            drawing = waiting[0] > 0.0
            leave_if(~any_lane(drawing))
            across, height = self.uniform(drawing) - 0.5, self.uniform(drawing)
            margin = 0.5 - abs(across)
            number = floor(fma(2.0 * a / margin + b, across, mean + 0.43))
            assign(drawing & (margin >= 0.07) & (height <= squeeze), (count, number), (waiting, 0))
            with when(any_lane(doubtful := (waiting[0] > 0.0) & (number >= 0.0))):
                scaled = height * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
                below = log(scaled) <= _log_chance(number, mean)
                assign(doubtful & below, (count, number), (waiting, 0))

    def _bits(self, mask: Vector) -> Vector:
        bits, first, second = draws.advance(self._words[0], self._words[1])
        assign(mask, (self._words, first), (self._words + 1, second))
        return bits


def _log_chance(count: Vector, mean: Vector) -> Vector:
    """Poisson's, by Stirling's series. For a mean of 10 or more, no chance is off by 2e-7."""
    size = maximum(count, 1.0)
    inverse = 1.0 / size
    series = inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260])
    chance = fma(size, log(mean * inverse), size - mean) - 0.5 * log(math.tau * size) - series
    return select(count > 0.0, chance, -mean)
