"""What the driver and a stepper share: the arguments of a call, and the row in each lane.

A set of lanes is either a mask or, where it is called ``bits``, the bits of an integer.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from abcdist.jit.memory import Block, allocate, each, scratch, variable
from abcdist.jit.operations import fma, minimum, spread
from abcdist.jit.vector import Vector

# Outcomes that the runner acts on, and that its callers never see.
HANDED_OVER = -1  # the row's progress was saved for the stepper's successor
HISTORY_LOST = -2  # the row needs more steps of history than `Call.capacity`

FAULT_SHIFT = 8  # a stepper may put the cause of an `Outcome` in the bits from this one up

# A row that is handed over saves its time, output count and distance, then its states, then
# `Stepper.progress`, which may have this many numbers at most.
COUNTERS_SAVED, MOST_PROGRESS = 3, 2
SPAN = 3  # numbers in `Lanes.span`

# Events' times are one instant if they differ by this share, plus the smallest time. That is four
# times `resolution`, since taking a lane across a switch must not take it past an instant.
SAME_INSTANT, SMALLEST_TIME = 2.0**-49, 4e-30
STEADY_ROUNDING = 2.0**-50  # the relative error allowed to each operation in a steady derivative


class Call(NamedTuple):
    """The arguments of one call of the driver."""

    wanted: Block  # the rows to solve
    row_count: Vector  # how many they are
    theta: Block
    keys: Block  # two words of randomness for each row, if the stepper is stochastic
    experiments: Block  # for each row, the number of its experiment
    bases: Block  # for each row: its outputs at ``times[k]`` are stored as number ``base + k``
    spent: Block  # for each row, its distance from other experiments
    start: Vector
    times: Block  # the output times of each experiment in turn, followed by two infinities
    firsts: Block  # where each experiment's begin, and where the last one's end
    spans: Block  # `Lanes.span` for each experiment
    renewals: Block  # by output time and baseline: whether the baseline is taken anew then
    tabulated: Block  # by output time, the values of `System.tabulated`
    observed: Block  # this and the next three are the `Cutoff`
    weights: Block
    power: Vector
    limit: Vector
    rtol: Vector
    atol: Vector  # 0 to choose it from how each row starts
    largest_step: Vector
    max_steps: Vector
    resume: Vector  # whether the rows were handed over, and so come with progress
    progress: Block
    capacity: Vector  # how many steps of history a lane keeps: a power of 2
    workspace: Block  # for history, or a large matrix
    queues: Block  # for events
    outputs: Block
    outcomes: Block


class Lanes:
    """The rows being solved. A lane without a row keeps whatever it holds, and is ignored."""

    def __init__(self, code: Any, width: int, call: Call) -> None:
        self.code, self.width, self.call = code, width, call
        self.has_switches = bool(code.SWITCHES) or hasattr(code, "may_switch")
        self.has_events = hasattr(code, "EVENTS")
        self.has_gaps = self.has_events and bool(code.STRICT_GAPS)  # a trigger follows a state

        # The driver loads the parameters, and the stepper adds the values derived from them.
        self.parameters = allocate(code.PARAMETERS + code.DERIVED, width)
        self.state = allocate(code.STATES, width)
        self.time = allocate(1, width)
        self.steps = allocate(1, width)  # towards max_steps
        self.outcome = allocate(1, width, "int64")  # 0 until the lane fails

        # A stepper reads these, and only the driver writes them.
        self.row = allocate(1, width, "int64")
        # Of the output times: the last that is finite, the very last, and how many they are.
        self.span = allocate(SPAN, width)
        self.output_time = allocate(1, width)  # the next one
        self.horizon = allocate(1, width)  # the model does not switch before this time
        if self.has_events:
            self.alarm = allocate(1, width)  # the next time at which an event may be due
            self.truths = allocate(len(code.EVENTS), width)  # of the triggers, when last tested

    @property
    def end(self) -> Vector:
        return self.span[0]

    def stop(self) -> Vector:
        """The time that each lane must land on, and may not pass."""
        stop = self.output_time[0]
        if self.has_switches:
            stop = minimum(self.horizon[0], stop)
        return minimum(self.alarm[0], stop) if self.has_events else stop

    def test_triggers(self, past: Block) -> tuple[Block, Vector]:
        """The truth of each trigger now, and the lanes in which one differs from `truths`."""
        count = len(self.code.EVENTS)
        truths, turned = scratch(count, self.width), variable(spread(0.0, self.width))
        self.code.triggers(self.time[0], self.state, self.parameters, past, truths)
        for event in each(count):
            turned[0] += abs(truths[event] - self.truths[event])
        return truths, turned[0] > 0.0


def reached(time: Vector, instant: Vector) -> Vector:
    """Whether ``time`` is at ``instant`` or beyond, but for rounding."""
    return time >= instant - fma(abs(instant), SAME_INSTANT, SMALLEST_TIME)


def resolution(time: Vector) -> Vector:
    """Times closer than this are not told apart: 2 to 4 units in the last place, and never 0."""
    return fma(abs(time), 2.0**-51, 1e-30)
