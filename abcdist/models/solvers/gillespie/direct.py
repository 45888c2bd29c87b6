"""Gillespie's direct method, exact, with one trajectory in each lane.

In each turn every lane sums its rates, waits an exponential time, and fires one reaction, chosen
in proportion to its rate. A lane whose wait would pass its stop fires nothing, and starts afresh
from that stop. That is exact, because an exponential wait has no memory.

Gillespie (1977), Exact stochastic simulation of coupled chemical reactions, Journal of Physical
Chemistry 81, 2340-2361.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from abcdist.arrays import Floats
from abcdist.jit.memory import Block, allocate, each, each_of, loop, scratch, variable, when
from abcdist.jit.operations import (
    assign,
    bitmask,
    each_lane,
    fma,
    mask_of,
    maximum,
    minimum,
    select,
    spread,
    to_integer,
)
from abcdist.jit.randomness import one_to_two
from abcdist.jit.vector import Vector
from abcdist.models.base import Outcome
from abcdist.models.language.system import System
from abcdist.models.solvers.gillespie import draws, faults
from abcdist.models.solvers.gillespie.checks import as_count
from abcdist.models.solvers.gillespie.faults import Fault
from abcdist.models.solvers.gillespie.network import network_source
from abcdist.models.solvers.lanes import Lanes
from abcdist.models.solvers.stepper import Observer, Program, Stepper

_MAX_EVENTS = 10_000_000  # ends a population that explodes within a fraction of a second
_FEW_REACTIONS = 16  # with more, the rates alone give the processor enough independent work
_NEVER = 2**62  # a turn that is never reached


class DirectMethod(Stepper):
    """`Lanes.time` is the last stop that a lane reached, since events need only the time left."""

    settings = ("max_steps",)
    stochastic = True
    counts_events = True
    whole_counts = True
    evaluates_at_ends = False

    @classmethod
    def write(cls, system: System) -> Program:
        return Program(cls, network_source(system), len(system.reactions) <= _FEW_REACTIONS)

    @classmethod
    def default_max_steps(cls, start: float, times: Floats, step: float | None) -> float:
        return _MAX_EVENTS

    @classmethod
    def explain(cls, fault: int, system: System) -> str:
        return faults.explain(fault, system)

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        width = self.width
        self.coefficients = lanes.parameters + self.code.PARAMETERS
        self.generator = allocate(2, width, "uint64")
        # The next turn's random numbers, which are worked on while this turn waits for its own.
        self.drawn = allocate(3, width)
        self.sums = allocate(self.code.REACTIONS, width)  # the running sums of the rates
        self.choice = allocate(1, width)  # falls among the sums, and so picks a reaction
        self.left = allocate(1, width)  # the time to the stop, over log(2): waits are half-lives
        self.middle = allocate(1, width)  # rates are constant between stops, and are taken here
        self.resting = variable(0)  # the bits of the lanes that have not set out for their stop
        self.arrived = variable(0)  # and of those that came to a stop, and have not reported it

        # Events are not counted lane by lane, which would slow every turn. Each lane has a
        # deadline instead: the turn by which it will have fired more than max_steps.
        self.turn = variable(0)
        self.deadline = allocate(1, width, "int64")
        self.soonest = variable(_NEVER)  # no deadline comes before this turn

    def begin(self, bits: Vector) -> Vector:
        failed = self._in_each_lane(bits, self._start)
        deadline = self.turn[0] + to_integer(self.call.max_steps) + 1
        assign(mask_of(bits, self.width), (self.deadline, deadline))
        self.soonest[0] = minimum(self.soonest[0], deadline)
        return failed

    def jump(self, bits: Vector) -> Vector:
        return self._in_each_lane(bits, lambda lane: self._set_coefficients(lane)[0])

    def as_state(self, value: Vector) -> tuple[Vector, Vector]:
        return as_count(value)

    def between_steps(self) -> Vector:
        return self.resting[0]

    def advance(self, bits: Vector) -> Vector:
        """Fire events until a lane pauses at its stop, a trigger or a fault, or a deadline."""
        lanes, time, stop = self.lanes, self.lanes.time[0], self.lanes.stop()
        left, middle = (stop - time) * (1 / math.log(2)), 0.5 * (time + stop)
        assign(mask_of(self.resting[0], self.width), (self.left, left), (self.middle, middle))

        turns_left = variable(self.soonest[0] - self.turn[0])  # one register, in place of two
        with loop(usual_turns=100) as leave_if:
            triggered, left = self._triggered(), self.left[0]
            paused, fault, total = self.wait()
            paused |= triggered
            turns_left[0] -= 1
            leave_if(((paused & bits) != 0) | (turns_left[0] <= 0))
            self.fire(-1)
        self.turn[0] = self.soonest[0] - turns_left[0]
        self.fire(~paused)

        self.resting[0] = self.arrived[0] = paused & bits
        idle = mask_of(paused & bits, self.width)
        if lanes.has_gaps:  # those lanes pause at their last reaction, and do not wait
            self.arrived[0] &= ~triggered
            then = maximum(fma(-math.log(2), left, stop), time)
            stop = select(mask_of(triggered, self.width), then, stop)
        assign(idle, (lanes.time, stop), (self.deadline, self.deadline[0] + 1))  # nothing fired
        broken = paused & bits & bitmask((fault != 0) | ~(total < math.inf))
        with when(broken != 0):
            outcome = select(fault != 0, faults.invalid(fault), int(Outcome.NOT_FINITE))
            assign(mask_of(broken, self.width), (lanes.outcome, outcome))
        return broken | self._overdue(bits)

    def restart(self, mask: Vector) -> None:
        self.resting[0] |= bitmask(mask)

    def at_output_time(self) -> Vector:
        """Even a stop at the present time takes a turn, which checks the state for faults."""
        return self.arrived[0] & super().at_output_time()

    def observe(self, bits: Vector) -> Observer:
        lanes = self.lanes
        self.arrived[0] &= ~bits
        return lambda lane, out: self.code.outputs(
            lanes.time[0, lane], lanes.state, lanes.parameters, lane, out
        )

    def _in_each_lane(self, bits: Vector, prepare: Callable[[Vector], Vector]) -> Vector:
        """Bring these lanes to rest. ``prepare`` gives a lane's fault, and this their bits."""
        failed = variable(0)
        for lane in each_lane(bits):
            fault = prepare(lane)
            with when(fault != 0):
                self.lanes.outcome[0, lane] = faults.invalid(fault)
                failed[0] |= 1 << lane
        self.resting[0] |= bits
        self.arrived[0] &= ~bits
        return failed[0]

    def _set_coefficients(self, lane: Vector) -> tuple[Vector, Block]:
        """Gives the lane's fault, or 0, and its initial values."""
        code = self.code
        values, fault = scratch(code.STATES + code.DERIVED, 0), variable(0)
        code.setup(self.lanes.parameters, lane, values)
        coefficients = values + code.STATES
        for place in each(code.DERIVED):
            self.coefficients[place, lane] = coefficients[place]
        for number, place in each_of(list(code.RATE_CONSTANTS.items())):
            fault[0] = select(coefficients[place] < 0.0, Fault.RATE.of(number), fault[0])
        return fault[0], values

    def _triggered(self) -> Any:
        """The bits of the lanes in which the last reaction turned a trigger."""
        if not self.lanes.has_gaps:
            return 0
        return bitmask(self.lanes.test_triggers(scratch(0, self.width))[1])

    def _start(self, lane: Vector) -> Vector:
        """Set a lane's coefficients, counts and generator. Gives its fault, or 0."""
        code, lanes = self.code, self.lanes
        first_fault, values = self._set_coefficients(lane)
        fault = variable(first_fault)
        for state in each(code.STATES):
            count, whole = as_count(values[state])
            fault[0] = select(whole, fault[0], Fault.INITIAL.of(state))
            lanes.state[state, lane] = count
        for word in range(2):
            self.generator[word, lane] = self.call.keys[2 * lanes.row[0, lane] + word]
        self.draw_ahead(lane)
        return fault[0]

    def draw_ahead(self, lane: Vector | None = None) -> None:
        """Draw for the next turn, in one lane or in all."""

        def at(place: int) -> Any:
            return place if lane is None else (place, lane)

        words = self.generator
        bits, words[at(0)], words[at(1)] = draws.advance(words[at(0)], words[at(1)])
        for place, value in enumerate((one_to_two(bits), *draws.begin_wait(bits))):
            self.drawn[at(place)] = value

    def wait(self) -> tuple[Vector, Vector, Vector]:
        """Let time pass until each lane's next event.

        Gives the lanes that must pause in place of firing it, their faults, and their total rates.
        """
        total, fault = self.sum_rates()
        fault = self.watch_counts(fault)
        self.choice[0] = fma(self.drawn[0], total, -total)
        # This is left - wait / total, in a form that also pauses a lane whose total is infinite.
        spare = fma(self.left[0], total, -draws.half_lives(self.drawn[1], self.drawn[2]))
        self.draw_ahead()
        self.left[0] = spare / total
        return bitmask(~(self.left[0] > 0.0) | (fault != 0)), fault, total

    def watch_counts(self, fault: Vector) -> Vector:
        for state in self.code.WATCHED_STATES:
            fault = select(self.lanes.state[state] < 0.0, Fault.COUNT.of(state), fault)
        return fault

    def sum_rates(self) -> tuple[Vector, Vector]:
        rates: dict[int, Any] = {}
        self.code.rates(self.middle[0], self.lanes.state, self.coefficients, rates)
        total, fault = spread(0.0, self.width), spread(0, self.width)
        for number, rate in rates.items():
            if number in self.code.RATE_CONSTANTS:
                total = fma(self.coefficients[self.code.RATE_CONSTANTS[number]], rate, total)
            else:
                fault = select(rate < 0.0, Fault.RATE.of(number), fault)
                total += rate
            self.sums[number] = total
        return total, fault

    def fire(self, bits: Vector | int) -> None:
        """In these lanes, apply the first reaction whose running sum exceeds the choice."""
        changes = [dict(reaction) for reaction in self.code.CHANGES]
        steps: dict[int, Any] = dict(changes[-1]) if changes else {}
        # Going backwards, each reaction overrules the later ones where it differs from the next.
        for number in reversed(range(len(changes) - 1)):
            own, following = changes[number : number + 2]
            reached = self.choice[0] < self.sums[number]
            for state in own | following:
                if own.get(state) != following.get(state):
                    steps[state] = select(reached, own.get(state, 0.0), steps.get(state, 0.0))
        for state, step in steps.items():
            self.lanes.state[state] += select(mask_of(bits, self.width), step, 0.0)

    def _overdue(self, bits: Vector) -> Vector:
        """Fail those of these lanes that have fired too many events, and give their bits."""
        overdue = variable(0)
        with when(self.turn[0] >= self.soonest[0]):
            overdue[0] = bits & bitmask(self.turn[0] >= self.deadline[0])
            late = mask_of(overdue[0], self.width)
            assign(late, (self.lanes.outcome, int(Outcome.TOO_MANY_STEPS)))
            self.soonest[0] = _NEVER
            for lane in each_lane(bits ^ overdue[0]):
                self.soonest[0] = minimum(self.soonest[0], self.deadline[0][lane])
        return overdue[0]
