"""Compiled functions. Points arrive in blocks: ``points[block * dimensions + k]`` is a vector."""

from __future__ import annotations

import math
from typing import Any

from abcdist.arrays import Floats
from abcdist.jit.elementary import exp, log, log_of_normal
from abcdist.jit.operations import as_block, fma, maximum, select, spread
from abcdist.jit.tracing import traced

NEVER = -1e300  # a log density of zero that, unlike infinity, can be subtracted from itself
LOGISTIC_SCALE = math.sqrt(3) / math.pi  # of the logistic law with variance 1


@traced
def _log_rounded_mass(offset: Any, half_step: Any) -> Any:
    """The log chance that a standard logistic variable is within ``half_step`` of ``offset``."""
    near, far = half_step - abs(offset), -half_step - abs(offset)
    return near - log_of_normal((1.0 + exp(near)) * (1.0 + exp(far)))


@traced
def _across(vector: Any) -> Any:
    return sum((vector[lane] for lane in range(1, vector.width)), vector[0])


def product_density(model: Any, width: int) -> Any:
    """The weighted sum of one kernel about each centre, without its constant factor."""

    def compiled(
        points: Floats, blocks: int, dimensions: int, continuous: int, boxes: int,
        centres: Floats, weights: Floats, count: int, inverse_widths: Floats, out: Floats,
    ) -> None:  # fmt: skip
        point, result = as_block(points, width), as_block(out, width)
        for block in range(blocks):
            total = spread(0.0, width)
            for centre in range(count):
                term = spread(0.0, width)
                for k in range(dimensions):
                    gap = point[block * dimensions + k] - centres[centre * dimensions + k]
                    gap = gap * inverse_widths[k]
                    if boxes:
                        term = maximum(term, abs(gap))
                    elif k < continuous:
                        term = fma(-0.5 * gap, gap, term)
                    else:
                        half_step = 0.5 * inverse_widths[k] / LOGISTIC_SCALE
                        term += _log_rounded_mass(gap / LOGISTIC_SCALE, half_step)
                if boxes:
                    total += select(term <= 1.0, weights[centre], 0.0)
                else:
                    total = fma(exp(term), weights[centre], total)
            result[block] = log(total)

    return compiled


def mixture_density(model: Any, width: int) -> Any:
    """The log density of a mixture. Each coordinate is conditional on those before it."""

    def compiled(
        points: Floats, blocks: int, dimensions: int, continuous: int, means: Floats,
        factors: Floats, offsets: Floats, count: int, scratch: Floats, out: Floats,
    ) -> None:  # fmt: skip
        point, noise, result = (
            as_block(points, width), as_block(scratch, width), as_block(out, width),
        )  # fmt: skip
        for block in range(blocks):
            largest, total = spread(NEVER, width), spread(0.0, width)
            for component in range(count):
                term = spread(offsets[component], width)
                for k in range(dimensions):
                    row = (component * dimensions + k) * dimensions
                    gap = point[block * dimensions + k] - means[component * dimensions + k]
                    for j in range(k):
                        gap = fma(noise[j], -factors[row + j], gap)
                    inverse = 1.0 / factors[row + k]
                    gap = gap * inverse
                    noise[k] = gap
                    if k < continuous:
                        term = fma(-0.5 * gap, gap, term)
                    else:
                        half_step = 0.5 * inverse / LOGISTIC_SCALE
                        term += _log_rounded_mass(gap / LOGISTIC_SCALE, half_step)
                term = maximum(term, NEVER)
                lesser = exp(-abs(term - largest))
                total = select(term > largest, fma(total, lesser, 1.0), total + lesser)
                largest = maximum(term, largest)
            result[block] = largest + log(total)

    return compiled


def maximisation(model: Any, width: int) -> Any:
    """Each component's mass, mean and covariance, from its share of each point's weight."""

    def compiled(
        points: Floats, blocks: int, dimensions: int, weights: Floats, shares: Floats,
        count: int, masses: Floats, means: Floats, covariances: Floats,
    ) -> None:  # fmt: skip
        point, weight, share = (
            as_block(points, width), as_block(weights, width), as_block(shares, width),
        )  # fmt: skip
        for component in range(count):
            total = spread(0.0, width)
            for block in range(blocks):
                total += weight[block] * share[component * blocks + block]
            mass = _across(total) + 1e-300
            masses[component] = mass
            mean = component * dimensions
            for k in range(dimensions):
                total = spread(0.0, width)
                for block in range(blocks):
                    held = weight[block] * share[component * blocks + block]
                    total = fma(held, point[block * dimensions + k], total)
                means[mean + k] = _across(total) / mass
                for j in range(k + 1):
                    total = spread(0.0, width)
                    for block in range(blocks):
                        held = weight[block] * share[component * blocks + block]
                        first = point[block * dimensions + k] - means[mean + k]
                        second = point[block * dimensions + j] - means[mean + j]
                        total = fma(held * first, second, total)
                    covariance = _across(total) / mass
                    covariances[(mean + k) * dimensions + j] = covariance
                    covariances[(mean + j) * dimensions + k] = covariance

    return compiled


def expectation(model: Any, width: int) -> Any:
    """Each Gaussian component's share of each point, and the weighted log likelihood."""

    def compiled(
        points: Floats, blocks: int, dimensions: int, weights: Floats, shares: Floats,
        count: int, masses: Floats, means: Floats, factors: Floats, scratch: Floats, out: Floats,
    ) -> None:  # fmt: skip
        point, weight = as_block(points, width), as_block(weights, width)
        share, noise = as_block(shares, width), as_block(scratch, width)
        for component in range(count):
            offset = math.log(masses[component])
            for k in range(dimensions):
                offset -= math.log(factors[(component * dimensions + k) * dimensions + k])
            for block in range(blocks):
                term = spread(offset, width)
                for k in range(dimensions):
                    row = (component * dimensions + k) * dimensions
                    gap = point[block * dimensions + k] - means[component * dimensions + k]
                    for j in range(k):
                        gap = fma(noise[j], -factors[row + j], gap)
                    gap = gap * (1.0 / factors[row + k])
                    noise[k] = gap
                    term = fma(-0.5 * gap, gap, term)
                share[component * blocks + block] = term
        likelihood = spread(0.0, width)
        for block in range(blocks):
            largest, total = spread(NEVER, width), spread(0.0, width)
            for entry in range(block, count * blocks, blocks):
                largest = maximum(share[entry], largest)
            for entry in range(block, count * blocks, blocks):
                # The floor keeps the next step clear of subnormal numbers, which are slow.
                share[entry] = exp(maximum(share[entry] - largest, -200.0))
                total += share[entry]
            for entry in range(block, count * blocks, blocks):
                share[entry] = share[entry] / total
            likelihood = fma(weight[block], largest + log(total), likelihood)
        out[0] = _across(likelihood)

    return compiled
