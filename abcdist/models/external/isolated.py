"""Run a user's function in a child process, where a crash or an endless call ends only that.

Children are kept between batches. When one dies, the rows after the one that killed it go on in a
new child. `isolated_parent` and `isolated_child` are the two ends of the line to each.
"""

from __future__ import annotations

import functools
import os
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from abcdist.arrays import Floats, Seeds
from abcdist.models.base import Binding
from abcdist.models.external.calls import Fault
from abcdist.models.external.fork_server import CAN_FORK, ForkServer
from abcdist.models.external.isolated_parent import ChildProcess
from abcdist.models.external.meter import calling
from abcdist.models.external.processes import check_abandoned
from abcdist.models.external.usercode import pack

IDLE_SECONDS = 20.0  # after which a child that nobody has used is ended
_MOST_INTERPRETERS = 2  # that start at once. Further children are forks


class SubprocessCaller:
    """Calls one function, under one binding, in the children of a `Pool`."""

    def __init__(self, pool: Pool, binding: Binding) -> None:
        self.pool, self.binding = pool, binding
        self._key = os.urandom(8)
        self._fresh = threading.local()  # a child that is lost is followed by a new one

    @functools.cached_property
    def _packed(self) -> tuple[bytes, bytes]:
        return self._key, pack(self.binding)

    def each(self, theta: Floats, seeds: Seeds, outputs: Floats) -> dict[int, Fault]:
        faults: dict[int, Fault] = {}
        start = 0
        while start < len(theta) and not (faults and self.binding.stop_on_error):
            done, found = self._call(False, theta[start:], seeds[start:], outputs[start:])
            faults.update({start + row: fault for row, fault in found.items()})
            start += done
        return faults

    def once(self, theta: Floats, seeds: Seeds, outputs: Floats) -> Fault | None:
        while True:
            done, faults = self._call(True, theta, seeds, outputs)
            if done:
                return faults.get(0)

    def _call(
        self, vectorized: bool, theta: Floats, seeds: Seeds, outputs: Floats
    ) -> tuple[int, dict[int, Fault]]:
        with (
            self.pool.borrowed(fresh=getattr(self._fresh, "wanted", False)) as process,
            calling(() if vectorized else self.binding.parameters, theta),
        ):
            settled = process.call(self._packed, vectorized, theta, seeds, outputs)
        self.pool.shared_files.update(process.shared_files)
        self._fresh.wanted = not process.is_alive
        return settled


class Pool:
    """The children of one function: as many as there are threads calling it at once."""

    def __init__(self, function: Any, files: Mapping[str, bytes], timeout: float | None) -> None:
        self.function, self.files, self.timeout = function, files, timeout
        self.shared_files: set[str] = set()  # as in `FileUse`
        self._packed: bytes | None = None
        self._idle: list[ChildProcess] = []
        self._lock = threading.Lock()
        self._ending_idle = False
        self._loading = 0  # children that are starting
        self._server: ForkServer | None = None  # while many are

    def prepare(self) -> None:
        if self._packed is None:
            with self.borrowed():
                pass

    @contextmanager
    def borrowed(self, fresh: bool = False) -> Iterator[ChildProcess]:
        check_abandoned()
        with self._lock:
            self._packed = packed = self._packed or pack(self.function)
            process = self._idle.pop() if self._idle and not fresh else self._new_child()
        try:
            self._load(process, packed)
            yield process
        except BaseException:
            process.end()
            raise
        if process.is_alive:
            self._keep_idle(process)

    def _new_child(self) -> ChildProcess:
        if self._server is None and self._loading >= _MOST_INTERPRETERS and CAN_FORK:
            self._server = ForkServer()
        process = ChildProcess(self.timeout, self._server)
        self._loading += 1
        return process

    def _load(self, process: ChildProcess, packed: bytes) -> None:
        if process.is_loaded:
            return
        try:
            process.load(packed, self.files)
        finally:
            with self._lock:
                self._loading -= 1
                if self._server is not None and not self._loading:
                    server, self._server = self._server, None
                    threading.Thread(target=server.end, daemon=True).start()

    def _keep_idle(self, process: ChildProcess) -> None:
        with self._lock:
            process.idle_since = time.monotonic()
            self._idle.append(process)
            if not self._ending_idle:
                self._ending_idle = True
                threading.Thread(target=self._end_idle, name="abcdist-sweep", daemon=True).start()

    def _end_idle(self) -> None:
        while True:
            time.sleep(IDLE_SECONDS / 10)
            with self._lock:
                while self._idle and time.monotonic() - self._idle[0].idle_since > IDLE_SECONDS:
                    self._idle.pop(0).end()
                if not self._idle:
                    self._ending_idle = False
                    return
