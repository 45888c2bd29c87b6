"""Solving a `System` for many rows of parameters: the Python side of the lane driver."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.jit.function import CompiledFunction, aligned, vector_width
from abcdist.models.base import ROUNDING, Cutoff, Runner, Simulated
from abcdist.models.language.expressions.tree import Call, walk
from abcdist.models.language.system import System
from abcdist.models.solvers import faults
from abcdist.models.solvers.events.queue import HEADER, QUEUE_LENGTH
from abcdist.models.solvers.events.source import breaks_ties, most_saved, with_echoes
from abcdist.models.solvers.lanes import (
    COUNTERS_SAVED,
    FAULT_SHIFT,
    HANDED_OVER,
    HISTORY_LOST,
    MOST_PROGRESS,
)
from abcdist.models.solvers.program import write_program
from abcdist.models.solvers.steady import prepared_to_settle
from abcdist.models.solvers.stepper import Program, Stepper
from abcdist.models.solvers.timetable import Timetable, with_tabulated
from abcdist.stats.streams import derive

_TEMPLATE = "abcdist.models.solvers.driver:build"
_DEFAULT_RTOL = 1e-6  # far below the noise in any data
# Steps of history: few enough to stay in the processor's cache. A row that needs more is solved
# again with many more, so that the tries that are thrown away are a small share of its cost.
_FIRST_CAPACITY, _CAPACITY_GROWTH = 512, 8
_NO_KEYS, _UNREAD = np.zeros(1, dtype=np.uint64), np.zeros(1)
_STEPS_FOR_EVENTS = 1_000_000  # each event cuts steps short, so a model with events gets more


class LaneRunner(Runner):
    """Outputs are ``system.outputs`` at each of ``times``; `None` chooses a setting's default.

    A time of ``inf`` is the steady state. A list of times has an array for each experiment.

    ``step`` is the step of a fixed-step method, and the largest step of an adaptive one. ``width``
    is the number of lanes, at most 32, which changes the speed and never the result. An output
    that is not finite is returned as it is, unless a cutoff gives it weight.
    """

    compiled = True

    def __init__(
        self,
        stepper: type[Stepper],
        system: System,
        times: Floats | list[Floats],
        *,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        step: float | None = None,
        width: int | None = None,
    ) -> None:
        system = system if stepper.counts_events else with_tabulated(system)
        self._timetable = Timetable(system, times if isinstance(times, list) else [times])
        self._settles = self._timetable.settles
        system = with_echoes(prepared_to_settle(system, stepper) if self._settles else system)
        self.deterministic = not (stepper.stochastic or breaks_ties(system))
        self._system, self._width = system, width
        self._program = write_program(stepper, system, self._settles)
        # Events and variables are not part of a row's progress, so such a row starts again.
        self._resumes = not system.events and system.held == system.parameters
        self._queue_size = QUEUE_LENGTH * (HEADER + most_saved(system)) if system.events else 0
        usual_steps = max(
            stepper.default_max_steps(system.start, own[own < math.inf], step)
            for own in self._timetable.times
        )
        self.size = self._timetable.size
        self._settings = {
            "start": system.start,
            **self._timetable.arguments(),
            "rtol": rtol or _DEFAULT_RTOL,
            "atol": atol or 0.0,
            "largest_step": step or math.inf,
            "max_steps": max_steps or usual_steps + _STEPS_FOR_EVENTS * bool(system.events),
        }

    @property
    def source(self) -> str:
        """The generated code, without that of a successor."""
        return self._program.source

    @property
    def rate_operations(self) -> int:
        return sum(isinstance(node, Call) for node in walk(*self._system.derivatives))

    def prepare(self) -> None:
        self._function(self._program).prepare()
        # A large model's successor takes seconds to compile, so it waits until a row needs it.
        if self._program.successor and self._program.small:
            self._function(self._successor).prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        rows, parameters = len(theta), self._system.parameters
        if np.shape(theta) != (rows, len(parameters)):
            raise ValueError(f"theta of shape {np.shape(theta)} is not {parameters}.")
        ran = self.solve(np.asarray(theta)[:, None], seeds, 0, cutoff, np.zeros(rows))
        return Simulated(ran.outputs, ran.outcomes.ravel(), ran.messages)

    def solve(
        self, theta: Floats, seeds: Seeds, first: int, cutoff: Cutoff | None, spent: Floats
    ) -> Simulated:
        """Experiments from number ``first`` on, with ``theta`` as (rows, experiments, parameters).

        ``spent`` is each row's distance before these. Outcomes are (rows, experiments), and
        messages are by the flat index into them.
        """
        system, program, timetable = self._system, self._program, self._timetable
        particles, count = theta.shape[:2]
        rows, begin, end = particles * count, *timetable.firsts[[first, first + count]]
        own = slice(begin * timetable.columns, end * timetable.columns)
        outputs = np.empty((particles, own.stop - own.start))
        outcomes = np.zeros(rows, dtype=np.int64)
        if not outputs.shape[1]:
            return Simulated(outputs, outcomes.astype(np.int8).reshape(particles, count))
        keys = _NO_KEYS
        if not self.deterministic:
            keys = derive(np.reshape(seeds, (rows, 1)), np.arange(2))
            outputs.fill(math.nan)  # marks unreached times, and is cheap beside a random path
        experiments = np.empty((particles, count), dtype=np.int64)
        experiments[:] = np.arange(first, first + count)
        bases = np.arange(-begin, particles * (end - begin) - begin, end - begin)
        arguments = {
            **self._settings,
            **self._cutoff_arguments(cutoff, own),
            "theta": np.ascontiguousarray(theta, dtype=np.float64),
            "keys": keys,
            "experiments": experiments,
            "bases": bases if count == 1 else bases.repeat(count),
            "spent": spent if count == 1 else spent.repeat(count),
            "resume": False,
            "progress": np.empty((rows, COUNTERS_SAVED + len(system.states) + MOST_PROGRESS)),
            "capacity": _FIRST_CAPACITY,
            "outputs": outputs,
            "outcomes": outcomes,
        }
        self._solve(program, np.arange(rows), arguments)
        while program.record_size and len(lost := np.flatnonzero(outcomes == HISTORY_LOST)):
            arguments["capacity"] *= _CAPACITY_GROWTH
            self._solve(program, lost, arguments)
        if program.successor and len(handed := np.flatnonzero(outcomes == HANDED_OVER)):
            self._solve(self._successor, handed, arguments | {"resume": self._resumes})
        if timetable.reported is not None:
            outputs = outputs.compress(timetable.reported[own], axis=1)
        without_faults = outcomes.astype(np.int8).reshape(particles, count)
        return Simulated(outputs, without_faults, self._messages(outcomes))

    @cached_property
    def _successor(self) -> Program:
        assert self._program.successor
        return write_program(self._program.successor, self._system, self._settles)

    def _function(self, program: Program) -> CompiledFunction:
        """Chosen at each call, since a runner may be sent to another kind of processor."""
        # A small model's step is a chain of operations that each wait for the last. A second
        # register of lanes fills those waits.
        width = self._width or (2 if program.small else 1) * vector_width()
        stepper = f"{program.stepper.__module__}:{program.stepper.__qualname__}"
        return CompiledFunction(_TEMPLATE, program.source, width, (stepper,))

    def _solve(self, program: Program, wanted: Integers, arguments: dict[str, Any]) -> None:
        function = self._function(program)
        per_lane = program.workspace + program.record_size * (arguments["capacity"] + 1)
        space = aligned(function.width * per_lane)
        queues = np.empty(function.width * self._queue_size + 1)
        function(wanted=wanted, row_count=len(wanted), workspace=space, queues=queues, **arguments)

    def _cutoff_arguments(self, cutoff: Cutoff | None, own: slice) -> dict[str, Any]:
        """The driver has a place for every output, and ``cutoff`` is for those in ``own``."""
        if cutoff is None:
            return {"observed": _UNREAD, "weights": _UNREAD, "power": 2, "limit": math.inf}
        reported = self._timetable.reported
        places = slice(None) if reported is None else reported[own]
        observed, weights = np.zeros((2, self.size))
        if not cutoff.observed.size == cutoff.weights.size == (size := observed[own][places].size):
            raise ValueError(f"The cutoff must have {size} values, one for each output.")
        observed[own][places], weights[own][places] = cutoff.observed, cutoff.weights
        limit = cutoff.limit * (1 + ROUNDING)
        return {"observed": observed, "weights": weights, "power": cutoff.power, "limit": limit}

    def _messages(self, outcomes: Integers) -> dict[int, str]:
        """By row, for the failures whose cause the stepper or the driver gave."""
        (rows,) = (outcomes >= 1 << FAULT_SHIFT).nonzero()
        if not len(rows):
            return {}
        codes = outcomes[rows].tolist()
        texts = {code: self._explain(code) for code in set(codes)}
        return dict(zip(rows.tolist(), map(texts.__getitem__, codes), strict=True))

    def _explain(self, outcome: int) -> str:
        if cause := outcome >> faults.CAUSE_SHIFT:
            return faults.explain(cause, self._system)
        return self._program.stepper.explain(outcome >> FAULT_SHIFT, self._system)
