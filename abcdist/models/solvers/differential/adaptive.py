"""Error control: each lane's step follows the error that its last attempt estimated.

With ``r`` the largest ratio of a state's error to the error allowed, a step is accepted if
``r <= 1``, and the next is ``safety * r**(-1 / 5)`` times as long.

That needs only rough logarithms. The bits of a positive float, read as an integer, are such a
logarithm: they rise by `OCTAVE` for each doubling. So ratios are differences and roots are shifts,
with no division or power. Comparisons made this way are still exact.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from abcdist.jit.memory import Block, allocate, each, scratch
from abcdist.jit.operations import assign, fma, mask_of, maximum, minimum, select
from abcdist.jit.vector import Vector, lift, reinterpret
from abcdist.models.solvers.differential.integrator import Attempt, Integrator
from abcdist.models.solvers.differential.settling import SteadyTest
from abcdist.models.solvers.lanes import Lanes, resolution

OCTAVE = 1 << 52
NEGLIGIBLE = -64 * OCTAVE  # the logarithm of a ratio that is lost in rounding

_DEFAULT_ATOL = 1e-9  # less in proportion if the whole solution is below 1
_SAFETY = 0.8  # aim below the allowed error, since a rejected step is wasted
_LEAST_FACTOR, _GREATEST_FACTOR = 0.1, 6.0  # an estimate says little about very different steps
_LARGEST_ALLOWED = 1e300  # finite, so that an infinite error exceeds it


class AdaptiveIntegrator(Integrator):
    """For a pair of order 5(4), whose attempts have an ``error``."""

    settings = ("rtol", "atol", "max_steps", "step")
    needs_step = False
    safety: ClassVar = _SAFETY

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        self.atol = allocate(1, self.width)
        self.progress = (self.step, self.atol)

    def choose_first_step(self, mask: Vector) -> None:
        call, span = self.call, self.lanes.end - self.call.start
        # The size of the solution: that of its start, or else what its first slope would make it.
        largest = self._largest(self.lanes.state)
        scale = select(largest > 0.0, largest, span * self._largest(self.slope))
        default = _DEFAULT_ATOL * select(scale > 0.0, minimum(scale, 1.0), 1.0)
        assign(mask, (self.atol, select(call.atol > 0.0, call.atol, default)))

        # A guess, which error control corrects: an eighth of the time in which some state would
        # change by its own size, and at most a tenth of the run. A tenth of the largest state is
        # added to each size, so that a state that starts at 0 does not force a tiny step.
        sizes = scratch(self.size, self.width)
        for i in each(self.size):
            sizes[i] = abs(self.lanes.state[i]) + fma(0.1, largest, self.atol[0])
        speed = self.largest_ratio(lambda i: self.slope[i], sizes)
        step = _antilog(-minimum(speed, 1000 * OCTAVE) - 3 * OCTAVE)  # 2**-1003 is still a float
        step = maximum(step, 64 * resolution(self.lanes.time[0]))  # leave room to shrink
        assign(mask, (self.step, minimum(step, minimum(call.largest_step, 0.1 * span))))

    def judge(self, attempt: Attempt, step: Vector, lands: Vector) -> tuple[Vector, Vector]:
        allowed, error = scratch(self.size, self.width), attempt.error
        assert error is not None
        for i in each(self.size):
            size = maximum(abs(attempt.state[i]), abs(self.lanes.state[i]))
            allowed[i] = minimum(fma(self.call.rtol, size, self.atol[0]), _LARGEST_ALLOWED)
        excess = self.largest_ratio(lambda i: error[i], allowed)
        if attempt.vetoed is not None:
            vetoed = attempt.vetoed & (excess <= 0)
            excess = select(vetoed, -NEGLIGIBLE, excess)
        accepted, factor = self.control(attempt, step, excess, allowed)
        # A step that was cut short to land on a stop is no reason to shorten the next one.
        least = select(lands & accepted & (factor > 1.0), self.step[0], 0.0)
        following = minimum(maximum(factor * step, least), self.call.largest_step)
        if attempt.vetoed is not None:  # and nor is one that only passed an event
            following = select(vetoed, self.step[0], following)
        return accepted, following

    def is_steady(self) -> Vector:
        rates = self._rates(self.past(mask_of(-1, self.width)))
        return SteadyTest(self.lanes, self.slope, self.atol[0], rates).passed()

    def control(
        self, attempt: Attempt, step: Vector, excess: Vector, allowed: Block
    ) -> tuple[Vector, Vector]:
        """Where the step is accepted, and the factor for the next. ``excess`` is ``log(r)``."""
        root = (excess >> 3) + (excess >> 4)  # 3/16 is near enough to 1/5
        # A rejected step of a few units in the last place must not be rounded back to itself.
        factor = select(excess <= 0, self.safety, _SAFETY) * _antilog(-root)
        return excess <= 0, minimum(maximum(factor, _LEAST_FACTOR), _GREATEST_FACTOR)

    def largest_ratio(self, value: Callable[[Any], Vector], sizes: Block) -> Vector:
        """The logarithm of the largest ``|value(i)| / sizes[i]``. NaN counts as very large."""
        largest = scratch(1, self.width, "int64")
        largest[0] = NEGLIGIBLE
        for i in each(self.size):
            largest[0] = maximum(rough_log(abs(value(i))) - rough_log(sizes[i]), largest[0])
        return largest[0]

    def _largest(self, values: Block) -> Vector:
        largest = allocate(1, self.width)
        for i in each(self.size):
            largest[0] = maximum(abs(values[i]), largest[0])
        return largest[0]


def rough_log(value: Vector | float) -> Vector:
    """Offset by a constant, which cancels in differences."""
    return reinterpret(lift(value), "int64")


def _antilog(difference: Vector) -> Vector:
    return reinterpret(difference + rough_log(1.0), "float64")
