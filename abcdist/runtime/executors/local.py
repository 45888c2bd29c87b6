"""Executors inside this process."""

from __future__ import annotations

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from abcdist.errors import AbcdistError
from abcdist.inference.stage import Task
from abcdist.models.external.processes import abandon_when
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.executors.activity import SETTLING_SECONDS, Activity, Meters
from abcdist.runtime.executors.base import Executor, Finished


class InProcess(Executor):
    """One task at a time, in the caller's own thread."""

    slots = 1

    def __init__(self, problem: BoundProblem) -> None:
        self._problem, self._meters = problem, Meters()
        self._contexts: dict[int, Any] = {}
        self._waiting: list[tuple[int, int, Task]] = []

    def start(self) -> None:
        self._problem.prepare()

    def share(self, number: int, context: Any) -> None:
        self._contexts[number] = context

    def release(self, number: int) -> None:
        del self._contexts[number]
        self._waiting = [call for call in self._waiting if call[1] != number]

    def submit(self, ticket: int, context: int, task: Task) -> None:
        self._waiting.append((ticket, context, task))

    def collect(self, timeout: float) -> Finished:
        if not self._waiting:
            return []
        ticket, context, task = self._waiting.pop(0)
        attempt = partial(_attempt, task, self._problem, self._contexts[context])
        return [(ticket, self._meters.run(ticket, attempt))]

    def activity(self) -> Activity:
        return self._meters.read()


class Threads(Executor):
    """A thread for each core. They run at once because compiled simulators release the GIL, and
    isolated ones are child processes. Threads are daemons, so that none can delay an exit."""

    shortest = 0.004  # about the interval at which Python threads pass on the GIL
    longest = 0.5

    def __init__(self, problem: BoundProblem, count: int) -> None:
        self._problem, self._count, self._meters = problem, count, Meters()
        self._contexts: dict[int, Any] = {}
        self._threads: list[threading.Thread] = []
        self._tasks: queue.SimpleQueue[tuple[int, int, Any, Task] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[int, int, Any]] = queue.SimpleQueue()

    @property
    def slots(self) -> int:
        return self._count

    def start(self) -> None:
        self._problem.prepare()
        for _ in range(self._count):
            self._add_thread(self._work)

    def share(self, number: int, context: Any) -> None:
        self._contexts[number] = context

    def release(self, number: int) -> None:
        del self._contexts[number]

    def submit(self, ticket: int, context: int, task: Task) -> None:
        self._tasks.put((ticket, context, self._contexts[context], task))

    def collect(self, timeout: float) -> Finished:
        results = _drained(self._results, timeout)
        return [(ticket, value) for ticket, number, value in results if number in self._contexts]

    def activity(self) -> Activity:
        return self._meters.read()

    def settle(self) -> None:
        deadline = time.monotonic() + SETTLING_SECONDS
        while not self._meters.idle and time.monotonic() < deadline:
            time.sleep(0.0005)

    def close(self) -> None:
        self._contexts.clear()
        for _ in self._threads:
            self._tasks.put(None)
        deadline = time.monotonic() + self.longest
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _add_thread(self, work: Callable[[], None]) -> None:
        self._threads.append(thread := threading.Thread(target=work, daemon=True))
        thread.start()

    def _work(self) -> None:
        while (call := self._tasks.get()) is not None:
            ticket, number, context, task = call
            if not self._is_released(number):
                with abandon_when(partial(self._is_released, number)):
                    attempt = partial(_attempt, task, self._problem, context)
                    result = self._meters.run(ticket, attempt)
                self._results.put((ticket, number, result))

    def _is_released(self, number: int) -> bool:
        return number not in self._contexts


def _attempt(task: Task, problem: BoundProblem, context: Any) -> Any:
    try:
        return task.function(problem, context, *task.arguments)
    except Exception as error:
        return error
    except BaseException as error:
        if threading.current_thread().daemon:  # ending this thread would leave the run waiting
            return AbcdistError(f"The simulator or the distance function raised {error!r}.")
        raise


def _drained(source: queue.SimpleQueue[Any], timeout: float) -> list[Any]:
    """All that is in a queue, after waiting a while for the first item."""
    items = []
    try:
        items.append(source.get(timeout=timeout))
        while True:
            items.append(source.get_nowait())
    except queue.Empty:
        return items


def cores(quota: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """Those that this process may use. A container sees all of its host's, but has a quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # no such file, or "max"
        allowed, period = map(int, quota.read_text().split())
        count = min(count or 1, math.ceil(allowed / period))
    return count or 1
