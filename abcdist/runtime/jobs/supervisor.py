"""The scheduler plugin that takes jobs and answers questions about them.

It shares the scheduler's process, so it runs no user code, and reads archives only in threads.
The first client installs it. With ``dask scheduler --preload abcdist.runtime.jobs.supervisor`` it
is there from the start, and unfinished jobs go on without waiting for a client.
"""

from __future__ import annotations

import asyncio
import functools
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from abcdist.archive import reader, transfer
from abcdist.archive.locations import store_at
from abcdist.archive.store import ArchiveBusy
from abcdist.errors import AbcdistError
from abcdist.runtime.jobs import places, remote
from abcdist.runtime.jobs.monitor import ProcessMonitor
from abcdist.runtime.jobs.registry import CHANGES, LOG, Entry, Registry
from abcdist.runtime.versions import software

HANDLER = "abcdist_jobs"
# How long a submitter waits to hear that its job cannot start. A dead writer's S3 lease can delay
# the start by 30 s.
_START_SECONDS = 45.0
_STATUS_SECONDS = 10.0  # after which a job is described without its archive

_store_at = functools.lru_cache(16)(store_at)  # a client of S3 is slow to make


def install(dask_scheduler: Scheduler) -> None:
    if HANDLER not in dask_scheduler.handlers:
        supervisor = Supervisor(dask_scheduler)
        dask_scheduler.add_plugin(supervisor, name=HANDLER)
        dask_scheduler.handlers[HANDLER] = supervisor.answer
        dask_scheduler.set_metadata([HANDLER], software())


async def dask_setup(scheduler: Scheduler) -> None:
    """What ``--preload`` calls."""
    install(scheduler)
    await scheduler.handlers[HANDLER](request="jobs", arguments={})


class Supervisor(SchedulerPlugin):
    def __init__(self, scheduler: Scheduler) -> None:
        self.registry = Registry.of_scheduler(scheduler.port)
        self._scheduler, self._cluster = scheduler, _connection_details(scheduler)
        self._monitors: dict[str, ProcessMonitor] = {}
        self._submission_lock = asyncio.Lock()  # one at a time decides who gets an archive
        self._has_adopted = self._is_closing = False

    async def answer(self, request: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """Users' errors go back as data, so that they do not fill the scheduler's log."""
        try:
            if request not in ("submit", "cancel"):  # these may end a job that would be adopted
                await self._adopt()
            return {"value": await getattr(self, f"on_{request}")(**arguments)}
        except AbcdistError as error:
            return {"error": type(error).__name__, "reason": str(error)}
        except OSError as error:
            return {
                "error": "AbcdistError",
                "reason": f"The scheduler cannot keep jobs in {self.registry.folder}: {error}. "
                "Start it with ABCDIST_JOBS_DIR set to a folder that it can write to.",
            }
        finally:
            with suppress(OSError):
                await self._adopt()

    async def before_close(self) -> None:
        self._is_closing = True
        await asyncio.gather(*(monitor.stop(for_good=False) for monitor in self._monitors.values()))

    async def on_submit(
        self,
        name: str,
        place: dict[str, Any] | None,
        files: Sequence[tuple[str, bytes]] | None,
        changes: bytes | None,
    ) -> dict[str, Any]:
        """Lay ``files`` down at ``place`` and run them; without files, resume what is there."""
        location = places.resolved(place, self.registry.folder) if place else None
        async with self._submission_lock:
            self._refuse_if_running(location)
            entry = self.registry.new_entry(name, location)
            try:
                # What can fail in the jobs folder comes first, so that it leaves no archive.
                self.registry.write(entry.id, LOG, b"")
                if changes is not None:
                    self.registry.write(entry.id, CHANGES, changes)
                if files is None:
                    await asyncio.to_thread(reader.read_status, entry.archive)
                else:
                    await asyncio.to_thread(transfer.unpack, files, entry.archive)
            except BaseException:
                shutil.rmtree(self.registry.folder / entry.id, ignore_errors=True)
                raise
            for earlier in self.registry.entries():
                if earlier.archive == entry.archive:
                    self._end_unsupervised(earlier, f"continued as {entry.id}")
            monitor = self._start_monitor(entry)
            assert monitor is not None
        with suppress(TimeoutError):
            await asyncio.wait_for(monitor.started.wait(), _START_SECONDS)
        return {"id": entry.id, "refusal": monitor.refusal}

    async def on_sees(self, landmark: places.Landmark) -> bool:
        return await asyncio.to_thread(places.is_seen, landmark)

    async def on_jobs(self) -> list[dict[str, Any]]:
        entries = await asyncio.to_thread(self.registry.entries)
        return [await self._described(entry) for entry in entries]

    async def on_status(self, job: str) -> dict[str, Any]:
        return await self._described(self.registry.entry(job))

    async def on_cancel(self, job: str) -> None:
        entry = self.registry.entry(job)
        if job in self._monitors:
            await self._monitors[job].stop(for_good=True)
        else:
            self._end_unsupervised(entry, "cancelled")

    async def on_log(self, job: str, start: int) -> dict[str, Any]:
        text, end = self.registry.log(self.registry.entry(job).id, start)
        return {"text": text, "end": end}

    async def on_fetch(self, job: str) -> list[tuple[str, bytes]]:
        return await asyncio.to_thread(transfer.pack, self.registry.entry(job).archive)

    async def on_read(self, job: str, what: str, keys: Sequence[str]) -> Any:
        entry = self._current(self.registry.entry(job))
        if what == "has_writer" and entry.state == "running":  # also between two coordinators
            return True
        store = await asyncio.to_thread(_store_at, entry.archive)
        return await asyncio.to_thread(remote.answer, store, what, keys)

    async def _adopt(self) -> None:
        """Take over the jobs that an earlier scheduler left unfinished."""
        if not self._has_adopted and not self._is_closing:
            self._has_adopted = True
            async with self._submission_lock:
                for entry in self.registry.entries():
                    if entry.state == "running" and entry.id not in self._monitors:
                        self._start_monitor(replace(entry, restarts=entry.restarts + 1))

    def _start_monitor(self, entry: Entry) -> ProcessMonitor | None:
        if (claim := self.registry.claim(entry.id)) is None:
            return None
        self.registry.save(entry)
        monitor = self._monitors[entry.id] = ProcessMonitor(
            self.registry, entry, claim, self._cluster
        )
        return monitor

    async def _described(self, entry: Entry) -> dict[str, Any]:
        fields = {**asdict(self._current(entry)), "workers": len(self._scheduler.workers)}
        with suppress(AbcdistError, TimeoutError):  # it may have been moved, or its storage be away
            reading = asyncio.to_thread(reader.read_status, entry.archive)
            status = await asyncio.wait_for(reading, _STATUS_SECONDS)
            progress = status.progress and asdict(replace(status.progress, failures=()))
            fields |= {"simulations_run": status.simulations_run, "seconds": status.seconds}
            fields |= {"progress": progress, "simulations_used": status.simulations_used}
        return fields

    def _current(self, entry: Entry) -> Entry:
        """A job counts as running until its coordinator has let go of the archive."""
        if (monitor := self._monitors.get(entry.id)) is None:
            return entry
        return monitor.entry if monitor.task.done() else replace(monitor.entry, state="running")

    def _refuse_if_running(self, location: str | None) -> None:
        for monitor in self._monitors.values():
            if monitor.entry.archive == location and not monitor.task.done():
                raise ArchiveBusy.held(monitor.entry.archive, monitor.entry.id)

    def _end_unsupervised(self, entry: Entry, reason: str) -> None:
        if entry.state != "running":
            return
        if (claim := self.registry.claim(entry.id)) is None:
            raise AbcdistError(
                f"{entry.id} is running under another scheduler that also keeps its jobs in "
                f"{self.registry.folder}. Ask that one."
            )
        with claim:
            self.registry.save(replace(entry, state="interrupted", reason=reason))


def _connection_details(scheduler: Scheduler) -> dict[str, Any]:
    """How a child reaches this scheduler. It shows the scheduler's own certificate."""
    address = re.sub(r"://(0\.0\.0\.0)?:", "://127.0.0.1:", scheduler.listen_address)
    security: Any = scheduler.security  # whose attributes are made at run time
    tls = {
        "ca-file": security.tls_ca_file,
        "client.cert": security.tls_scheduler_cert,
        "client.key": security.tls_scheduler_key,
    }
    return {"scheduler": address, "tls": tls if security.tls_scheduler_cert else {}}
