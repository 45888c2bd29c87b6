"""A job's coordinator, as the scheduler's `monitor` starts it: it resumes the job's archive."""

from __future__ import annotations

import contextlib
import faulthandler
import json
import logging
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any, TextIO

import dask

from abcdist.archive.reader import read, read_status
from abcdist.archive.record import Record
from abcdist.archive.store import ArchiveBusy
from abcdist.errors import AbcdistError
from abcdist.inference.population import Population
from abcdist.inference.progress import Progress
from abcdist.models.external.usercode import unpack
from abcdist.problem.definition import problem_of
from abcdist.runtime.display import Display
from abcdist.runtime.executors.settings import ExecutorSettings
from abcdist.runtime.runs import resume_run

_SAVING_SECONDS = 10.0  # after the scheduler has gone; less than `monitor.GRACE_SECONDS`

log = logging.getLogger("abcdist")


class _Reporter(Display):
    """Progress goes to the log, and the monitor is told how much of it has been saved."""

    def __init__(self, replies: TextIO) -> None:
        super().__init__(sys.stderr)
        self._replies, self._has_begun = replies, False

    def due(self) -> bool:
        return not self._has_begun or super().due()

    def during(self, doing: object) -> Any:
        """A job's status says that, and its log is read much later."""
        return contextlib.nullcontext()

    def progress(self, progress: Progress) -> None:
        if self._has_begun:
            super().progress(progress)
        else:  # which is where the last checkpoint left off
            self._has_begun = True
            self.reply(saved=[progress.generation, progress.simulations])

    def population(self, population: Population, seconds: float) -> None:
        super().population(population, seconds)
        self.reply(saved=[population.number + 1, 0])

    def reply(self, **message: Any) -> None:
        with contextlib.suppress(OSError):  # the scheduler has gone
            print(json.dumps(message), file=self._replies, flush=True)


def main() -> None:
    reporter, scheduler = _Reporter(os.fdopen(os.dup(1), "w")), os.getppid()
    os.dup2(2, 1)  # whatever the user's code prints belongs in the log
    faulthandler.enable()
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)
    orders = json.loads(sys.stdin.readline())
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_stop_when_input_closes, daemon=True).start()
    dask.config.set({f"distributed.comm.tls.{key}": value for key, value in orders["tls"].items()})
    log.info("Coordinator %d started at %s.", os.getpid(), time.strftime("%Y-%m-%d %H:%M:%S %Z"))
    try:
        status = _resume(orders, reporter).status
        ending = {"state": status.state, "reason": status.reason}
    except KeyboardInterrupt as interrupt:
        ending = {"state": "interrupted", "reason": f"its coordinator was {interrupt}."}
    except Exception as error:
        if not isinstance(error, AbcdistError):
            log.exception("The coordinator met an unexpected error.")
        kind = type(error) if isinstance(error, AbcdistError) else AbcdistError
        ending = {"state": "failed", "reason": str(error) or repr(error), "error": kind.__name__}
    if os.getppid() == scheduler or ending["state"] in ("finished", "stopped"):
        log.info("%s: %s", ending["state"].capitalize(), ending["reason"])
    else:
        log.info("The scheduler went away. The job goes on from its archive once that is back.")
    reporter.reply(**ending)
    sys.stdout.flush()
    os._exit(0)  # the archive is closed, and dask's exit handlers can wait for a lost scheduler


def _resume(orders: dict[str, Any], display: Display) -> Record:
    archive, changes = orders["archive"], Path(orders["changes"])
    settings, problem = unpack(changes.read_bytes()) if changes.exists() else ({}, None)
    if orders["again"] and problem is None and read_status(archive).state == "failed":
        # Otherwise an edited problem file on this machine would be taken for a repair.
        problem = problem_of(read(archive).definition)[0]
    # An earlier coordinator may still be saving.
    deadline = time.monotonic() + (2 * _SAVING_SECONDS if orders["again"] else 2)
    while True:
        try:
            where = ExecutorSettings(client=orders["scheduler"])
            return resume_run(archive, settings, problem, where, display)
        except ArchiveBusy:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.25)


def _stop_when_input_closes() -> None:
    while os.read(0, 1):
        pass
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we know why it cannot connect
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(_SAVING_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    main()
