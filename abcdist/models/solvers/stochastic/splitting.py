"""Itô equations, by splitting each step into noise, drift and noise. It has weak order 2.

A step of length ``h`` is a kick of noise for ``h / 2``, the drift for ``h``, and a second kick with
the sources in the reverse order. That symmetry gives order 2 even where sources do not commute
(Strang's splitting). The drift is an ordinary equation, and is solved with error control.

A step is never rejected, since that would select its noise. Its length is chosen beforehand, from
the drift's Jacobian and from how much the coefficients changed in the steps before.

Strang (1968), On the construction and comparison of difference schemes, SIAM Journal on Numerical
Analysis 5, 506-517.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from abcdist.arrays import Floats
from abcdist.errors import InputError
from abcdist.jit.elementary import ceil, sqrt
from abcdist.jit.memory import Block, allocate, each, each_of, scratch, when
from abcdist.jit.operations import (
    assign,
    bitmask,
    fma,
    is_finite,
    mask_of,
    maximum,
    minimum,
    select,
)
from abcdist.jit.vector import Vector
from abcdist.models.language.system import System
from abcdist.models.solvers.differential.dormand_prince import DormandPrince
from abcdist.models.solvers.differential.equations import write_equations
from abcdist.models.solvers.events.crossings import Approach
from abcdist.models.solvers.lanes import Lanes
from abcdist.models.solvers.source import Functions, positions
from abcdist.models.solvers.stepper import Program
from abcdist.models.solvers.stochastic import noise
from abcdist.models.solvers.stochastic.variates import Variates

# A step of c relaxation times leaves a relative error of c²/3 in a variance. With c as this factor
# times the fourth root of rtol, that error is the square root of rtol: 0.1% by default.
_RELAXATIONS = 3**0.5
_MEMORY = 0.75  # the weight of the past in the pace, since one step's change is itself random
# These three are steps in the mean interval between outputs. A coefficient that vanishes changes
# wholly in any step, however short, so its demands have a limit.
_FIRST_STEPS, _MOST_STEPS, _DRIVEN_STEPS = 32, 1024, 4
_DRIVEN_STEPS_IN_ALL = 16  # the variance of an integral of noise is then within 0.2%
_MORE_STEPS = 900_000  # than an ordinary equation may take, as noise keeps steps short


class Splitting(DormandPrince):
    stochastic = True
    grain: ClassVar = 0.0  # a variance too small to be worth resolving

    @classmethod
    def write(cls, system: System) -> Program:
        if system.delays():
            raise InputError("cannot be combined with delay(). Remove one of the two.", "diffusion")
        sources = tuple(noise.truncated(source, system.states) for source in system.noise)
        return cls.write_with(replace(system, noise=sources), {}, {})

    @classmethod
    def write_with(cls, system: System, functions: Functions, facts: dict[str, object]) -> Program:
        sources, variances = range(len(system.noise)), noise.variances(system)
        functions = functions | {
            "kick": ("t, y, p, z", noise.kick(system, sources, cls.counts_events)),
            "kick_back": ("t, y, p, z", noise.kick(system, sources[::-1], cls.counts_events)),
            "variances": ("t, y, p", list(variances.values())),
            "relaxation_rates": ("t, y, p", noise.relaxation_rates(system)),
        }
        facts = facts | {
            "SOURCES": len(sources),
            "NOISY_STATES": list(variances),
            "HAS_DRIVEN_STATE": noise.has_driven_state(system),
        }
        draws = [*map(noise.normal_of, sources), noise.ROOT]
        leaves = positions([name.name for name in draws], "z")
        return write_equations(cls, system, functions, facts, leaves)

    @classmethod
    def default_max_steps(cls, start: float, times: Floats, step: float | None) -> float:
        return super().default_max_steps(start, times, step) + _MORE_STEPS

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        call, width = self.call, self.width
        self.noisy = list(enumerate(self.code.NOISY_STATES))
        self.variates = Variates(lanes)
        self.approach = Approach(lanes) if lanes.has_gaps else None
        self.share = _RELAXATIONS * sqrt(sqrt(call.rtol))  # that anything may change by in a step
        self.pace = allocate(1, width)  # steps in a unit of time
        self.end, self.length = allocate(1, width), allocate(1, width)  # of the present step
        self.second = allocate(self.code.SOURCES + 1, width)  # the numbers for its second kick
        self.kicked = allocate(len(self.noisy), width)  # the variances after its first kick
        self.demand = allocate(1, width)  # the pace that it calls for, times its length

    @property
    def interval(self) -> Vector:
        """Between output times, on average."""
        return (self.lanes.end - self.call.start) / self.lanes.span[2]

    def begin(self, bits: Vector) -> Vector | int:
        fresh = mask_of(bits, self.width)
        self.variates.begin(bits)
        assign(fresh, (self.end, self.lanes.time[0]), (self.pace, _FIRST_STEPS / self.interval))
        if self.approach:
            self.approach.begin(fresh)
        return super().begin(bits)

    def between_steps(self) -> Vector:
        return bitmask(self.lanes.time[0] >= self.end[0])

    def stop(self) -> Vector:
        return self.end[0]

    def advance(self, bits: Vector) -> Vector:
        """One attempt at the drift, which is usually the whole of a step."""
        with when((opening := bits & self.between_steps()) != 0):
            self._open(mask_of(opening, self.width))
        failed = super().advance(bits)
        failed |= self.check(bits & ~failed)
        with when((closing := bits & ~failed & self.between_steps()) != 0):
            self._close(mask_of(closing, self.width))
        return failed

    def check(self, bits: Vector) -> Vector | int:
        """Look at these lanes after some drift. Gives failures, as `advance`."""
        return 0

    def _open(self, mask: Vector) -> None:
        length, count = self._choose_length(mask), self.code.SOURCES
        first = scratch(count + 1, self.width)
        for source in each(count):
            first[source], second = self.variates.normals(mask)
            assign(mask, (self.second + source, second))
        first[count] = sqrt(0.5 * length)
        assign(mask, (self.second + count, first[count]))

        before, slopes = self._evaluate(self.code.variances), scratch(self.size, self.width)
        for i in each(self.size):
            slopes[i] = self.slope[i]
        self._kick(mask, self.code.kick, first)
        self.restart(mask)
        after, demand = self._evaluate(self.code.variances), allocate(1, self.width)
        for place, i in each_of(self.noisy):
            # Noise changes a coefficient as the root of the time, so that change counts squared.
            change = self._change(before[place], after[place], length)
            push, motion = (self.slope[i] - slopes[i]) * length, slopes[i] * length
            spread = fma(motion, motion, fma(after[place], length, self.grain))
            felt = select(spread > 0.0, abs(push) / sqrt(spread), 0.0)
            demand[0] = maximum(felt, maximum(2.0 * change * change, demand[0]))
            assign(mask, (self.kicked + place, after[place]))
        assign(mask, (self.demand, demand[0]))

    def _close(self, mask: Vector) -> None:
        length, drifted = self.length[0], self._evaluate(self.code.variances)
        for place in each(len(self.noisy)):
            change = self._change(self.kicked[place], drifted[place], length)
            assign(mask, (self.demand, maximum(change, self.demand[0])))
        most = maximum(self.pace[0] * _MEMORY, _MOST_STEPS / self.interval)
        wanted = minimum(self.demand[0] / (self.share * length), most)
        assign(mask, (self.pace, fma(_MEMORY, self.pace[0] - wanted, wanted)))
        self._kick(mask, self.code.kick_back, self.second)
        if self.approach:
            self.approach.learn(mask, length)

    def _choose_length(self, mask: Vector) -> Vector:
        """The way to the next stop is divided evenly, which leaves no sliver."""
        lanes, rates = self.lanes, self._evaluate(self.code.relaxation_rates)
        for i in each(self.size):
            faster = is_finite(rates[i]) & (rates[i] > self.share * self.pace[0])
            assign(mask & faster, (self.pace, rates[i] / self.share))
        longest = minimum(1.0 / self.pace[0], self.call.largest_step)
        if self.code.HAS_DRIVEN_STATE:
            elapsed = lanes.output_time[0] - self.call.start
            driven = minimum(elapsed / _DRIVEN_STEPS_IN_ALL, self.interval / _DRIVEN_STEPS)
            longest = minimum(driven, longest)
        time, stop = lanes.time[0], lanes.stop()
        if self.approach:
            longest = self.approach.shorten(mask, minimum(longest, self.interval))
        steps = ceil((stop - time) / longest)
        end = select(steps > 1.0, time + (stop - time) / steps, stop)
        assign(mask, (self.end, end), (self.length, end - time))
        return end - time

    def _change(self, before: Vector, after: Vector, length: Vector) -> Vector:
        """Between two variances per unit of time, from 0 to 1. NaN if both are 0."""
        return abs(after - before) * length / fma(after + before, length, self.grain)

    def _kick(self, mask: Vector, function: Any, numbers: Block) -> None:
        state = self._evaluate(function, numbers)
        for i in each(self.size):
            assign(mask, (self.lanes.state + i, state[i]))

    def _evaluate(self, function: Any, *blocks: Block) -> Block:
        lanes, results = self.lanes, scratch(self.size, self.width)
        function(lanes.time[0], lanes.state, lanes.parameters, *blocks, results)
        return results
