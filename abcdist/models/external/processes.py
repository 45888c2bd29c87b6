"""Child processes that are always ended, with any that they start.

Each child leads a process group, so that its own children end with it. It ends when its time is
up, when the work is abandoned, and when this process dies, even by SIGKILL.
"""

from __future__ import annotations

import fcntl
import math
import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

POLL_SECONDS = 0.1

_is_abandoned: ContextVar[Callable[[], bool]] = ContextVar("is_abandoned", default=lambda: False)


class Abandoned(Exception):
    """Nobody waits for this result any longer."""


@contextmanager
def abandon_when(condition: Callable[[], bool]) -> Iterator[None]:
    """In this block, waiting for a child raises `Abandoned` once ``condition()`` is true."""
    token = _is_abandoned.set(condition)
    try:
        yield
    finally:
        _is_abandoned.reset(token)


def is_abandoned() -> bool:
    return _is_abandoned.get()()


def check_abandoned() -> None:
    if is_abandoned():
        raise Abandoned


def single_threaded() -> dict[str, str]:
    """The environment for a process that is one of many, and should keep to one core."""
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    return {**limits, **os.environ}


def end_on_close(pipe: int, group: int) -> None:
    """The kernel is to signal the group when the pipe's other end closes. That needs no help from
    the child, which may be any program, or stuck in a call that holds the GIL."""
    fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
    if hasattr(fcntl, "F_SETSIG"):
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


class Child:
    """A process, started with `subprocess.Popen`'s arguments. Always `end` it."""

    def __init__(self, arguments: Sequence[str], pass_fds: Sequence[int] = (), **options: Any):
        theirs, self._lifeline = os.pipe()
        try:
            self.process = subprocess.Popen(
                arguments, start_new_session=True, pass_fds=(theirs, *pass_fds), **options
            )
            end_on_close(theirs, self.process.pid)
        except ProcessLookupError:
            pass  # it has finished already
        except BaseException:
            os.close(self._lifeline)
            raise
        finally:
            os.close(theirs)

    def wait(self, timeout: float | None, give_up: Callable[[], bool]) -> bool:
        """Whether the process exited, before the timeout and before ``give_up()`` was true."""
        deadline = time.monotonic() + (timeout or math.inf)
        while not self._exits_within(max(0, min(POLL_SECONDS, deadline - time.monotonic()))):
            check_abandoned()
            if time.monotonic() >= deadline or give_up():
                return False
        return True

    def has_exited(self) -> bool:
        return self.process.poll() is not None

    def end(self) -> int:
        """Kill what is left of the group, and return the process's exit status."""
        if self._lifeline >= 0:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            os.close(self._lifeline)
            self._lifeline = -1
        return self.process.wait()

    def _exits_within(self, seconds: float) -> bool:
        try:
            handle = os.pidfd_open(self.process.pid)
        except (AttributeError, OSError):  # Popen.wait polls, so it notices an exit later
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(seconds)
            return self.process.returncode is not None
        try:
            return is_readable(handle, seconds)
        finally:
            os.close(handle)


def is_readable(descriptor: int, seconds: float) -> bool:
    poller = select.poll()  # select.select fails on a worker with over 1024 open files
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(1000 * seconds))


def how_it_ended(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    memory = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
    return f"was ended by signal {-status} ({signal.strsignal(-status)}){memory}"
