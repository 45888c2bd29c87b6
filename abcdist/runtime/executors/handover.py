"""An executor that changes to a better one, if the run lasts long enough to repay starting it."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from abcdist.errors import AbcdistError
from abcdist.inference.stage import Task
from abcdist.models.external.processes import Abandoned, abandon_when
from abcdist.runtime.executors.activity import Activity
from abcdist.runtime.executors.base import Executor, Finished

log = logging.getLogger("abcdist")


class Handover(Executor):
    def __init__(self, first: Executor, better: Callable[[], Executor], after: float) -> None:
        self._better, self._after = better, after
        self._starter: threading.Thread | None = None
        self._ready: Executor | None = None
        self._contexts: dict[int, Any] = {}
        self._unfinished: dict[int, tuple[int, Task]] = {}
        self._left_behind: set[int] = set()  # tickets that the first executor is still to finish
        self._first_contexts: set[int] = set()
        self._closing = threading.Event()
        self._first = first
        self._adopt(first)

    @property
    def slots(self) -> int:
        return self._current.slots

    def start(self) -> None:
        self._current.start()
        self._started = time.monotonic()

    def share(self, number: int, context: Any) -> None:
        self._contexts[number] = context
        self._current.share(number, context)

    def release(self, number: int) -> None:
        del self._contexts[number]
        self._unfinished = {k: call for k, call in self._unfinished.items() if call[0] != number}
        self._current.release(number)
        if number in self._first_contexts:
            self._first.release(number)

    def submit(self, ticket: int, context: int, task: Task) -> None:
        self._unfinished[ticket] = context, task
        self._current.submit(ticket, context, task)

    def collect(self, timeout: float) -> Finished:
        if self._starter is None and time.monotonic() - self._started > self._after:
            self._starter = threading.Thread(target=self._start_better, daemon=True)
            self._starter.start()
        if self._ready is not None:
            self._adopt(self._ready)
            self._ready = None
            for number, context in self._contexts.items():
                self._current.share(number, context)
            self._left_behind, self._first_contexts = set(self._unfinished), set(self._contexts)
        finished = self._current.collect(timeout)
        if self._left_behind and self._current is not self._first:
            finished += self._first.collect(0)
        for ticket, _ in finished:
            del self._unfinished[ticket]
        self._left_behind &= self._unfinished.keys()
        return finished

    def activity(self) -> Activity:
        activity = self._current.activity()
        earlier = 0 if self._current is self._first else self._first.activity().simulations
        return replace(activity, simulations=activity.simulations + earlier)

    def settle(self) -> None:
        self._current.settle()

    def close(self) -> None:
        self._closing.set()
        self._current.close()
        if self._current is not self._first:
            self._first.close()
        if self._starter is not None:
            self._starter.join()
        if self._ready is not None:
            self._ready.close()

    def _adopt(self, executor: Executor) -> None:
        self._current, self.depth = executor, executor.depth
        self.shortest, self.longest = executor.shortest, executor.longest

    def _start_better(self) -> None:
        better = self._better()
        try:
            with abandon_when(self._closing.is_set):
                better.start()
        except Abandoned:
            better.close()
        except (AbcdistError, OSError, RuntimeError) as error:
            log.warning("Going on in this process, as workers could not be started: %s", error)
            better.close()
        else:
            self._ready = better
