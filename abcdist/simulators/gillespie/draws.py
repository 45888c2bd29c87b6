"""The two random numbers of an event, from one step of a generator in each lane.

The generator is Blackman and Vigna's xoroshiro128+. The upper half of its 64 bits leads the choice
of a reaction and the lower half gives the wait, so its weak lowest bits matter least. The choice
goes on into the lower half, for 52 bits in all, so that very rare reactions keep their rates.
"""

from __future__ import annotations

import math

from abcdist.simulators.lanes.memory import Block
from abcdist.simulators.lanes.operations import fma, from_bits
from abcdist.simulators.lanes.vector import Vector, reinterpret

_FRACTION = 2**52 - 1
_ONE, _TWO_TO_51, _TWO_TO_52 = ((1023 + power) << 52 for power in (0, 51, 52))


def next_bits(generator: Block) -> Vector:
    first, second = generator[0], generator[1]
    mixed = first ^ second
    generator[0] = _rotated(first, 24) ^ mixed ^ (mixed << 16)
    generator[1] = _rotated(mixed, 37)
    return first + second


def _rotated(bits: Vector, places: int) -> Vector:
    return (bits << places) | (bits >> (64 - places))


def uniform_below(limit: Vector, bits: Vector) -> Vector:
    return fma(from_bits((bits >> 12) | _ONE), limit, -limit)


def halvings(bits: Vector) -> Vector:
    """``-log2(u)`` for a uniform ``u``: an exponential wait, in half-lives.

    With ``u = m * 2**k`` and ``m`` in [1, 2), ``log2(m) = 1/2 + 2 atanh(s) / log(2)``, where
    ``s = (m - √2) / (m + √2)``. The series is cut where its error, 3e-11, is below the spacing
    of ``u``. This takes half the operations of a general logarithm.
    """
    scaled = from_bits((bits & (2**32 - 1)) | _TWO_TO_52) - (2.0**52 - 0.5)  # u * 2**32
    scaled = reinterpret(scaled, "uint64")
    mantissa = from_bits((scaled & _FRACTION) | _ONE)
    whole = (2.0**51 + 1023 + 32) - from_bits((scaled >> 51) | (_TWO_TO_51 | 1))  # -(k + 1/2)
    ratio = (math.sqrt(2) - mantissa) / (math.sqrt(2) + mantissa)
    square = ratio * ratio
    series = 2 / math.log(2) / 11
    for order in (9, 7, 5, 3, 1):
        series = fma(series, square, 2 / math.log(2) / order)
    return fma(ratio, series, whole)
