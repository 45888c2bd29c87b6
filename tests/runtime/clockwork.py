"""A cluster of any size whose time is only counted, so that a run's schedule is exact and quick.

Each task runs for real, at once. Its result is held back until the clock has passed the durations
that its calls stated, through `takes`.
"""

import heapq
from collections import deque
from dataclasses import replace

from abcdist.analysis.result import Result
from abcdist.runtime.display import Display
from abcdist.runtime.executors.local import InProcess
from abcdist.runtime.executors.settings import ExecutorSettings
from abcdist.runtime.runs import start_run

_stated = []


def takes(seconds):
    """For a simulator to call."""
    _stated.append(seconds)


class Clockwork(InProcess):
    depth, shortest, longest = 2, 0.5, 1.0  # as on dask

    def __init__(self, problem, slots):
        super().__init__(problem)
        self.slots, self.now = slots, 0.0
        self.starts, self.most_contexts = [], 0  # when each task began to run
        self._queue, self._running = deque(), []

    def submit(self, ticket, context, task):
        self._queue.append((ticket, context, task))

    def release(self, number):
        super().release(number)
        self._queue = deque(call for call in self._queue if call[1] != number)
        self._running = sorted(entry for entry in self._running if entry[2] != number)

    def collect(self, timeout):
        self._fill()
        self.most_contexts = max(self.most_contexts, len(self._contexts))
        self.now, ticket, _, result = heapq.heappop(self._running)
        self._fill()
        return [(ticket, result)]

    def _fill(self):
        while self._queue and len(self._running) < self.slots:
            ticket, context, task = self._queue.popleft()
            _stated.clear()
            super().submit(ticket, context, task)
            ((_, result),) = super().collect(0)
            seconds = sum(_stated)
            if not isinstance(result, Exception):
                result = replace(result, seconds=seconds)
            self.starts.append(self.now)
            heapq.heappush(self._running, (self.now + seconds + 0.01, ticket, context, result))


def on_clockwork(problem, slots, archive=None, **settings):
    """The result, and the executor."""
    made = []

    class There(ExecutorSettings):
        def open(self, problem, definition, isolated):
            made.append(Clockwork(problem, slots))
            return made[0]

    record = start_run(problem, {"seed": 1, **settings}, archive, There(workers=0), Display(None))
    return Result(record), made[0]
