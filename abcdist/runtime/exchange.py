"""The scheduler plugin through which a coordinator and its tasks pass their bytes.

Left to itself, dask keeps inputs and results on workers. Tasks then crowd onto the few that hold
an input, and one frozen worker blocks whoever wants what it holds. So inputs wait here until each
worker has fetched them once, and a result comes in the message that says its task has finished.
Nothing here is unpickled, and all of a run's is dropped when its client goes.

The exchange also tells coordinators which workers to avoid and whose turn it is, and tells an
adaptive cluster how much work there is beyond the few tasks that it can see.
"""

from __future__ import annotations

import asyncio
import math
import pickle
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import key_split, parse_timedelta
from distributed import Scheduler, SchedulerPlugin
from distributed.protocol import Serialized, deserialize

from abcdist.runtime.tasks import INPUT_HANDLER, RESULT, run_of
from abcdist.runtime.versions import absent, software

HANDLER = "abcdist_exchange"
_SILENT_SECONDS = 2.0  # without a heartbeat, after which a small cluster's worker seems frozen
_VETTING_SECONDS = 3.0
_TIDY_EVERY = 250  # batches


def install(dask_scheduler: Scheduler) -> None:
    if HANDLER not in dask_scheduler.handlers:
        dask_scheduler.add_plugin(Exchange(dask_scheduler), name=HANDLER)


@dataclass
class _Run:
    client: str
    clock: float  # seconds of work that it has had; the run with the least goes first
    inputs: dict[str, tuple[int, bytes]] = field(default_factory=dict)  # the latest of each kind
    results: list[tuple[str, bytes | None]] = field(default_factory=list)  # None: the task erred
    arrived: asyncio.Event = field(default_factory=asyncio.Event)
    work: tuple[float, float] = (0.0, 0.0)  # seconds of it, and the most threads that it can use


class Exchange(SchedulerPlugin):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._runs: dict[str, _Run] = {}
        self._software: dict[str, asyncio.Future[str]] = {}  # by worker
        self._finished = 0
        self._dasks_target = scheduler.handlers["adaptive_target"]
        scheduler.handlers[HANDLER] = self.answer
        scheduler.handlers[INPUT_HANDLER] = self.input
        scheduler.handlers["adaptive_target"] = self.adaptive_target

    async def answer(self, request: str, run: str, arguments: dict[str, Any]) -> Any:
        if request != "open" and run not in self._runs:
            return None
        return await getattr(self, f"on_{request}")(run, **arguments)

    async def on_open(self, run: str, client: str) -> dict[str, Any]:
        clock = max((other.clock for other in self._runs.values()), default=0.0)
        self._runs[run] = _Run(client, clock)
        self._census(run)
        if self._software:
            await asyncio.wait(self._software.values(), timeout=_VETTING_SECONDS)
        return self._census(run)

    async def on_put(self, run: str, kind: str, number: int, content: bytes) -> bool:
        self._runs[run].inputs[kind] = number, content
        return True

    async def on_collect(self, run: str, seconds: float, work: tuple[float, float]) -> Any:
        state = self._runs[run]
        state.work = work
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await state.arrived.wait()
        state.arrived.clear()
        results, state.results = state.results, []
        return {"results": results, **self._census(run)} if run in self._runs else None

    async def on_close(self, run: str) -> bool:
        del self._runs[run]
        return True

    def input(self, run: str, kind: str, number: int) -> bytes | None:
        """None if the run has gone on, or ended."""
        latest, content = self._runs[run].inputs[kind] if run in self._runs else (None, None)
        return content if latest == number else None

    def adaptive_target(self, target_duration: float | None = None) -> int:
        """Enough workers to do each run's present generation in dask's target duration."""
        duration = parse_timedelta(
            target_duration or dask.config.get("distributed.adaptive.target-duration")
        )
        works = (run.work for run in self._runs.values())
        threads = sum(min(seconds / duration, most) for seconds, most in works)
        each = self._scheduler.total_nthreads / max(len(self._scheduler.workers), 1)
        wanted = math.ceil(threads / each) if each else 0
        return max(self._dasks_target(target_duration), wanted)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **details: Any) -> None:
        if finish not in ("memory", "erred") or not (name := run_of(key)):
            return
        task = self._scheduler.tasks.get(key)
        result = task.metadata.pop(RESULT, None) if task is not None and task.metadata else None
        if (run := self._runs.get(name)) is not None:
            run.clock += sum(span["stop"] - span["start"] for span in details.get("startstops", ()))
            run.results.append((key, result))
            run.arrived.set()
        self._finished += 1
        if self._finished % _TIDY_EVERY == 0:
            self._tidy()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        self._runs = {name: run for name, run in self._runs.items() if run.client != client}

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        if (vetting := self._software.pop(worker, None)) is not None:
            vetting.cancel()

    def _tidy(self) -> None:
        """dask caches 100,000 keys, and keeps the last 1000 sends to each peer for debugging.
        Left alone, our tasks would fill those with tens of megabytes, and some more per worker."""
        with suppress(AttributeError):  # neither is promised to stay
            key_split.cache_clear()
            scheduler = self._scheduler
            for stream in (*scheduler.stream_comms.values(), *scheduler.client_comms.values()):
                stream.recent_message_log.clear()

    def _census(self, run: str) -> dict[str, Any]:
        workers, ours = self._scheduler.workers, software()
        # dask asks for fewer heartbeats as the cluster grows.
        earliest = time.time() - max(_SILENT_SECONDS, min(len(workers) / 8, 20))
        unfit, shunned, threads = {}, [], 0
        for address, worker in workers.items():
            if address not in self._software:
                self._software[address] = asyncio.ensure_future(self._vet(address))
            if (vetting := self._software[address]).done() and vetting.result() != ours:
                unfit[address] = vetting.result()
            if address in unfit or worker.last_seen < earliest:
                shunned.append(address)
            else:
                threads += worker.nthreads
        others = list(workers.keys() - shunned)
        held = (task.key for address in shunned for task in workers[address].processing)
        return {
            "threads": threads,
            "unfit": unfit,
            # Whether a task that failed may just have met a worker of another version.
            "doubtful": bool(unfit) or not all(self._software[each].done() for each in others),
            "only": others if shunned else [],
            "stuck": [key for key in held if run_of(key) == run],
            # Alone, a run queues like any other user of the cluster.
            "priority": -self._runs[run].clock if len(self._runs) > 1 else 0,
        }

    async def _vet(self, address: str) -> str:
        try:
            reply = await self._scheduler.rpc(address).run(function=pickle.dumps(software))
        except Exception as error:  # the scheduler gets a worker's errors as text
            if str(error).startswith(("ModuleNotFoundError", "ImportError", "AttributeError")):
                return absent(error)
            return software()  # out of reach for now; every task checks for itself as well
        result = reply["result"]
        if isinstance(result, Serialized):
            return str(deserialize(result.header, result.frames))
        return str(getattr(result, "data", result))  # from a worker in this process
