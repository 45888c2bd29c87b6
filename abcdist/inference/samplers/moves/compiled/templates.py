"""Compiled functions of a mixture of Student's t distributions. Each lane takes one point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.jit.elementary import exp, log, log_of_normal, sqrt
from abcdist.jit.memory import Block, each, scratch, variable, when
from abcdist.jit.operations import (
    any_lane,
    as_block,
    assign,
    fma,
    is_finite,
    maximum,
    minimum,
    select,
    spread,
)
from abcdist.jit.randomness import derived, normal_pair, uniform
from abcdist.jit.tracing import traced_procedure
from abcdist.jit.vector import Vector, lift

_FACTORS = 16  # uniform numbers, whose product cannot underflow


class _Parts(NamedTuple):
    dimensions: Vector
    components: Vector
    freedom: Vector
    log_masses: Block
    offsets: Block  # each component's log mass, and the constant factor of its density
    means: Block
    factors: Block
    logit: Block  # by component and coordinate; then a row of whether any component has it
    bounds: Block
    workspace: Block


class _Mixture:
    """Every method is traced."""

    def __init__(self, parts: _Parts, width: int) -> None:
        self.parts, self.width, self.size = parts, width, parts.dimensions
        space = as_block(parts.workspace, width)
        self.point, self.logits, self.slopes, self.white, self.logs = (
            space + k * self.size for k in range(5)
        )
        self.squares = self.logs + parts.components
        self.first = lift(0)  # the row in lane 0

    def batches(self, points: Block, count: Vector) -> Iterator[None]:
        """As `each`, with the lanes loaded. Spare ones repeat the last row."""
        self.count = count
        for batch in each((count + self.width - 1) >> int(math.log2(self.width))):
            self.first = batch * self.width
            for lane, row in self.rows():
                for k in each(self.size):
                    self.point[k, lane] = points[row * self.size + k]
            for k in self._with_logits():
                self._take_logit(k)
            yield

    def rows(self) -> Iterator[tuple[Vector, Vector]]:
        for lane in each(lift(self.width)):
            yield lane, minimum(self.first + lane, self.count - 1)

    def gathered(self, values: Block) -> Vector:
        own = scratch(1, self.width, values.kind)
        for lane, row in self.rows():
            own[0, lane] = values[row]
        return own[0]

    def weigh(self) -> None:
        """Each component's squared distance, and its term of the log density."""
        parts, size = self.parts, self.size
        for component in each(parts.components):
            square, jacobian = (variable(spread(0.0, self.width)) for _ in range(2))
            for k in each(size):
                place = component * size + k
                bent = parts.logit[place] != 0
                gap = variable(select(bent, self.logits[k], self.point[k]) - parts.means[place])
                for j in each(k):
                    gap[0] = fma(self.white[j], -parts.factors[place * size + j], gap[0])
                self.white[k] = white = gap[0] * (1.0 / parts.factors[place * size + k])
                square[0] = fma(white, white, square[0])
                jacobian[0] += select(bent, self.slopes[k], 0.0)
            self.squares[component] = own = minimum(square[0], 1e300)
            fall = 0.5 * (parts.freedom + size) * log_of_normal(own + parts.freedom)
            self.logs[component] = parts.offsets[component] + jacobian[0] - fall

    def share_out(self) -> tuple[Vector, Vector]:
        """Turn the terms into weights. Gives their sum, and the logarithm of their scale."""
        largest, total = variable(spread(-1e300, self.width)), variable(spread(0.0, self.width))
        for component in each(self.parts.components):
            largest[0] = maximum(self.logs[component], largest[0])
        for component in each(self.parts.components):  # subnormal numbers are slow
            self.logs[component] = weight = exp(maximum(self.logs[component] - largest[0], -200.0))
            total[0] += weight
        return total[0], largest[0]

    def choose(self, fresh: Vector, chance: Vector) -> tuple[Vector, Vector]:
        """A component, by mass if ``fresh`` or else given the point; and its squared distance."""
        with when(any_lane(~fresh)):
            self.weigh()
        for component in each(self.parts.components):
            assign(fresh, (self.logs + component, self.parts.log_masses[component]))
        left = variable(chance * self.share_out()[0])
        chosen, own = variable(spread(0, self.width)), variable(spread(0.0, self.width))
        for component in each(self.parts.components):
            assign(left[0] > 0.0, (chosen, component), (own, self.squares[component]))
            left[0] -= self.logs[component]
        return chosen[0], select(fresh, 0.0, own[0])

    def step(self, chosen: Vector, kept: Vector, scales: Vector, keys: Vector) -> None:
        """Each point goes to its mean, plus ``kept`` of its way from there, plus noise."""
        parts, size = self.parts, self.size
        for pair in each((size + 1) >> 1):  # an odd one out lands in `logs`, which is done with
            self.white[2 * pair], self.white[2 * pair + 1] = normal_pair(derived(keys, pair))
        noise, means, flags = (scratch(1, self.width) for _ in range(3))
        for k in each(size):
            for lane in each(lift(self.width)):
                place, total = chosen[lane] * size + k, variable(0.0)
                for j in each(k + 1):
                    total[0] = fma(parts.factors[place * size + j], self.white[j, lane], total[0])
                noise[0, lane], means[0, lane] = total[0], parts.means[place]
                flags[0, lane] = parts.logit[place]
            bent = flags[0] != 0.0
            away = select(kept > 0.0, select(bent, self.logits[k], self.point[k]) - means[0], 0.0)
            self.point[k] = moved = means[0] + fma(kept, away, scales * noise[0])
            with when(any_lane(bent)):
                assign(bent, (self.point + k, self._from_logit(k, moved)))

    def _with_logits(self) -> Iterator[Vector]:
        for k in each(self.size):
            with when(self.parts.logit[self.parts.components * self.size + k] != 0):
                yield k

    def _take_logit(self, k: Vector) -> None:
        """As `logits.to_logits`."""
        low, high = self.parts.bounds[k], self.parts.bounds[self.size + k]
        above, below = (
            select(is_finite(end), log(maximum(gap, maximum(1e-16 * abs(end), 1e-300))), 0.0)
            for end, gap in ((low, self.point[k] - low), (high, high - self.point[k]))
        )
        self.logits[k] = above - below
        self.slopes[k] = select(is_finite(high - low), log(high - low), 0.0) - above - below

    def _from_logit(self, k: Vector, logit: Vector) -> Vector:
        low, high = self.parts.bounds[k], self.parts.bounds[self.size + k]
        odds = exp(minimum(maximum(logit, -700.0), 700.0))
        way = select(is_finite(high), (high - low) * (odds / (1.0 + odds)), odds)
        return select(is_finite(low), low + way, high - 1.0 / odds)


def _chi_square(keys: Vector, freedom: Vector, most: Vector) -> Vector:
    """Each two degrees of freedom are an exponential variable."""
    odd = normal_pair(derived(keys, 0))[0]
    total = variable(select((freedom & 1) == 1, odd * odd, 0.0))
    for group in each(((most >> 1) + _FACTORS - 1) >> int(math.log2(_FACTORS))):
        product = variable(spread(1.0, keys.width))
        for number in each(minimum(_FACTORS, (most >> 1) - group * _FACTORS)):
            pair = group * _FACTORS + number + 1
            product[0] *= select(pair <= freedom >> 1, uniform(derived(keys, pair)), 1.0)
        total[0] -= 2.0 * log_of_normal(product[0])
    return total[0]


def density(model: Any, width: int) -> Any:
    """The log density; and if ``shared``, each component's share of it, as (points, components)."""

    @traced_procedure
    def run(
        points: Block, count: Vector, out: Block, shared: Vector, shares: Block, *parts: Any
    ) -> None:
        mixture = _Mixture(_Parts(*parts), width)
        for _ in mixture.batches(points, count):
            mixture.weigh()
            total, log_scale = mixture.share_out()
            logs, components = log_scale + log(total), mixture.parts.components
            for lane, row in mixture.rows():
                out[row] = logs[lane]
                for component in each(select(shared != 0, components, 0)):
                    shares[row * components + component] = (
                        mixture.logs[component, lane] / total[lane]
                    )

    def compiled(
        points: Floats, count: int, out: Floats, shared: int, shares: Floats, dimensions: int,
        components: int, freedom: int, log_masses: Floats, offsets: Floats, means: Floats,
        factors: Floats, logit: Integers, bounds: Floats, workspace: Floats,
    ) -> None:  # fmt: skip
        run(
            points, count, out, shared, shares, dimensions, components, freedom, log_masses,
            offsets, means, factors, logit, bounds, workspace,
        )  # fmt: skip

    return compiled


def steps(model: Any, width: int) -> Any:
    """`Reference.step`."""

    @traced_procedure
    def run(
        points: Block, count: Vector, sizes: Block, keys: Block, out: Block, *parts: Any
    ) -> None:
        mixture = _Mixture(_Parts(*parts), width)
        freedom, dimensions = mixture.parts.freedom, mixture.size
        for _ in mixture.batches(points, count):
            key, given = mixture.gathered(keys), mixture.gathered(sizes)
            fresh, size = given > 1.0, minimum(given, 1.0)
            chosen, square = mixture.choose(fresh, uniform(derived(key, 0)))
            most = freedom + dimensions
            divisor = _chi_square(derived(key, 1), select(fresh, freedom, most), most)
            scales = size * sqrt((square + freedom) / divisor)
            mixture.step(chosen, sqrt(1.0 - size * size), scales, derived(key, 2))
            for lane, row in mixture.rows():
                for k in each(dimensions):
                    out[row * dimensions + k] = mixture.point[k, lane]

    def compiled(
        points: Floats, count: int, sizes: Floats, keys: Seeds, out: Floats, dimensions: int,
        components: int, freedom: int, log_masses: Floats, offsets: Floats, means: Floats,
        factors: Floats, logit: Integers, bounds: Floats, workspace: Floats,
    ) -> None:  # fmt: skip
        run(
            points, count, sizes, keys, out, dimensions, components, freedom, log_masses,
            offsets, means, factors, logit, bounds, workspace,
        )  # fmt: skip

    return compiled
