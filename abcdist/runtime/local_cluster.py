"""Dask worker processes on this machine, around a scheduler in this process.

Workers are started as ``python -m``, not by ``multiprocessing``, so they never import the user's
script, which therefore needs no ``__main__`` guard. Each exits when its standard input closes, so
none outlives this process, however it ends.
"""

from __future__ import annotations

import asyncio
import logging
import os
import subprocess
import sys
import threading
import time

from distributed import Client, LocalCluster, Worker

from abcdist.errors import AbcdistError
from abcdist.inference.record import Definition
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.dask_workers import DaskWorkers
from abcdist.runtime.workers import Finished

_START_SECONDS = 120
_MOST_RESTARTS = 20


class LocalWorkers(DaskWorkers):
    def __init__(self, problem: BoundProblem, definition: Definition, count: int) -> None:
        self._bound, self._definition, self._count = problem, definition, count
        self._processes: list[subprocess.Popen[bytes]] = []
        self._cluster: LocalCluster | None = None
        self._restarts = 0

    def start(self) -> None:
        self._cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        self._processes = [self._spawn() for _ in range(self._count)]
        self._bound.prepare()
        super().__init__(Client(self._cluster, set_as_default=False), self._definition, owned=True)
        deadline = time.monotonic() + _START_SECONDS
        while len(self.client.nthreads()) < self._count:
            if time.monotonic() > deadline:
                raise AbcdistError("The local dask workers did not start. Try --workers 0.")
            self._replace_the_dead()
            time.sleep(0.02)
        super().start()

    def collect(self, timeout: float) -> Finished:
        self._replace_the_dead()
        return super().collect(timeout)

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()
        if hasattr(self, "client"):
            super().close()
        if self._cluster is not None:
            self._cluster.close()

    def _spawn(self) -> subprocess.Popen[bytes]:
        assert self._cluster is not None
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._cluster.scheduler_address],
            stdin=subprocess.PIPE,
            stdout=2,  # results alone go to standard output
            env={**threads, **os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # so that Ctrl-C reaches the coordinator alone
        )

    def _replace_the_dead(self) -> None:
        for position, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            self._restarts += 1
            if self._restarts > _MOST_RESTARTS * self._count:
                raise AbcdistError(
                    f"Local dask workers keep dying, the last with status {process.returncode}. "
                    "They may be out of memory: try fewer."
                )
            process.communicate()
            self._processes[position] = self._spawn()


def _exit_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


async def _work(address: str) -> None:
    options = {
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    async with Worker(address, nthreads=1, host="127.0.0.1", **options) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    asyncio.run(_work(sys.argv[1]))
