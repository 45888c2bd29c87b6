"""Whether a lane's states have stopped changing, by the rule that `solvers.steady` states."""

from __future__ import annotations

from abcdist.jit.memory import Block, allocate, each, loop, scratch, when
from abcdist.jit.operations import any_lane, assign, fma, maximum, select
from abcdist.jit.tracing import outlined
from abcdist.jit.vector import Vector
from abcdist.models.solvers.differential.integrator import Derivatives
from abcdist.models.solvers.differential.sparsity import finite_or_zero
from abcdist.models.solvers.lanes import STEADY_ROUNDING, Lanes

_VANISHED = 1e-3  # of atol: a state that is this small, and that nothing feeds, has reached 0
_ROOTS = 4.0  # an error of this many times a state covers even its fourth root, to first order
_STEPS_BEFORE_DRIFT = 500  # more than nearly any solution takes to settle exactly


class SteadyTest:
    """Every method is traced."""

    def __init__(self, lanes: Lanes, slope: Block, atol: Vector, rates: Derivatives) -> None:
        self._lanes, self._slope, self._atol, self._rates = lanes, slope, atol, rates
        self._size, self._width = lanes.code.STATES, lanes.width

    def passed(self) -> Vector:
        """A state that tends to 0 never gets there, so once tiny it counts wholly as error."""
        state, errors = self._lanes.state, scratch(self._size, self._width)
        for i in each(self._size):
            errors[i] = STEADY_ROUNDING * abs(state[i])
        rounding = self._slope_errors(errors)
        lasting = self._lasting(rounding)
        for i in each(self._size):
            errors[i] = select(lasting[i] == 0.0, _ROOTS * abs(state[i]), errors[i])
        bounds, drift = self._slope_errors(errors), self._drift(rounding)
        unsteady = allocate(1, self._width)
        for i in each(self._size):
            bound = fma(drift, abs(state[i]), bounds[i])
            unsteady[0] += select(abs(self._slope[i]) <= bound, 0.0, 1.0)
        return unsteady[0] == 0.0

    def _lasting(self, rounding: Block) -> Block:
        """The states, with 0 for those that have vanished.

        A short-lived intermediate is tiny too, yet it may carry a large flux. So a state stays if
        those that stay would make it grow from 0.
        """
        lanes, state = self._lanes, self._lanes.state
        lasting, inflow = scratch(self._size, self._width), scratch(self._size, self._width)
        changes = allocate(1, self._width)
        for i in each(self._size):
            fading = select(state[i] > 0.0, self._slope[i], -self._slope[i]) < rounding[i]
            lasting[i] = select(fading & (abs(state[i]) < _VANISHED * self._atol), 0.0, state[i])
            changes[0] += select(abs(state[i] - lasting[i]) > 0.0, 1.0, 0.0)
        with loop() as leave_if:
            leave_if(~any_lane(changes[0] > 0.0))
            self._rates(lanes.time[0], lasting, inflow)
            changes[0] = 0.0
            for i in each(self._size):
                fed = (abs(state[i] - lasting[i]) > 0.0) & (abs(inflow[i]) > rounding[i])
                assign(fed, (lasting + i, state[i]), (changes, 1.0))
        return lasting

    def _drift(self, rounding: Block) -> Vector:
        """The relative rate at which rounding in the fastest rates can move a conserved total."""
        lanes, drift = self._lanes, allocate(1, self._width)
        is_late = lanes.steps[0] >= _STEPS_BEFORE_DRIFT
        with when(any_lane(is_late)):
            for i in each(self._size):
                share = rounding[i] / (abs(lanes.state[i]) + self._atol)
                assign(is_late, (drift, maximum(share, drift[0])))
        return drift[0]

    def _slope_errors(self, errors: Block) -> Block:
        lanes, bounds = self._lanes, scratch(self._size, self._width)
        outlined(lanes.code.slope_errors)(
            lanes.time[0], lanes.state, lanes.parameters, errors, bounds
        )
        for i in each(self._size):
            bounds[i] = finite_or_zero(bounds[i])  # as for sqrt(x) at 0
        return bounds
