"""The scheduler plugin through which a coordinator and its tasks pass their bytes.

Left to itself, dask keeps inputs and results on workers. Tasks then crowd onto the few that hold
an input, and one frozen worker blocks whoever wants what it holds. So inputs wait here until each
worker has fetched them once, and a result comes in the message that says its task has finished.
Nothing here is unpickled, and all of a run's is dropped when its client goes.

The exchange also tells coordinators which workers to avoid, what the others are doing and whose
turn it is, and tells an adaptive cluster how much work there is beyond the few tasks that it sees.
"""

from __future__ import annotations

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Scheduler, SchedulerPlugin

from abcdist.runtime import dask_internals
from abcdist.runtime.executors.health import Health
from abcdist.runtime.executors.worker import (
    ACTIVITY_HANDLER,
    INPUT_HANDLER,
    answer_for_activity,
    run_of,
)
from abcdist.runtime.versions import software

HANDLER = "abcdist_exchange"
_REPORT_SECONDS = 1.0  # to wait for the workers' last reports of a run
_VERSION_SECONDS = 3.0  # to wait for the workers' versions. A slower one is judged later
_TRIM_EVERY = 250  # batches, whose messages then take well under a megabyte


def install(dask_scheduler: Scheduler) -> None:
    if HANDLER not in dask_scheduler.handlers:
        dask_scheduler.add_plugin(Exchange(dask_scheduler), name=HANDLER)


@dataclass
class _Run:
    client: str
    clock: float  # seconds of work that it has had; the run with the least goes first
    inputs: dict[int, bytes] = field(default_factory=dict)  # the problem and the live contexts
    results: list[tuple[str, bytes | None]] = field(default_factory=list)  # by task key
    arrived: asyncio.Event = field(default_factory=asyncio.Event)
    work: tuple[float, float] = (0.0, 0.0)  # seconds of it, and the most threads that it can use
    reports: dict[str, dict[str, Any]] = field(default_factory=dict)  # by worker
    asking: dict[str, asyncio.Future[None]] = field(default_factory=dict)
    simulations_gone: int = 0  # in the last reports of workers that have left


class Exchange(SchedulerPlugin):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._runs: dict[str, _Run] = {}
        self._software: dict[str, asyncio.Future[str]] = {}  # by worker
        self._reporting: set[str] = set()
        self._health, self._finished = Health(scheduler), 0
        scheduler.handlers[HANDLER] = self.answer
        scheduler.handlers[INPUT_HANDLER] = self.input
        dask_internals.raise_adaptive_target(scheduler, self._workers_wanted)

    async def answer(self, request: str, run: str, arguments: dict[str, Any]) -> Any:
        if request != "open" and run not in self._runs:
            return None
        return await getattr(self, f"on_{request}")(run, **arguments)

    async def on_open(self, run: str, client: str) -> dict[str, Any]:
        clock = max((other.clock for other in self._runs.values()), default=0.0)
        self._runs[run] = _Run(client, clock)
        self._cluster_status(run)
        if self._software:
            await asyncio.wait(self._software.values(), timeout=_VERSION_SECONDS)
        return self._cluster_status(run)

    async def on_put(self, run: str, number: int, content: bytes, live: list[int]) -> bool:
        inputs = {**self._runs[run].inputs, number: content}
        self._runs[run].inputs = {each: inputs[each] for each in live}
        return True

    async def on_collect(self, run: str, seconds: float, work: tuple[float, float]) -> Any:
        state = self._runs[run]
        state.work = work
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await state.arrived.wait()
        state.arrived.clear()
        results, state.results = state.results, []
        return {"results": results, **self._cluster_status(run)} if run in self._runs else None

    async def on_activity(self, run: str, settle: bool) -> dict[str, Any]:
        """The workers' latest reports. New ones are asked for, and awaited only to ``settle``."""
        state = self._runs[run]
        for address in self._reporting - self._health.silent.keys():
            if settle or address not in state.asking or state.asking[address].done():
                state.asking[address] = asyncio.ensure_future(self._report(run, address, settle))
        if settle and state.asking:
            await asyncio.wait(state.asking.values(), timeout=_REPORT_SECONDS)
        reports, now = state.reports.values(), time.monotonic()
        return {
            "simulations": state.simulations_gone + sum(each["simulations"] for each in reports),
            "compiling": any(each["compiling"] for each in reports),
            "calls": {
                key: (age + now - each["time"], parameters)
                for each in reports
                for key, (age, parameters) in each["calls"].items()
            },
        }

    async def _report(self, run: str, address: str, settle: bool) -> None:
        report = await dask_internals.ask_worker(
            self._scheduler, address, ACTIVITY_HANDLER, run=run, settle=settle
        )
        if report and run in self._runs and address in self._reporting:
            self._runs[run].reports[address] = {**report, "time": time.monotonic()}

    async def _greet(self, address: str) -> str:
        """The worker's software."""
        theirs = await dask_internals.software_of(self._scheduler, address)
        if theirs == software() and await dask_internals.run_on_worker(
            self._scheduler, address, answer_for_activity
        ):
            self._reporting.add(address)
        return theirs

    async def on_close(self, run: str) -> bool:
        del self._runs[run]
        return True

    def input(self, run: str, number: int) -> bytes | None:
        """None if the run has gone on, or ended."""
        return self._runs[run].inputs.get(number) if run in self._runs else None

    def _workers_wanted(self, target_duration: float | None) -> int:
        """Enough workers to do each run's present generation in dask's target duration."""
        duration = parse_timedelta(
            target_duration or dask.config.get("distributed.adaptive.target-duration")
        )
        works = (run.work for run in self._runs.values())
        threads = sum(min(seconds / duration, most) for seconds, most in works)
        each = self._scheduler.total_nthreads / max(len(self._scheduler.workers), 1)
        return math.ceil(threads / each) if each else 0

    def transition(self, key: Any, start: str, finish: str, *args: Any, **details: Any) -> None:
        if finish not in ("memory", "erred") or not (name := run_of(key)):
            return
        result = dask_internals.attached_result(self._scheduler, key)
        if (run := self._runs.get(name)) is not None:
            run.clock += sum(span["stop"] - span["start"] for span in details.get("startstops", ()))
            run.results.append((key, result))
            run.arrived.set()
        self._finished += 1
        if self._finished % _TRIM_EVERY == 0:
            dask_internals.trim_scheduler(self._scheduler)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        self._runs = {name: run for name, run in self._runs.items() if run.client != client}

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        if (asked := self._software.pop(worker, None)) is not None:
            asked.cancel()
        self._reporting.discard(worker)
        for run in self._runs.values():
            run.simulations_gone += run.reports.pop(worker, {}).get("simulations", 0)
            run.asking.pop(worker, None)

    def _cluster_status(self, run: str) -> dict[str, Any]:
        workers, ours = self._scheduler.workers, software()
        self._health.update()
        mismatched, excluded, threads = {}, [], 0
        for address, worker in workers.items():
            if address not in self._software:
                self._software[address] = asyncio.ensure_future(self._greet(address))
            if (asked := self._software[address]).done() and asked.result() != ours:
                mismatched[address] = asked.result()
            if address in mismatched or not self._health.is_ready(address):
                excluded.append(address)
            else:
                threads += worker.nthreads
        others = list(workers.keys() - excluded)
        return {
            "threads": threads,
            "workers": len(workers),
            "mismatched": mismatched,
            # Whether a task that failed may just have met a worker of another version.
            "doubtful": bool(mismatched) or not all(self._software[each].done() for each in others),
            "only": others if excluded else [],
            "held": {key: age for key, age in self._health.held().items() if run_of(key) == run},
            "silent": self._health.silent,
            "paused": self._health.paused,
            # Alone, a run queues like any other user of the cluster.
            "priority": -self._runs[run].clock if len(self._runs) > 1 else 0,
        }
