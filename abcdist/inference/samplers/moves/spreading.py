"""Spread a round of few rows and slow simulations over many slots, one simulation to a task.

A row is a sequence of calls for likelihoods: a particle's moves, or an optimiser's iterations. Here
its function runs in the coordinator, is stopped at the first call that has no answer yet, and runs
again from its start once the workers have answered. So it gives what it would have given on a
worker, to the bit, and the choice between the two may go by measured time.
"""

from __future__ import annotations

import copy
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.samplers.moves.scripts import Request, Round
from abcdist.inference.stage import Capacity, Task
from abcdist.models.base import Simulated
from abcdist.problem.bound import BoundProblem

_LEAST_SECONDS = 0.25  # of a simulation, beside which the cost of a task is small
_MOST_RERUNS = 100  # in a second. Each takes the coordinator a few milliseconds
_AMPLE_ROWS = 4  # for each slot, from which whole rows keep the slots busy

T = TypeVar("T")


def is_worth_spreading(problem: BoundProblem, request: Request, rows: int, at: Capacity) -> bool:
    seconds = at.simulation_seconds or 0.0
    if problem.shares_stream or request.cost == 1 or seconds < _LEAST_SECONDS or at.slots == 1:
        return False
    return rows < _AMPLE_ROWS * at.slots and min(rows, at.slots) / seconds <= _MOST_RERUNS


@dataclass(frozen=True)
class Answer:
    simulated: Simulated
    seconds: float
    simulations_run: int = 1


def likelihood_at(problem: BoundProblem, round: Round, theta: Floats) -> Answer:
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        simulated = problem.models[round.model].runner.log_likelihood(theta, problem.data.values)
    return Answer(simulated, time.perf_counter() - started)


class _Unanswered(Exception):
    """Its argument is the parameters that were asked about."""


class _Answering:
    """In the place of a runner."""

    def __init__(self, calls: list[list[Any]]) -> None:
        self._calls = iter(calls)

    def log_likelihood(self, theta: Floats, values: Floats) -> Simulated:
        if (parts := next(self._calls, None)) is None:
            raise _Unanswered(theta)
        return Simulated(
            np.concatenate([part.outputs for part in parts]),
            np.concatenate([part.outcomes for part in parts]),
            {row: text for row, part in enumerate(parts) for text in part.messages.values()},
        )


class Spread(Generic[T]):
    """``run_row(problem, row)`` is the round's function on one row."""

    def __init__(self, problem: BoundProblem, run_row: Callable[[BoundProblem, int], T]) -> None:
        self._problem, self._run_row = problem, run_row
        self._calls: dict[int, list[list[Simulated | None]]] = {}  # by row
        self._places: dict[Task, tuple[int, int]] = {}  # its row, and its place in the latest call
        self._unsent: deque[Task] = deque()

    def tasks(self) -> Iterator[Task]:
        while self._unsent:
            yield self._unsent.popleft()

    def advance(self, row: int) -> T | None:
        """The row's result, or None if it has asked for more simulations."""
        calls, problem = self._calls.setdefault(row, []), copy.copy(self._problem)
        runner: Any = _Answering(calls)
        problem.models = tuple(replace(model, runner=runner) for model in problem.models)
        try:
            return self._run_row(problem, row)
        except _Unanswered as unanswered:
            (theta,) = unanswered.args
        calls.append([None] * len(theta))
        for place in range(len(theta)):
            self._unsent.append(task := Task(likelihood_at, (theta[place, None],)))
            self._places[task] = row, place
        return None

    def absorb(self, task: Task, answer: Answer) -> T | None:
        row, place = self._places.pop(task)
        (latest := self._calls[row][-1])[place] = answer.simulated
        return None if any(part is None for part in latest) else self.advance(row)
