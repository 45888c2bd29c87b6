"""The client's handle on a job."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TextIO

from abcdist.archive import transfer
from abcdist.archive.record import State
from abcdist.archive.store import ArchiveBusy, Location
from abcdist.errors import AbcdistError, InputError, SimulatorError
from abcdist.inference.progress import Progress
from abcdist.runtime.display import Display
from abcdist.runtime.jobs.remote import RemoteStore
from abcdist.runtime.jobs.supervisor import HANDLER, install
from abcdist.runtime.link import Link, Unreachable
from abcdist.runtime.versions import software

if TYPE_CHECKING:
    from abcdist.analysis.result import Result

_POLL_SECONDS = 0.3  # often enough for a live progress line
_PATIENCE_SECONDS = 120.0  # with a scheduler that may be restarting, while waiting for a job
TRANSFER_SECONDS = 3600.0  # for a whole archive, over a slow link
_ERRORS = {kind.__name__: kind for kind in (InputError, SimulatorError, ArchiveBusy)}

log = logging.getLogger("abcdist")


@dataclass(frozen=True)
class JobStatus:
    id: str
    name: str  # that of the problem file or the archive
    state: State  # "running" from submission to the end, also between two coordinators
    reason: str
    archive: str  # as the scheduler's machine sees it
    submitted: str
    restarts: int
    workers: int  # in the whole cluster
    simulations_run: int = 0
    seconds: float = 0.0
    progress: Progress | None = None
    simulations_used: int | None = None  # the others are wasted, or still on their way


class Job:
    """A job on a scheduler, which is given as an address or a ``distributed.Client``.

    `submit` returns one, and any other client can make one from the id. A handle holds no
    connection: the job does not notice when it goes.
    """

    def __init__(self, id: str, scheduler: Any) -> None:
        self.id = str(id)
        self._link = scheduler if isinstance(scheduler, Link) else Link.to(scheduler)

    def __repr__(self) -> str:
        return f"Job({self.id!r}, {self._link.address!r})"

    def status(self) -> JobStatus:
        return _status_of(request(self._link, "status", job=self.id))

    def wait(self, timeout: float | None = None, *, progress: bool = False) -> JobStatus:
        """Return once the job has ended, or raise ``TimeoutError``. The job goes on either way."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        follower = _Follower(self, sys.stderr) if progress else None
        try:
            status = self.status()
            while True:
                if follower is not None:
                    follower.show(status)
                if status.state != "running":
                    return status
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"{self.id} is still running after {timeout:g} s.")
                time.sleep(min(_POLL_SECONDS, max(0, deadline - time.monotonic())))
                status = self._status_patiently(deadline)
        finally:
            if follower is not None:
                follower.display.close()

    def result(self, timeout: float | None = None, *, progress: bool = False) -> Result:
        """Wait, and bring the result here. As with `run`, a failure is raised."""
        from abcdist.analysis.result import Result

        status = self.wait(timeout, progress=progress)
        if status.state == "failed":
            raise error_from(request(self._link, "status", job=self.id), f"{self.id} failed: ")
        return Result(transfer.read_packed(self._files()))

    def fetch(self, archive: Location) -> None:
        """Copy the job's archive here as it stands, or bring an earlier copy up to date."""
        transfer.unpack(self._files(), archive, update=True)

    def cancel(self) -> JobStatus:
        """Save the job's progress and stop it. Submitting its archive takes it up again."""
        request(self._link, "cancel", job=self.id)
        return self.status()

    def log(self) -> str:
        """The last megabyte that the job's coordinators wrote."""
        return str(request(self._link, "log", job=self.id, start=0)["text"])

    def _archive(self) -> RemoteStore:
        def ask(what: str, keys: Sequence[str]) -> Any:
            return request(self._link, "read", job=self.id, what=what, keys=list(keys))

        return RemoteStore(f"{self.id} at {self._link.address}", ask)

    def _files(self) -> list[tuple[str, bytes]]:
        files = request(self._link, "fetch", TRANSFER_SECONDS, job=self.id)
        return [(key, bytes(content)) for key, content in files]

    def _status_patiently(self, deadline: float) -> JobStatus:
        deadline, warned = min(deadline, time.monotonic() + _PATIENCE_SECONDS), False
        while True:
            try:
                return self.status()
            except Unreachable:
                if time.monotonic() > deadline:
                    raise
                if not warned:
                    log.warning("The scheduler does not answer. Waiting for it to come back.")
                warned = True
                time.sleep(1)


class _Follower:
    """Shows a job's log as it grows, above a line of live progress."""

    def __init__(self, job: Job, stream: TextIO) -> None:
        self.display, self._job, self._stream = Display(stream), job, stream
        self._offset, self._workers = 0, -1

    def show(self, status: JobStatus) -> None:
        try:
            added = request(self._job._link, "log", job=status.id, start=self._offset)
        except Unreachable:
            return
        self._offset = added["end"]
        lines = [line for line in added["text"].splitlines() if not line.startswith("generation ")]
        if status.state == "running" and status.workers == 0 != self._workers:
            lines.append("Waiting for workers to join the cluster.")
        self._workers = status.workers
        if lines:
            self.display.close()
            print(*lines, sep="\n", file=self._stream, flush=True)
        if status.state == "running" and status.progress and self.display.due():
            self.display.progress(status.progress)


def jobs(scheduler: Any) -> list[JobStatus]:
    """A scheduler's jobs, oldest first."""
    return [_status_of(fields) for fields in request(Link.to(scheduler), "jobs")]


def request(link: Link, name: str, seconds: float = 90.0, /, **arguments: Any) -> Any:
    """Ask the scheduler's `Supervisor`, and install that first if this is the first to ask."""
    if link.ask("get_metadata", keys=[HANDLER], default=None) != software():
        link.check_version()
        link.call(install)
    reply = link.ask(HANDLER, seconds, request=name, arguments=arguments)
    if "error" in reply:
        raise error_from(reply)
    return reply["value"]


def error_from(fields: dict[str, Any], prefix: str = "") -> AbcdistError:
    return _ERRORS.get(fields["error"], AbcdistError)(prefix + fields["reason"])


def _status_of(fields: dict[str, Any]) -> JobStatus:
    progress = fields.get("progress") and Progress(**fields["progress"])
    fields = {**fields, "progress": progress}
    return JobStatus(**{key: value for key, value in fields.items() if key != "error"})
