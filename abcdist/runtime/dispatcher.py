"""The one loop that submits tasks: keep the executor supplied, and hand back what finishes.

It knows nothing of what the tasks do, and nothing here can change a result. Each task is submitted
once: only the executor can tell a lost worker from a slow call.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from abcdist.errors import InputError
from abcdist.inference.stage import Capacity, Task, Work
from abcdist.models.external.meter import RunningCall
from abcdist.runtime.executors.base import Executor

_POLL_SECONDS = 0.1  # as often as the progress line is redrawn
_REFILL_SECONDS = 0.25  # at most, from a task's end until the next has reached its slot
_REMEMBERED = 100  # simulations of earlier work that count towards the mean time of the next

Later = Callable[[], Iterable[Work]]


@dataclass(frozen=True)
class _Shared:
    context: Any
    number: int


@dataclass(frozen=True)
class Standing:
    """How the work is going, for a person to read."""

    finished: int  # simulations whose results have come back
    begun: int  # with those that are running, were abandoned, or were lost with a worker
    simulation_seconds: float | None
    tasks: int = 0  # of the present work, in flight
    oldest_call: RunningCall | None = None  # among those
    obstacle: str = ""


class Dispatcher:
    def __init__(self, executor: Executor) -> None:
        self._executor, self._batch_size = executor, _fixed_batch_size()
        self._numbers = itertools.count(1)  # of contexts and tickets
        self._present: Work | None = None
        self._shared: dict[Work, _Shared] = {}
        self._tickets: dict[int, tuple[Work, Task]] = {}
        self._finished = 0
        self._timed_simulations, self._timed_seconds = 0.0, 0.0

    def run(
        self,
        work: Work,
        between: Callable[[], None] = lambda: None,
        later: Later | None = None,
    ) -> None:
        """Until the work is complete. ``between`` is called before each wait, and may raise.

        Slots that it leaves free go to the ``later`` work, whose tasks run on after this returns.
        """
        self._present = work
        if (excess := self._timed_simulations / _REMEMBERED) > 1:
            self._timed_simulations, self._timed_seconds = _REMEMBERED, self._timed_seconds / excess
        try:
            while not work.complete:
                between()
                self._supply(work, later)
                for ticket, result in self._executor.collect(_POLL_SECONDS):
                    if ticket in self._tickets:
                        self._receive(*self._tickets.pop(ticket), result)
        except BaseException:
            self.abandon()
            raise
        self._release(work)

    def abandon(self) -> None:
        """All tasks in flight."""
        for work in list(self._shared):
            self._release(work)

    def standing(self) -> Standing:
        """Another thread may ask, while a task blocks this one."""
        activity = self._executor.activity()
        tickets = [k for k, (work, _) in self._tickets.copy().items() if work is self._present]
        return Standing(
            finished=self._finished,
            begun=max(self._finished, activity.simulations),
            simulation_seconds=self._simulation_seconds,
            tasks=len(tickets),
            oldest_call=max(filter(None, map(activity.calls.get, tickets)), default=None),
            obstacle=activity.obstacle,
        )

    @property
    def _simulation_seconds(self) -> float | None:
        return self._timed_seconds / self._timed_simulations if self._timed_simulations else None

    def _capacity(self) -> Capacity:
        executor = self._executor
        return Capacity(
            slots=executor.slots,
            depth=executor.depth,
            shortest=executor.shortest,
            longest=executor.longest,
            simulation_seconds=self._simulation_seconds,
            batch_size=self._batch_size,
            timed=self._finished,
        )

    def _supply(self, work: Work, later: Later | None) -> None:
        """First what is surely needed, in the order of the work, and only then what may be."""
        capacity = self._capacity()
        if workload := work.workload(capacity):
            self._executor.expect(*workload)
        works = [work]
        if later is not None:
            sure = replace(capacity, spare=False)
            if not self._send(work, sure):
                return
            for each in later():
                works.append(each)
                if not self._send(each, sure):
                    return
        for each in works:
            self._send(each, capacity)

    def _room(self, capacity: Capacity) -> int:
        """A queue hides the time that a refill takes. Of long calls a short one will do, and
        then few are promised to a worker that turns out to be busy for long."""
        share = min(1.0, _REFILL_SECONDS / (capacity.simulation_seconds or _REFILL_SECONDS))
        queue = math.ceil((capacity.depth - 1) * capacity.slots * share)
        return max(0, capacity.slots + queue + self._executor.held - len(self._tickets))

    def _send(self, work: Work, capacity: Capacity) -> bool:
        """Whether there is room left."""
        room = self._room(capacity)
        for task in itertools.islice(() if work.complete else work.tasks(capacity), room):
            if work not in self._shared:
                self._shared[work] = shared = _Shared(work.context, next(self._numbers))
                self._executor.share(shared.number, shared.context)
            self._tickets[ticket := next(self._numbers)] = work, task
            self._executor.submit(ticket, self._shared[work].number, task)
            room -= 1
        return room > 0

    def _receive(self, work: Work, task: Task, result: Any) -> None:
        if isinstance(result, Exception):
            work.absorb_error(task, result)
        else:
            simulations, seconds = work.effort(result)
            self._finished += simulations
            self._timed_simulations += simulations
            self._timed_seconds += seconds
            work.absorb(task, result)
        if work.complete or work.context is not self._shared[work].context:
            self._release(work)

    def _release(self, work: Work) -> None:
        if (shared := self._shared.pop(work, None)) is not None:
            self._tickets = {k: sent for k, sent in self._tickets.items() if sent[0] is not work}
            self._executor.release(shared.number)


def _fixed_batch_size() -> int:
    """What the environment asks for, or 0 if batches are to be sized by their time."""
    text = os.environ.get("ABCDIST_BATCH_SIZE") or "0"
    if not text.isdecimal():
        raise InputError(f"ABCDIST_BATCH_SIZE is {text!r}. Give a whole number, or unset it.")
    return int(text)
