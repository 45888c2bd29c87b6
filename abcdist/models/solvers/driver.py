"""The compiled loop that takes rows of parameters through the SIMD lanes, for every stepper.

Each lane has its own time, and lands exactly on every output time, switch and event. A lane whose
row ends, or is rejected early, is refilled before the next step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.jit.memory import Block, allocate, each, loop, scratch, variable, when
from abcdist.jit.operations import assign, each_lane, first_lane, mask_of, select
from abcdist.jit.tracing import traced_procedure
from abcdist.jit.vector import Vector, lift
from abcdist.models.base import Outcome
from abcdist.models.solvers.events.execution import Events
from abcdist.models.solvers.lanes import (
    COUNTERS_SAVED,
    HANDED_OVER,
    MOST_PROGRESS,
    SPAN,
    Call,
    Lanes,
)
from abcdist.models.solvers.steady import SteadyStates
from abcdist.models.solvers.stepper import Stepper
from abcdist.models.solvers.switches import Switches


class Driver:
    """Exists while the loop compiles. Every method is traced."""

    def __init__(self, lanes: Lanes, stepper: Stepper) -> None:
        self.lanes, self.stepper, self.code, self.call = lanes, stepper, lanes.code, lanes.call
        self.switches = Switches(lanes, stepper)
        self.events = Events(lanes, stepper) if lanes.has_events else None
        self.steady = SteadyStates(lanes, stepper) if hasattr(self.code, "slope_errors") else None
        self.variables: int = getattr(self.code, "VARIABLES", 0)
        self.baselines: int = getattr(self.code, "BASELINES", 0)
        self.busy = variable(0)  # the bits of the lanes that have a row
        self.taken = variable(0)  # how many rows have been loaded
        self.reported = allocate(1, lanes.width, "int64")  # the place of the next output time
        self.last = allocate(1, lanes.width, "int64")  # the place after its experiment's times
        self.distance = allocate(1, lanes.width)  # so far, as the cutoff measures it
        # The output time after the next, fetched early so that no step waits for the load.
        self.following = allocate(1, lanes.width)

    def run(self) -> None:
        with loop() as leave_if:
            self.fill()
            leave_if(self.busy[0] == 0)
            self.switches.cross(self.busy[0])
            if self.events is None:
                self.report_or_advance()
            else:
                # An event may bring a switch forward, so the loop starts again after one.
                with when(self.execute_events(self.events) == 0):
                    self.report_or_advance()

    def report_or_advance(self) -> None:
        unsteady = self.steady.skip_ahead(self.busy[0]) if self.steady else None
        if unsteady is not None:
            self.retire(unsteady)
        due = self.busy[0] & self.stepper.at_output_time()
        with when(due != 0):
            self.report(due)
        with when(due == 0 if unsteady is None else (due | unsteady) == 0):
            failed = self.stepper.advance(self.busy[0])
            if self.steady:
                self.steady.explain(failed)
            self.retire(failed)

    def execute_events(self, events: Events) -> Vector:
        """Gives the bits of the lanes that events changed or ended."""
        changed, failed = events.execute_due(self.busy[0] & self.stepper.between_steps())
        with when((changed | failed) != 0):
            broken = self.stepper.jump(changed)
            if self.variables:
                self.switches.look_ahead(mask_of(changed, self.lanes.width))
            self.retire(failed | broken)
        return changed | failed

    def fill(self) -> None:
        """Start a row in every free lane, while rows remain."""
        lanes, call, busy, taken = self.lanes, self.call, self.busy, self.taken

        def done() -> Vector:
            return (busy[0] == (1 << lanes.width) - 1) | (taken[0] == call.row_count)

        with loop() as leave_if:  # repeats only if a row cannot start
            leave_if(done())
            before = busy[0]
            with loop() as stop_loading_if:
                lane = first_lane(~busy[0])
                self.load(lane, call.wanted[taken[0]])
                busy[0] |= 1 << lane
                taken[0] += 1
                stop_loading_if(done())
            bits = busy[0] ^ before
            fresh = mask_of(bits, lanes.width)
            assign(fresh & (call.resume == 0), (lanes.time, call.start))
            assign(fresh, (lanes.steps, 0))
            if self.variables:
                self.start_variables(fresh)
            if self.events:
                self.events.begin(fresh)
            failed = self.stepper.begin(bits)
            self.switches.look_ahead(fresh)
            self.retire(lift(failed))

    def load(self, lane: Vector, row: Vector) -> None:
        lanes, call = self.lanes, self.call
        given = self.code.PARAMETERS - self.variables
        for k in each(given):
            lanes.parameters[k, lane] = call.theta[row * given + k]
        lanes.row[0, lane], lanes.outcome[0, lane] = row, 0
        experiment = call.experiments[row]
        self.reported[0, lane] = call.firsts[experiment]
        self.last[0, lane], self.distance[0, lane] = call.firsts[experiment + 1], call.spent[row]
        for k in range(SPAN):
            lanes.span[k, lane] = call.spans[experiment * SPAN + k]
        if self.stepper.resumes:
            with when(call.resume != 0):
                for block, saved in self.progress(row):
                    block[0, lane] = saved[0]
        done = self.reported[0, lane]
        lanes.output_time[0, lane], self.following[0, lane] = call.times[done], call.times[done + 1]

    def start_variables(self, fresh: Vector) -> None:
        parameters, values = self.lanes.parameters, scratch(self.variables, self.lanes.width)
        self.code.variables(parameters, values)
        for k in each(self.variables):
            assign(fresh, (parameters + (self.code.PARAMETERS - self.variables + k), values[k]))

    def report(self, due: Vector) -> None:
        """Store the outputs of the lanes that are due, and free those whose rows that ends."""
        lanes, call, columns = self.lanes, self.call, self.code.OUTPUTS
        self.look_up(due)
        write_outputs = self.stepper.observe(due)
        renew_baselines = self.measure_baselines(due)
        assign(mask_of(due, lanes.width), (lanes.output_time, self.following[0]))
        for lane in each_lane(due):
            row, done = lanes.row[0, lane], self.reported[0, lane]
            self.reported[0, lane], self.following[0, lane] = done + 1, call.times[done + 2]
            stored = call.outputs + (call.bases[row] + done) * columns
            write_outputs(lane, stored)
            renew_baselines(lane, done)
            outcome = variable(lanes.outcome[0, lane])
            with when((call.limit < math.inf) & (outcome[0] == 0)):
                outcome[0] = self.reject_early(lane, stored, done * columns)
            call.outcomes[row] = outcome[0]
            ended = (outcome[0] != 0) | (done + 1 == self.last[0, lane])
            self.busy[0] ^= select(ended, 1, 0) << lane

    def look_up(self, due: Vector) -> None:
        """Load the values that were tabulated for these lanes' output times."""
        if not (count := getattr(self.code, "TABULATED", 0)):
            return
        first = self.code.PARAMETERS - self.baselines - count
        for lane in each_lane(due):
            own = self.call.tabulated + self.reported[0, lane] * count
            for k in each(count):
                self.lanes.parameters[first + k, lane] = own[k]

    def measure_baselines(self, due: Vector) -> Callable[[Vector, Vector], None]:
        """Gives a function of a lane and its output's number, which keeps those that are wanted."""
        lanes, count = self.lanes, self.baselines
        if not count:
            return lambda lane, done: None
        time, values = lanes.output_time[0], scratch(count, lanes.width)
        past = self.stepper.past(mask_of(due, lanes.width))(time, lanes.state)
        self.code.baselines(time, lanes.state, lanes.parameters, past, values)

        def renew(lane: Vector, done: Vector) -> None:
            for k in each(count):
                with when(self.call.renewals[done * count + k] != 0):
                    lanes.parameters[self.code.PARAMETERS - count + k, lane] = values[k, lane]

        return renew

    def reject_early(self, lane: Vector, outputs: Block, first: Vector) -> Vector:
        """Add a lane's outputs, which start at ``first`` in the data, to its distance.

        Gives the outcome: 0 while the distance is within the cutoff.
        """
        call = self.call
        for column in each(self.code.OUTPUTS):
            weight = call.weights[first + column]
            residual = abs(outputs[column] - call.observed[first + column])
            with when(weight > 0.0):
                self.distance[0, lane] += weight * residual * select(call.power == 2, residual, 1.0)
        distance = self.distance[0, lane]
        beyond = select(distance < math.inf, int(Outcome.DROPPED), int(Outcome.NOT_FINITE))
        return select(distance <= call.limit, 0, beyond)

    def retire(self, bits: Vector) -> None:
        """Free the lanes that the stepper cannot take further, and store the reason."""
        self.busy[0] ^= bits
        for lane in each_lane(bits):
            row, outcome = self.lanes.row[0, lane], self.lanes.outcome[0, lane]
            self.call.outcomes[row] = outcome
            with when(outcome == HANDED_OVER):
                for block, saved in self.progress(row):
                    saved[0] = block[0, lane]

    def progress(self, row: Vector) -> Iterator[tuple[Block, Block]]:
        """As `each`, over what is kept of a row that is handed over, and the place for it."""
        if len(self.stepper.progress) > MOST_PROGRESS:
            raise TypeError(f"A stepper's progress may have {MOST_PROGRESS} blocks at most.")
        states = self.code.STATES
        saved = self.call.progress + row * (COUNTERS_SAVED + states + MOST_PROGRESS)
        for place, block in enumerate((self.lanes.time, self.reported, self.distance)):
            yield block, saved + place
        for i in each(states):
            yield self.lanes.state + i, saved + (COUNTERS_SAVED + i)
        for place, block in enumerate(self.stepper.progress, COUNTERS_SAVED + states):
            yield block, saved + place


def build(code: Any, width: int, stepper: type[Stepper]) -> Callable[..., None]:
    """The template: the function to compile for a `Program`. Its arguments are those of `Call`."""

    @traced_procedure
    def run(*arguments: Any) -> None:
        lanes = Lanes(code, width, Call(*arguments))
        Driver(lanes, stepper(lanes)).run()

    def drive(
        wanted: Integers,
        row_count: int,
        theta: Floats,
        keys: Seeds,
        experiments: Integers,
        bases: Integers,
        spent: Floats,
        start: float,
        times: Floats,
        firsts: Integers,
        spans: Floats,
        renewals: Integers,
        tabulated: Floats,
        observed: Floats,
        weights: Floats,
        power: int,
        limit: float,
        rtol: float,
        atol: float,
        largest_step: float,
        max_steps: float,
        resume: int,
        progress: Floats,
        capacity: int,
        workspace: Floats,
        queues: Floats,
        outputs: Floats,
        outcomes: Integers,
    ) -> None:
        run(
            wanted, row_count, theta, keys, experiments, bases, spent, start, times, firsts, spans,
            renewals, tabulated, observed, weights, power, limit, rtol, atol, largest_step,
            max_steps, resume, progress, capacity, workspace, queues, outputs, outcomes,
        )  # fmt: skip

    return drive
