"""What an executor's tasks are doing, whether or not their results will ever be collected."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from abcdist.models.external.meter import Meter, RunningCall, metering

SETTLING_SECONDS = 0.3  # for abandoned tasks to notice, after which they begin no further call


@dataclass(frozen=True)
class Activity:
    simulations: int = 0  # begun since the executor started
    calls: Mapping[Any, RunningCall] = field(default_factory=dict)  # of users' code, by ticket
    obstacle: str = ""  # what keeps the tasks from running, in words


class Meters:
    """Those of the tasks that one process runs."""

    def __init__(self) -> None:
        self._running: dict[Hashable, Meter] = {}
        self._simulations, self._lock = 0, threading.Lock()

    @property
    def idle(self) -> bool:
        return not self._running

    def run(self, key: Hashable, task: Callable[[], Any]) -> Any:
        """A result with ``simulations_run`` gives its own count: compiled models are unmetered."""
        meter, result = Meter(), None
        with self._lock:
            self._running[key] = meter
        try:
            with metering(meter):
                result = task()
            return result
        finally:
            with self._lock:
                self._running.pop(key, None)
                self._simulations += getattr(result, "simulations_run", meter.calls)

    def read(self) -> Activity:
        with self._lock:
            meters, simulations = dict(self._running), self._simulations
        calls = {key: call for key, meter in meters.items() if (call := meter.running_call())}
        return Activity(simulations + sum(meter.calls for meter in meters.values()), calls)
