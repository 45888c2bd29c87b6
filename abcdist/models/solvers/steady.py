"""Steady states: the outputs at time ``inf``.

The equations are simply solved onwards, so the result is the state that the dynamics reach, with
every conserved quantity as it began. A stiff solver's steps grow geometrically as the solution
settles, and turn into Newton's method, so that costs few steps.

A small derivative proves nothing, since the dynamics may only be slow. A state is steady when each
derivative is 0 *to within its own rounding error*, which holds in any units of time. Where
rates span many decades, their rounding can keep slow states moving for ever. So after some hundreds
of steps a state is also steady if it changes 1e15 times more slowly than the fastest turns over.
"""

from __future__ import annotations

import math
from dataclasses import replace

from abcdist.errors import InputError
from abcdist.jit.memory import variable, when
from abcdist.jit.operations import assign, bitmask, mask_of
from abcdist.jit.vector import Vector
from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.calculus import error_bounds
from abcdist.models.language.expressions.tree import Expression, Name, uses_time
from abcdist.models.language.system import System
from abcdist.models.solvers.differential.jumps import find_jumps
from abcdist.models.solvers.events.source import comparisons_of
from abcdist.models.solvers.events.triggers import Comparisons, Course
from abcdist.models.solvers.faults import Cause
from abcdist.models.solvers.lanes import STEADY_ROUNDING, Lanes
from abcdist.models.solvers.source import Functions, positions
from abcdist.models.solvers.stepper import Stepper

FOREVER = 1e200  # stands for infinity among the output times, and leaves room for arithmetic


def prepared_to_settle(system: System, stepper: type[Stepper]) -> System:
    """``system`` in a form in which the driver can tell when its last switch has passed."""
    if stepper.stochastic:
        raise InputError("is random, so it has no steady state. Use a late time in its place.")
    if system.delays():
        raise InputError("has a delay, for which no steady state is sought. Use a late time.")
    if not stepper.settles:
        raise InputError("cannot find a steady state. Use 'auto' or 'stiff'.", "solver")
    found, events = Comparisons(system.states), comparisons_of(system)
    slopes = found.formulas(system.derivatives)
    system = replace(system, derivatives=tuple(tree for tree, _ in slopes))
    timeless = Comparisons(()).formulas(system.derivatives)
    if (
        any(course != Course.FIXED for _, course in timeless)
        or find_jumps(system, ()).may_switch != ZERO
        or events.curves
        or uses_time(*events.gaps)
    ):
        raise InputError(
            "depends on t for ever, so it has no steady state. Use t only in steps, such as "
            "t > 5, and write an input that fades as a state with an equation of its own."
        )
    return system


def write_steady(system: System) -> tuple[Functions, dict[Expression, str]]:
    """A function that bounds each derivative's error, given the states' errors; and its leaves."""
    errors = {Name(state): Name(f"error of {state}") for state in system.states}
    bounds = error_bounds(system.derivatives, errors, STEADY_ROUNDING)
    leaves = positions([error.name for error in errors.values()], "errors")
    return {"slope_errors": ("t, y, p, errors", bounds)}, leaves


class SteadyStates:
    """Every method is traced."""

    def __init__(self, lanes: Lanes, stepper: Stepper) -> None:
        self._lanes, self._stepper = lanes, stepper

    def skip_ahead(self, bits: Vector) -> Vector:
        """Take steady lanes to their output time. Gives those that came there unsteady."""
        lanes, failed = self._lanes, variable(0)
        waiting = lanes.output_time[0] == FOREVER
        with when((bits & bitmask(waiting)) != 0):
            waiting &= mask_of(bits, lanes.width)
            steady = self._stepper.is_steady()
            if lanes.has_switches:
                steady &= lanes.horizon[0] == math.inf
            if lanes.has_events:
                steady &= lanes.alarm[0] == math.inf
            late = waiting & ~steady & (lanes.time[0] >= FOREVER)
            assign(waiting & steady, (lanes.time, FOREVER))
            assign(late, (lanes.outcome, Cause.UNSTEADY.of()))
            failed[0] = bitmask(late)
        return failed[0]

    def explain(self, bits: Vector) -> None:
        """Give the cause to those of these lanes that the stepper failed on the way."""
        lanes = self._lanes
        waiting = mask_of(bits, lanes.width) & (lanes.output_time[0] == FOREVER)
        assign(waiting & (lanes.outcome[0] > 0), (lanes.outcome, Cause.UNSTEADY.of()))
