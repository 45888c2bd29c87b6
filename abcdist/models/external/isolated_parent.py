"""Our end of one child process that calls a user's function.

The child writes its outputs, and the number of its current row, to memory that it shares with us.
So when it dies we know which row killed it, and keep the rows before that one.
"""

from __future__ import annotations

import math
import mmap
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import IO, Any

from abcdist.arrays import Floats, Seeds
from abcdist.errors import SimulatorError
from abcdist.models.base import Outcome
from abcdist.models.external.calls import Fault
from abcdist.models.external.fork_server import ForkServer
from abcdist.models.external.isolated_child import (
    BLOATED_BYTES,
    GROWN_BYTES,
    HEADER_BYTES,
    NOT_STARTED,
    ROW,
    STOP,
    is_exhaustion,
    views,
)
from abcdist.models.external.meter import note_row
from abcdist.models.external.processes import (
    POLL_SECONDS,
    Abandoned,
    Child,
    how_it_ended,
    is_abandoned,
    is_readable,
    single_threaded,
)
from abcdist.models.external.scratch import Scratch

# Starting a child is slow, so one whose work is abandoned gets this long to finish its row before
# it is killed. Its first call gets longer, since it may be compiling.
_GRACE_SECONDS, _FIRST_GRACE_SECONDS = 1.0, 10.0
_SUSPECT_BYTES = 64 * 2**20  # of growth, after which a failure may be the fault of a leak
_OPEN_FILES = 10_240  # the most that macOS grants

_BOOT = (
    "import sys; sys.path[:] = sys.argv[4:]; "
    "from abcdist.models.external.isolated_child import serve; serve(*map(int, sys.argv[1:4]))"
)


class ChildProcess:
    """One child, and our ends of what we share with it."""

    def __init__(self, timeout: float | None, server: ForkServer | None = None) -> None:
        _allow_more_files()
        self.timeout = timeout or math.inf
        self.is_alive, self.is_loaded, self.has_worked, self.idle_since = True, False, False, 0.0
        self.wanted_at = time.monotonic()
        self.shared_files: list[str] = []
        self._scratch, self._bindings = Scratch(), set[bytes]()
        self.shared, self.crash_report = _memory_file(), _memory_file()
        self.memory = self._map(HEADER_BYTES)
        ours, theirs = socket.socketpair()
        self.connection = Connection(ours.detach())
        with theirs:
            passed = theirs.fileno(), self.shared.fileno(), self.crash_report.fileno()
            arguments = [
                sys.executable,
                "-P",
                "-c",
                _BOOT,
                *map(str, passed),
                *map(os.path.abspath, sys.path),
            ]
            self.child = (server and server.fork(passed)) or Child(
                arguments, passed, stdin=subprocess.DEVNULL, env=single_threaded()
            )

    def load(self, packed: bytes, files: Mapping[str, bytes]) -> None:
        if self.is_loaded:
            return
        try:
            self.connection.send((packed, files, self._scratch.root))
            while (reply := self._receive(POLL_SECONDS)) is None:
                pass
        except (EOFError, OSError):
            reply = "error", self._post_mortem()
        if reply[0] == "error":
            raise SimulatorError(
                f"The simulator could not be loaded in its own process. {reply[1]}"
            )
        self.is_loaded = True

    def call(
        self,
        binding: tuple[bytes, bytes],
        vectorized: bool,
        theta: Floats,
        seeds: Seeds,
        outputs: Floats,
    ) -> tuple[int, dict[int, Fault]]:
        """How many rows are settled, and which failed. ``binding`` is a key and a packed one."""
        if len(self.memory) < HEADER_BYTES + outputs.nbytes:
            self.memory = self._map(HEADER_BYTES + 2 * outputs.nbytes)
        header, results = views(self.memory, outputs.shape)
        header[ROW], header[STOP], self.wanted_at = NOT_STARTED, 0, time.monotonic()
        faults: dict[int, Fault] = {}
        key, packed = binding[0], None if binding[0] in self._bindings else binding[1]
        self._bindings.add(key)
        try:
            self.connection.send((key, packed, vectorized, theta, seeds, outputs.shape))
            done = self._follow(header, faults)
        except (EOFError, OSError):
            message, done = self._post_mortem(), header[ROW] + 1
            if done:
                faults[done - 1] = Outcome.CRASHED, message
            elif not self.has_worked:  # or else it was killed while idle, and no row is to blame
                raise SimulatorError(f"The simulator could not be started. {message}") from None
        # A row that may have failed for what earlier ones leaked is left for a new child.
        grown, spent = header[GROWN_BYTES], header[GROWN_BYTES] > BLOATED_BYTES
        for row, (outcome, message) in sorted(faults.items()):
            suspect = is_exhaustion(message) or (
                grown > _SUSPECT_BYTES and outcome == Outcome.CRASHED
            )
            if suspect and (row or self.has_worked):
                done, spent = row, True
                faults = {earlier: fault for earlier, fault in faults.items() if earlier < row}
                break
        if spent and self.is_alive:
            self.end()
        self.has_worked = True
        done = len(theta) if vectorized and done else done
        outputs[:done] = results[:done]
        return done, faults

    def end(self) -> int:
        self.is_alive = False
        status = self.child.end()
        for channel in (self.connection, self.shared, self.crash_report):
            channel.close()
        self._scratch.remove()
        return status

    def _follow(self, header: memoryview, faults: dict[int, Fault]) -> int:
        """Collect faults until the child stops or takes too long, and return the rows done."""
        row, since = NOT_STARTED, time.monotonic()
        while True:
            reply = self._receive(min(POLL_SECONDS, self.timeout / 10))
            note_row(header[ROW])
            if is_abandoned():
                header[STOP] = 1
            if reply is None:
                if header[ROW] != row:
                    row, since = header[ROW], time.monotonic()
                elif row != NOT_STARTED and time.monotonic() - since > self.timeout:
                    self.end()
                    late = (
                        f"The simulator had not returned after its timeout of {self.timeout:g} s."
                    )
                    faults[row] = Outcome.TIMED_OUT, late
                    return row + 1
            elif reply[0] == "fault":
                faults[reply[1]] = reply[2]
            elif reply[0] == "error":
                raise SimulatorError(reply[1])
            elif reply[0] == "interrupt":
                raise KeyboardInterrupt
            else:
                _, done, self.shared_files = reply
                return done

    def _receive(self, seconds: float) -> tuple[Any, ...] | None:
        grace = _GRACE_SECONDS if self.has_worked else _FIRST_GRACE_SECONDS
        if not is_abandoned():
            self.wanted_at = time.monotonic()
        elif time.monotonic() - self.wanted_at > grace:
            raise Abandoned
        if is_readable(self.connection.fileno(), seconds):
            return self.connection.recv()
        if self.child.has_exited() and not self.connection.poll():
            raise EOFError  # a process that it forked keeps the connection open
        return None

    def _post_mortem(self) -> str:
        self.child.wait(2.0, lambda: False)
        text = os.pread(self.crash_report.fileno(), 4000, 0).decode(errors="replace")
        ours = os.path.dirname(__file__), '"<string>"'
        lines = [line for line in text.splitlines() if line and not any(x in line for x in ours)]
        return "\n".join([f"The simulator's process {how_it_ended(self.end())}.", *lines])

    def _map(self, size: int) -> mmap.mmap:
        self.shared.truncate(size)
        return mmap.mmap(self.shared.fileno(), size)


def _allow_more_files() -> None:
    """A child takes six descriptors, and there is one child for each core and model. That can
    pass the usual soft limit, which is 1024 on Linux and 256 on macOS."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _memory_file() -> IO[bytes]:
    with suppress(AttributeError, OSError):
        return os.fdopen(os.memfd_create("abcdist"), "r+b")
    return tempfile.TemporaryFile()
