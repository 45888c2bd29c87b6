"""The two random numbers of an event, from one step of a generator in each lane.

The generator is Blackman and Vigna's xoroshiro128+. The upper half of its 64 bits leads the choice
of a reaction and the lower half gives the wait, so its weak lowest bits matter least. The choice
goes on into the lower half, for 52 bits in all, so that very rare reactions keep their rates.

The wait is ``-log2(u)``, in half-lives. With ``u = m * 2**k`` and ``m`` in [1, 2), that is
``-(k + 1/2) + 2 atanh(s) / log(2)``, where ``s = (√2 - m) / (√2 + m)``. Four terms give it within
2e-10, which is less than the spacing of ``u``, for half the work of a general logarithm.

Blackman and Vigna (2021), Scrambled linear pseudorandom number generators, ACM Transactions on
Mathematical Software 47(4), article 36.
"""

from __future__ import annotations

import math
from typing import Any

from abcdist.jit.operations import fma, from_bits, to_bits
from abcdist.jit.vector import Vector

_FRACTION = 2**52 - 1
_ONE, _TWO_TO_51, _TWO_TO_52 = ((1023 + power) << 52 for power in (0, 51, 52))
# The coefficients of s, s^3, s^5 and s^7: a minimax fit that is exact at both ends of the range.
_SERIES = (2.885390071562595, 0.9618011562368634, 0.5765527136172403, 0.4349650353847646)


def advance(first: Vector, second: Vector) -> tuple[Vector, Vector, Vector]:
    """From the generator's two words: 64 random bits, and the next two words."""
    mixed = first ^ second
    return first + second, _rotated(first, 24) ^ mixed ^ (mixed << 16), _rotated(mixed, 37)


def _rotated(bits: Vector, places: int) -> Vector:
    return (bits << places) | (bits >> (64 - places))


def begin_wait(bits: Vector) -> tuple[Vector, Vector]:
    """``s`` and ``-(k + 1/2)``. Integers become floats by being set in a large power of two."""
    scaled = to_bits(from_bits((bits & (2**32 - 1)) | _TWO_TO_52) - (2.0**52 - 0.5))  # u * 2**32
    mantissa = from_bits((scaled & _FRACTION) | _ONE)
    whole = (2.0**51 + 1023 + 32) - from_bits((scaled >> 51) | (_TWO_TO_51 | 1))
    return (math.sqrt(2) - mantissa) / (math.sqrt(2) + mantissa), whole


def half_lives(ratio: Vector, whole: Vector) -> Vector:
    """The wait that `begin_wait` began."""
    square = ratio * ratio
    series: Any = _SERIES[-1]
    for coefficient in _SERIES[-2::-1]:
        series = fma(series, square, coefficient)
    return fma(ratio, series, whole)
