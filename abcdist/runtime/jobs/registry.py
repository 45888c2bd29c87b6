"""What the scheduler's machine keeps of each job, so that jobs outlast the scheduler.

A job is a folder with ``job.json``, its coordinator's log and, by default, its archive. The
scheduler that supervises a job holds a lock in that folder, so no other takes it over.
"""

from __future__ import annotations

import datetime
import json
import os
import secrets
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

from abcdist.archive.folder import take_lock
from abcdist.errors import InputError, suggest

LOG, CHANGES = "coordinator.log", "changes.bin"
_MOST_LOG_BYTES = 2**20


@dataclass(frozen=True)
class Entry:
    id: str
    name: str
    archive: str
    submitted: str  # ISO 8601, UTC
    restarts: int = 0
    state: str = "running"  # or how it ended, in the archive's words
    reason: str = ""
    error: str = ""  # the class of the error that a failed job raised


class Registry:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def of_scheduler(cls, port: int) -> Registry:
        """The port is in the default path so that unrelated clusters keep their jobs apart."""
        state = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
        folder = os.environ.get("ABCDIST_JOBS_DIR") or f"{state}/abcdist/jobs/{port}"
        return cls(Path(os.path.abspath(os.path.expanduser(folder))))

    def new_entry(self, name: str, archive: str | None) -> Entry:
        """An entry with a folder, which is no job until it is saved."""
        job = f"job-{secrets.token_hex(4)}"  # never a number, to a shell or a spreadsheet
        (self.folder / job).mkdir(parents=True)
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        return Entry(job, name, archive or str(self.folder / job / "run.zarr"), now)

    def save(self, entry: Entry) -> None:
        self.write(entry.id, "job.json", json.dumps(asdict(entry), indent=2).encode())

    def write(self, job: str, name: str, content: bytes) -> None:
        staging = self.folder / job / f"{name}.new"
        with staging.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        staging.replace(self.folder / job / name)

    def entries(self) -> list[Entry]:
        """Oldest first."""
        found = (self._read(path.parent.name) for path in self.folder.glob("job-*/job.json"))
        return sorted(filter(None, found), key=lambda entry: entry.submitted)

    def entry(self, job: str) -> Entry:
        if job.removeprefix("job-").isalnum() and (entry := self._read(job)):
            return entry
        known = [entry.id for entry in reversed(self.entries())]
        raise InputError(f"This scheduler has no job {job!r}. {suggest(job, known)}")

    def claim(self, job: str) -> IO[bytes] | None:
        """A file that holds the job's lock while it is open; None if a scheduler has the job."""
        file = (self.folder / job / "lock").open("ab")
        try:
            take_lock(file.fileno(), self.folder, "only one scheduler keeps its jobs there")
        except BlockingIOError:
            file.close()
            return None
        return file

    def log(self, job: str, start: int) -> tuple[str, int]:
        """The log's whole lines from byte ``start`` on, or the last of them; and where they end."""
        try:
            with (self.folder / job / LOG).open("rb") as file:
                start = file.seek(max(start, file.seek(0, os.SEEK_END) - _MOST_LOG_BYTES))
                text = b"".join(file.read().rpartition(b"\n")[:2])
        except FileNotFoundError:
            text = b""
        return text.decode(errors="replace"), start + len(text)

    def _read(self, job: str) -> Entry | None:
        try:
            return Entry(**json.loads((self.folder / job / "job.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
