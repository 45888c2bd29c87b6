"""The explicit Runge-Kutta pair of order 5(4): alone, with delays, and with a test for stiffness.

Dormand and Prince (1980), A family of embedded Runge-Kutta formulae, Journal of Computational and
Applied Mathematics 6, 19-26.
"""

from __future__ import annotations

from dataclasses import replace

from abcdist.jit.memory import Block, allocate, each, scratch, when
from abcdist.jit.operations import any_lane, assign, bitmask, fma, mask_of, maximum, select
from abcdist.jit.vector import Vector
from abcdist.models.language.system import System
from abcdist.models.solvers.differential.adaptive import NEGLIGIBLE, AdaptiveIntegrator, rough_log
from abcdist.models.solvers.differential.equations import has_delays, write_equations
from abcdist.models.solvers.differential.history import History
from abcdist.models.solvers.differential.integrator import (
    Attempt,
    Derivatives,
    Tableau,
    combine,
)
from abcdist.models.solvers.differential.rosenbrock import Rosenbrock
from abcdist.models.solvers.lanes import HANDED_OVER, HISTORY_LOST, Lanes
from abcdist.models.solvers.stepper import Observer, Past, Program

_TABLEAU: Tableau = [
    (1 / 5, [1 / 5]),
    (3 / 10, [3 / 40, 9 / 40]),
    (4 / 5, [44 / 45, -56 / 15, 32 / 9]),
    (8 / 9, [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
    (1, [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
    (1, [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
# The highest coefficient of the interpolant of order 4. The ends of the step fix the others.
_QUARTIC = [
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
]

# The method is stable while the step times the fastest decay rate is below 3.3. The estimate of
# that product is rough, so a step counts as limited by stability from this value on.
_NEAR_INSTABILITY = 2.0
_STIFF_STEPS = 6  # a row is stiff after this many such steps. Each other step takes back a half
_STEPS_UNWATCHED = 8  # after each output; rows that need no more than these lose little
_USUAL_STIFF_STEPS = 20  # that finish a stiff row, beside one for each output


class DormandPrince(AdaptiveIntegrator):
    name = "rk45"

    @classmethod
    def write(cls, system: System) -> Program:
        return write_equations(WithDelays if has_delays(system) else cls, system)

    def attempt(self, rates: Derivatives, step: Vector, end: Vector) -> Attempt:
        attempt, error = (
            self.runge_kutta(_TABLEAU, rates, step, end),
            scratch(self.size, self.width),
        )
        for i in each(self.size):
            error[i] = step * combine(_ERROR, attempt.slopes, i)
        return attempt._replace(error=error)

    def interpolant(self, attempt: Attempt, step: Vector, i: int) -> list[Vector]:
        """State ``i`` as a polynomial in the share of the step, lowest order first."""
        start = self.lanes.state[i]
        change, first, last = (
            attempt.state[i] - start,
            step * self.slope[i],
            step * attempt.slope[i],
        )
        quartic = step * combine(_QUARTIC, attempt.slopes, i)
        cubic = first + last - 2.0 * (change + quartic)
        return [start, first, change - first - cubic - quartic, cubic, quartic]


class WithDelays(DormandPrince):
    """Keeps each step's interpolant, from which the delays are read."""

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        self.history = History(lanes)

    def reset(self, mask: Vector) -> None:
        self.history.begin(mask)

    def past(self, mask: Vector) -> Past:
        return self.history.reader(mask)

    def advance(self, bits: Vector) -> Vector:
        outcome = self.lanes.outcome
        # A negative lag fails a row only if shorter steps cannot avoid it.
        assign(outcome[0] != HISTORY_LOST, (outcome, 0))
        return super().advance(bits) | (bits & bitmask(outcome[0] == HISTORY_LOST))

    def control(
        self, attempt: Attempt, step: Vector, excess: Vector, allowed: Block
    ) -> tuple[Vector, Vector]:
        excess = select(self.lanes.outcome[0] == 0, excess, -NEGLIGIBLE)
        accurate, factor = super().control(attempt, step, excess, allowed)
        had_draft = self.history.has_draft()
        polynomials = {i: self.interpolant(attempt, step, i) for i in self.history.kept}
        accepted = self.history.record(polynomials, step, accurate, allowed)
        # A step that disagrees with what it read of itself is tried again, and then halved.
        return accepted, select(accurate & ~accepted, select(had_draft, 0.5, 1.0), factor)


class UntilStiff(DormandPrince):
    """Hands a row to `Rosenbrock` once stability, and not accuracy, limits its steps."""

    name = "auto"
    settles = True

    @classmethod
    def write(cls, system: System) -> Program:
        program = super().write(system)
        return program if has_delays(system) else replace(program, successor=Rosenbrock)

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        self.limited_steps = allocate(1, self.width)
        self.steps_at_output = allocate(1, self.width)

    def reset(self, mask: Vector) -> None:
        assign(mask, (self.limited_steps, 0), (self.steps_at_output, 0))

    def observe(self, bits: Vector) -> Observer:
        assign(mask_of(bits, self.width), (self.steps_at_output, self.lanes.steps[0]))
        return super().observe(bits)

    def control(
        self, attempt: Attempt, step: Vector, excess: Vector, allowed: Block
    ) -> tuple[Vector, Vector]:
        accepted, factor = super().control(attempt, step, excess, allowed)
        watched = accepted & (self.lanes.steps[0] - self.steps_at_output[0] >= _STEPS_UNWATCHED)
        with when(any_lane(watched)):
            limited = self._limited_by_stability(attempt, step, allowed)
            # Handing over pays only if many steps remain. A stiff step costs as much as 2 of these
            # with a few states, and as 10 with a hundred.
            many = (_USUAL_STIFF_STEPS + self.lanes.span[2]) * min(2 + self.size / 12, 10)
            limited &= fma(many, step, self.lanes.time[0]) < self.lanes.span[1]
            count = maximum(self.limited_steps[0] + select(limited, 1.0, -0.5), 0.0)
            assign(watched, (self.limited_steps, count))
        return accepted, factor

    def exhausted(self) -> tuple[Vector, int]:
        return super().exhausted()[0] | (self.limited_steps[0] >= _STIFF_STEPS), HANDED_OVER

    def _limited_by_stability(self, attempt: Attempt, step: Vector, allowed: Block) -> Vector:
        """The last two stages are at one time, so their differences give the fastest decay rate."""
        rise = self.largest_ratio(lambda i: attempt.slope[i] - attempt.slopes[-2][i], allowed)
        run = self.largest_ratio(lambda i: attempt.state[i] - attempt.states[-2][i], allowed)
        return (rise - run + rough_log(step) > rough_log(_NEAR_INSTABILITY)) & (run > NEGLIGIBLE)
