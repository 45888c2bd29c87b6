"""The scheduler's view of which workers can take tasks, and of how long the others have not."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

from distributed import Scheduler

from abcdist.runtime import dask_internals

_SILENT_SECONDS = 2.0  # without a heartbeat, after which a small cluster's worker gets no new tasks
_LONGEST_STEP = 1.0  # a longer gap between two looks may mean that the scheduler itself stood still


@dataclass
class Health:
    """``silent`` and ``paused`` give seconds, by the worker's address."""

    scheduler: Scheduler
    silent: dict[str, float] = field(default_factory=dict)
    paused: dict[str, float] = field(default_factory=dict)  # by dask, for lack of memory
    _looked: float = field(default_factory=time.monotonic)

    def update(self) -> None:
        workers, now = self.scheduler.workers, time.monotonic()
        step, self._looked = min(now - self._looked, _LONGEST_STEP), now
        # dask asks for fewer heartbeats as the cluster grows.
        earliest = time.time() - max(_SILENT_SECONDS, min(len(workers) / 8, 20))
        silent = [address for address, worker in workers.items() if worker.last_seen < earliest]
        paused = [address for address, worker in workers.items() if worker.status.name == "paused"]
        self.silent = {address: self.silent.get(address, 0.0) + step for address in silent}
        self.paused = {address: self.paused.get(address, 0.0) + step for address in paused}

    def is_ready(self, address: str) -> bool:
        return address not in self.silent and address not in self.paused

    def held(self) -> dict[Any, float]:
        """The tasks that wait on such workers, by key. A paused one finishes those it has begun."""
        workers, held = self.scheduler.workers, dict[Any, float]()
        for address, seconds in self.paused.items():
            held |= dict.fromkeys(dask_internals.keys_not_begun(workers[address]), seconds)
        for address, seconds in self.silent.items():
            held |= {task.key: seconds for task in workers[address].processing}
        return held
