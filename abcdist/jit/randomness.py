"""Random numbers in lanes, from random bits.

Box and Muller (1958), A note on the generation of random normal deviates, Annals of Mathematical
Statistics 29, 610-611.
"""

from __future__ import annotations

import math

from abcdist.jit.elementary import log_of_normal, polynomial, sqrt
from abcdist.jit.operations import fma, from_bits
from abcdist.jit.vector import Vector

_ONE = 1023 << 52  # its bits
# Taylor series in the angle's square, which are within 1e-11 up to a right angle.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]


def derived(keys: Vector, index: Vector | int) -> Vector:
    """As `abcdist.stats.streams.derive`."""
    bits = keys + (keys * 0 + (index + 1)) * (0x9E3779B97F4A7C15 - 2**64)
    bits = (bits ^ (bits >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    bits = (bits ^ (bits >> 27)) * (0x94D049BB133111EB - 2**64)
    return bits ^ (bits >> 31)


def one_to_two(bits: Vector) -> Vector:
    """A uniform number in [1, 2)."""
    return from_bits((bits >> 12) | _ONE)


def uniform(bits: Vector) -> Vector:
    """Strictly between 0 and 1."""
    return one_to_two(bits) - (1 - 2.0**-53)


def normal_pair(bits: Vector) -> tuple[Vector, Vector]:
    """Two independent ones. The radius has 38 bits, which reach 7.3, and the angle has 26."""
    share = from_bits(((bits >> 26) << 14) | _ONE) - (1 - 2.0**-39)
    half_angle = math.pi * (one_to_two(bits << 38) - (1.5 - 2.0**-27))
    radius, square = sqrt(-2.0 * log_of_normal(share)), half_angle * half_angle
    sine, cosine = half_angle * polynomial(square, _SINE), polynomial(square, _COSINE)
    return radius * fma(-2.0 * sine, sine, 1.0), radius * (2.0 * sine * cosine)
