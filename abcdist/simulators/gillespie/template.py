"""The kernel. Events are fired in all lanes at once; a lane that pauses is attended to alone."""

from __future__ import annotations

import math
from collections import namedtuple
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.simulators.base import Outcome
from abcdist.simulators.gillespie.checks import MOST_MOLECULES, ROUNDING
from abcdist.simulators.gillespie.draws import halvings, next_bits, uniform_below
from abcdist.simulators.gillespie.faults import Fault
from abcdist.simulators.lanes.elementary import floor
from abcdist.simulators.lanes.memory import Block, allocate, each
from abcdist.simulators.lanes.operations import (
    bitmask,
    first_lane,
    is_finite,
    maximum,
    minimum,
    select,
    spread,
)
from abcdist.simulators.lanes.tracing import traced
from abcdist.simulators.lanes.vector import Vector, lift

_NEVER = 2**62
_RUNNING = -1
_OK, _DROPPED, _NOT_FINITE = int(Outcome.OK), int(Outcome.DROPPED), int(Outcome.NOT_FINITE)
_TOO_MANY_STEPS, _INVALID = int(Outcome.TOO_MANY_STEPS), int(Outcome.INVALID)

# What the event loop reads and writes. ``left`` is the time to the next stop over log(2), and
# ``middle`` a time before that stop and after the last, at which rates are evaluated.
Lanes = namedtuple("Lanes", "counts coefficients generator left middle next_wait next_choice")
# What only a paused lane needs. ``deadline`` is the turn at which it will have fired too often.
Books = namedtuple("Books", "row reported stop distance deadline")


def gillespie(model: SimpleNamespace, width: int) -> Callable[..., None]:
    make_lanes, make_books = _makers(model, width)
    load, aim, report = _loader(model), _aimer(model), _reporter(model)
    step = _stepper(model, width)

    def kernel(
        rows: int,
        theta: Floats,
        keys: Seeds,
        start: float,
        time_count: int,
        times: Floats,
        max_events: int,
        observed: Floats,
        weights: Floats,
        power: int,
        limit: float,
        outputs: Floats,
        outcomes: Integers,
        faults: Integers,
    ) -> None:
        lanes, books = make_lanes(), make_books()
        next_row, turn, soonest = 0, 0, _NEVER
        busy, free = 0, (1 << width) - 1  # sets of lanes, as bits
        while True:
            while free and next_row < rows:
                lane = first_lane(free)
                faults[next_row] = load(lanes, lane, theta, keys, next_row)
                if faults[next_row]:
                    outcomes[next_row] = _INVALID
                else:
                    books.row[0, lane], books.reported[0, lane] = next_row, 0
                    books.stop[0, lane], books.distance[0, lane] = start, 0.0
                    books.deadline[0, lane] = turn + max_events + 1
                    soonest = min(soonest, turn + max_events + 1)
                    aim(lanes, books, lane, times[0])
                    busy, free = busy | 1 << lane, free & (free - 1)
                next_row += 1
            if not busy:
                return

            while True:
                paused, fault, total = step(lanes)
                turn += 1
                if paused & busy or turn >= soonest:
                    break

            paused &= busy
            pending = paused
            if turn >= soonest:
                pending, soonest = busy, _NEVER
            while pending:
                lane = first_lane(pending)
                pending &= pending - 1
                row, outcome = books.row[0, lane], _RUNNING
                if not paused >> lane & 1:
                    if turn >= books.deadline[0, lane]:
                        outcome = _TOO_MANY_STEPS
                elif fault[lane]:
                    outcome, faults[row] = _INVALID, fault[lane]
                elif not total[lane] < math.inf:
                    outcome = _NOT_FINITE
                else:
                    books.deadline[0, lane] += 1  # this turn fired nothing
                    index = books.reported[0, lane]
                    while outcome == _RUNNING and times[index] <= books.stop[0, lane]:
                        first = row * time_count + index
                        finite = report(
                            lanes, books, lane, theta, outputs, first, observed, weights, power
                        )
                        index += 1
                        books.reported[0, lane] = index
                        if not finite:
                            outcome = _NOT_FINITE
                        elif books.distance[0, lane] > limit:
                            outcome = _DROPPED
                        elif index == time_count:
                            outcome = _OK
                    if outcome == _RUNNING:
                        aim(lanes, books, lane, times[index])
                if outcome == _RUNNING:
                    soonest = min(soonest, books.deadline[0, lane])
                else:
                    outcomes[row] = outcome
                    lanes.left[0, lane] = 0.0  # so that it fires no more
                    busy, free = busy & ~(1 << lane), free | 1 << lane

    return kernel


def _makers(model: SimpleNamespace, width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    @traced
    def make_lanes() -> Lanes:
        return Lanes(
            counts=allocate(model.state_count, width),
            coefficients=allocate(model.coefficient_count, width),
            generator=allocate(2, width, "uint64"),
            left=allocate(1, width),
            middle=allocate(1, width),
            next_wait=allocate(1, width),
            next_choice=allocate(1, width, "uint64"),
        )

    @traced
    def make_books() -> Books:
        kinds = ["int64", "int64", "float64", "float64", "int64"]
        return Books(*(allocate(1, width, kind) for kind in kinds))

    return make_lanes, make_books


def _stepper(model: SimpleNamespace, width: int) -> Callable[..., Any]:
    @traced
    def step(lanes: Lanes) -> tuple[Vector, Vector, Vector]:
        """Try one event in each lane. Gives the lanes that paused, their faults and total rates."""
        rates: dict[int, Any] = {}
        model.rates(lanes.middle[0], lanes.counts, lanes.coefficients, rates)
        fault = spread(0, width)
        bounds: list[Vector] = []
        for number, rate in rates.items():
            rate = rate if isinstance(rate, Vector) else spread(rate, width)
            if number not in model.rate_constants:
                fault = select(rate < 0.0, Fault.RATE.of(number), fault)
            bounds.append(bounds[-1] + rate if bounds else rate)
        for state in model.watched_states:
            fault = select(lanes.counts[state] < 0.0, Fault.COUNT.of(state), fault)
        total = bounds[-1] if bounds else spread(0.0, width)

        bits = next_bits(lanes.generator)
        lanes.left[0] -= halvings(bits) / total
        target = uniform_below(total, bits)
        # The second test fails if the total is 0 or not finite.
        fires = (lanes.left[0] > 0.0) & (target < total) & (fault == 0)
        _fire(model, lanes.counts, fires, target, bounds)
        return bitmask(~fires), fault, total

    return step


def _fire(
    model: SimpleNamespace, counts: Block, fires: Vector, target: Vector, bounds: list[Vector]
) -> None:
    """Apply, in each lane that fires, the first reaction whose running sum exceeds the target."""
    changed: dict[int, Vector] = {}
    undecided = fires
    for changes, bound in zip(model.changes, bounds, strict=True):
        chosen = undecided if bound is bounds[-1] else undecided & (target < bound)
        undecided = undecided ^ chosen
        for state, change in changes:
            count = changed[state] if state in changed else counts[state]
            changed[state] = count - select(chosen, -change, 0.0)
    for state, count in changed.items():
        counts[state] = count


def _loader(model: SimpleNamespace) -> Callable[..., Any]:
    @traced
    def load(lanes: Lanes, lane: Vector, theta: Block, keys: Block, row: Vector) -> Vector:
        """Put a row in a lane. Gives its fault, or 0."""
        values = allocate(model.state_count + model.coefficient_count, 0)
        model.setup(theta + row * model.parameter_count, values)
        coefficients, fault = values + model.state_count, allocate(1, 0, "int64")
        for place in each(model.coefficient_count):
            lanes.coefficients[place, lane] = coefficients[place]
        for number, place in model.rate_constants.items():
            fault[0] = select(coefficients[place] < 0.0, Fault.RATE.of(number), fault[0])
        for state in each(model.state_count):
            count = floor(values[state] + 0.5)
            whole = (abs(values[state] - count) <= ROUNDING * count) & (count <= MOST_MOLECULES)
            fault[0] = select(whole, fault[0], Fault.INITIAL.of(state))
            lanes.counts[state, lane] = count
        for word in range(2):
            lanes.generator[word, lane] = keys[2 * row + word]
        return fault[0]

    return load


def _aimer(model: SimpleNamespace) -> Callable[..., Any]:
    @traced
    def aim(lanes: Lanes, books: Books, lane: Vector, stop: Vector) -> None:
        """Send a lane from its last stop to ``stop``, or to a switch that comes before it."""
        now = books.stop[0, lane]
        for place in range(model.switch_count):
            switch = lanes.coefficients[place, lane]
            stop = select(switch > now, minimum(switch, stop), stop)
        books.stop[0, lane] = stop
        lanes.left[0, lane] = (stop - now) * (1 / math.log(2))
        lanes.middle[0, lane] = 0.5 * (now + stop)

    return aim


def _reporter(model: SimpleNamespace) -> Callable[..., Any]:
    @traced
    def report(
        lanes: Lanes,
        books: Books,
        lane: Vector,
        theta: Block,
        outputs: Block,
        first: Vector,
        observed: Block,
        weights: Block,
        power: Vector,
    ) -> Vector:
        """Write a lane's outputs and add to its distance. Gives whether they are finite."""
        values = outputs + first * model.output_count
        parameters = theta + books.row[0, lane] * model.parameter_count
        model.outputs(books.stop[0, lane], lanes.counts, lane, parameters, values)
        cell, doubt = books.reported[0, lane] * model.output_count, allocate(1, 0)
        for column in each(model.output_count):
            gap = abs(values[column] - observed[cell + column])
            weight = weights[cell + column]
            term = weight * select(power == 2, gap * gap, gap)
            books.distance[0, lane] += select(weight > 0.0, term, 0.0)
            doubt[0] += 0.0 * values[column]
        return is_finite(doubt[0])

    return report
