"""The child's side of `isolated`: load a function, then call it on each batch that arrives."""

from __future__ import annotations

import faulthandler
import math
import mmap
import os
import resource
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.errors import AbcdistError
from abcdist.models.external.calls import Caller
from abcdist.models.external.file_use import FileUse
from abcdist.models.external.scratch import home_folder, mirror
from abcdist.models.external.usercode import folder_of, unpack
from abcdist.models.external.usercode.generators import reseed_global_generators

# The header of the shared memory, in 64-bit integers. The first two are the cursor of `Caller`.
ROW, STOP, GROWN_BYTES = range(3)
HEADER_BYTES = 24
NOT_STARTED = -1
BLOATED_BYTES = 256 * 2**20  # of growth since the first call, after which a child is replaced
_MEASURING_SECONDS = 0.01  # between two looks at the memory, if calls are that short


def views(memory: mmap.mmap, shape: tuple[int, ...]) -> tuple[Any, Floats]:
    """The shared memory as its header, and the outputs."""
    outputs = np.frombuffer(memory, float, math.prod(shape), HEADER_BYTES).reshape(shape)
    return memoryview(memory)[:HEADER_BYTES].cast("q"), outputs


def serve(channel: int, shared: int, crash_report: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a run may reject thousands of crashes
    faulthandler.enable(crash_report, all_threads=False)
    os.set_inheritable(channel, False)
    del sys.argv[1:]
    connection = Connection(channel)
    with suppress(EOFError, ConnectionError):
        try:
            server = _Server(shared, *connection.recv())
            connection.send(("ready",))
            while True:
                for reply in server.work(*connection.recv()):
                    sys.stdout.flush()
                    connection.send(reply)
        except AbcdistError as error:
            connection.send(("error", str(error)))
        except KeyboardInterrupt:
            connection.send(("interrupt",))


class _Server:
    def __init__(self, shared: int, packed: bytes, files: Mapping[str, bytes], root: Path) -> None:
        home = home_folder(folder_of(packed))
        os.chdir(folder := mirror(home, root, files))
        os.environ["PWD"] = str(folder)
        self._function = unpack(packed, files, alone=True)
        reseed_global_generators()
        self._shared, self._files = shared, FileUse(root, folder, home)
        self._callers: dict[bytes, Caller] = {}
        self._first_bytes, self._rows = 0, 1

    def work(
        self,
        key: bytes,
        binding: bytes | None,
        vectorized: bool,
        theta: Floats,
        seeds: Seeds,
        shape: tuple[int, ...],
    ) -> Iterator[tuple[Any, ...]]:
        """A binding comes with its first batch. The last reply has the number of rows done."""
        if binding is not None:
            self._callers[key] = Caller(self._function, unpack(binding))
        caller, done = self._callers[key], 0
        header, outputs = views(mmap.mmap(self._shared, 0), shape)
        while done < len(theta) and not header[STOP] and header[GROWN_BYTES] <= BLOATED_BYTES:
            began, rows = (
                time.monotonic(),
                slice(done, len(theta) if vectorized else done + self._rows),
            )
            if vectorized:
                header[ROW] = 0
                if fault := caller.once(theta, seeds, outputs):
                    yield "fault", 0, fault
            else:
                for row, fault in caller.rows(
                    theta[rows], seeds[rows], outputs[rows], header, done
                ):
                    yield "fault", row, fault
                    if caller.binding.stop_on_error or is_exhaustion(fault[1]):
                        header[STOP] = 1
            count = header[ROW] + 1 - done if not vectorized else len(theta)
            done += count
            self._first_bytes = self._first_bytes or _resident_bytes()
            header[GROWN_BYTES] = _resident_bytes() - self._first_bytes
            in_time = count * _MEASURING_SECONDS / max(time.monotonic() - began, 1e-9)
            self._rows = max(1, int(min(in_time, 8 * self._rows)))
        self._files.hand_back()
        yield "done", done, sorted(self._files.shared)[:5]


def is_exhaustion(message: str) -> bool:
    """Whether a call failed for want of something that earlier calls may have used up."""
    signs = "MemoryError", "annot allocate", "of memory", "many open files", "start new thread"
    return any(sign in message[-1000:] for sign in signs)


def _resident_bytes() -> int:
    try:
        descriptor = os.open("/proc/self/statm", os.O_RDONLY)
    except OSError:  # the peak, which macOS counts in bytes
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak
    try:
        return int(os.read(descriptor, 200).split()[1]) * mmap.PAGESIZE
    finally:
        os.close(descriptor)
