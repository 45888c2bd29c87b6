"""One thread of this process, and a child process for each other core, for a compiled model.

Between compiled calls a task runs many short numpy operations, for which threads would queue. A
child starts in half a second and gets a task in well under a millisecond, where dask takes seconds
and about ten. The run does not wait for the children, and goes on if they are lost.
"""

from __future__ import annotations

import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from abcdist.errors import AbcdistError
from abcdist.inference.stage import Task
from abcdist.models.external.processes import POLL_SECONDS, Abandoned, Child, single_threaded
from abcdist.problem.bound import BoundProblem
from abcdist.problem.definition import Definition, bound_problem_of
from abcdist.runtime.executors.local import Threads
from abcdist.runtime.versions import mismatch, software

log = logging.getLogger("abcdist")

_DELAY = 0.2  # seconds. A shorter run has no use for children
_BOOT = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"
# glibc would give the memory of each large array back to the system, and fault it in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


class Children(Threads):
    """Each child is served by a thread that does nothing else."""

    def __init__(self, problem: BoundProblem, definition: Definition, cores: int) -> None:
        super().__init__(problem, 1)
        self._definition, self._children = definition, cores - 1
        self._ready: set[Connection] = set()
        self._closing = threading.Event()

    @property
    def slots(self) -> int:
        return 1 + len(self._ready)

    def start(self) -> None:
        super().start()
        for _ in range(self._children):
            self._add_thread(self._keep_child)

    def close(self) -> None:
        self._closing.set()
        super().close()

    def _keep_child(self) -> None:
        if self._closing.wait(_DELAY):
            return
        try:
            with _child() as connection:
                if (theirs := self._answer(connection)) != software():
                    raise mismatch("A child process", theirs, software())
                connection.send(self._definition)
                if error := self._answer(connection):
                    raise error
                self._serve(connection)
        except Abandoned:
            return
        except (AbcdistError, EOFError, OSError) as error:
            cause = str(error) if isinstance(error, AbcdistError) else repr(error)
            log.warning("A worker process was lost, and the run goes on without it: %s", cause)

    def _serve(self, connection: Connection) -> None:
        known: set[int] = set()  # the contexts that the child has
        self._ready.add(connection)
        try:
            while (call := self._tasks.get()) is not None:
                ticket, number, context, task = call
                if self._is_released(number):
                    continue
                news = {} if number in known else {number: context}
                known = {k for k in known if not self._is_released(k)} | {number}
                try:
                    connection.send((known, news, number, task))
                    result = self._meters.run(ticket, partial(self._answer, connection))
                except BaseException:
                    self._tasks.put(call)
                    raise
                self._results.put((ticket, number, result))
        finally:
            self._ready.remove(connection)

    def _answer(self, connection: Connection) -> Any:
        while not connection.poll(POLL_SECONDS / 10):
            if self._closing.is_set():
                raise Abandoned
        return connection.recv()


@contextmanager
def _child() -> Iterator[Connection]:
    ours, theirs = socket.socketpair()
    with Connection(ours.detach()) as connection:
        with theirs:
            paths = map(os.path.abspath, sys.path)
            arguments = [sys.executable, "-P", "-c", _BOOT, str(theirs.fileno()), *paths]
            options = {"stdin": subprocess.DEVNULL, "env": _KEEP_MEMORY | single_threaded()}
            child = Child(arguments, [theirs.fileno()], **options)
        try:
            yield connection
        finally:
            child.end()


def serve(descriptor: str) -> None:
    """The child's side. It is killed when the parent is done with it, or dies."""
    connection, contexts = Connection(int(descriptor)), dict[int, Any]()
    try:
        connection.send(software())
        definition = connection.recv()
        try:
            (problem := bound_problem_of(definition)).prepare()
        except Exception as error:
            connection.send(AbcdistError(str(error)))
            return
        connection.send(None)
        while True:
            known, news, number, task = connection.recv()
            contexts = {k: context for k, context in (contexts | news).items() if k in known}
            connection.send_bytes(_result_of(task, problem, contexts[number]))
    except (EOFError, OSError):
        return


def _result_of(task: Task, problem: BoundProblem, context: Any) -> bytes:
    try:
        return pickle.dumps(task.function(problem, context, *task.arguments), protocol=5)
    except AbcdistError as error:
        return pickle.dumps(error)
    except BaseException as error:  # even sys.exit in a distance function
        return pickle.dumps(AbcdistError(f"A batch failed in a worker process: {error!r}"))
