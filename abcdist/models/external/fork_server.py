"""Start many children quickly, as forks of one that has imported our modules and no user's.

An interpreter with numpy takes a third of a second of processor time to start, and a fork a few
milliseconds. That matters where a worker has many more threads than cores. Each child is forked by
a monitor of its own, which reports its id and its exit status, so none needs the server to live on.
"""

from __future__ import annotations

import os
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from abcdist.models.external.processes import Child, end_on_close, is_readable, single_threaded

CAN_FORK = sys.platform == "linux"  # on macOS, system libraries that numpy loads do not survive it
_NUMBER = struct.Struct("q")
_BOOT = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from abcdist.models.external.fork_server import serve_forks; serve_forks(int(sys.argv[1]))"
)


class ForkServer:
    def __init__(self) -> None:
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            paths = map(os.path.abspath, sys.path)
            arguments = [sys.executable, "-P", "-c", _BOOT, str(theirs.fileno()), *paths]
            options = {"stdin": subprocess.DEVNULL, "env": single_threaded()}
            self._server = Child(arguments, [theirs.fileno()], **options)

    def fork(self, descriptors: Sequence[int]) -> Fork | None:
        """A child that calls `isolated_child.serve` with these. None if the server has died."""
        (their_lifeline, lifeline), (reports, their_reports) = os.pipe(), os.pipe()
        try:
            socket.send_fds(self._requests, [b"."], [their_lifeline, their_reports, *descriptors])
        except OSError:
            os.close(lifeline)
            os.close(reports)
            return None
        finally:
            os.close(their_lifeline)
            os.close(their_reports)
        return Fork(lifeline, reports)

    def end(self) -> None:
        """Once it has made the forks that were asked for."""
        self._requests.close()
        self._server.wait(60, lambda: False)
        self._server.end()


class Fork:
    """It has the methods of a `Child`, and ends when one would."""

    def __init__(self, lifeline: int, reports: int) -> None:
        self._lifeline, self._reports = lifeline, reports
        self._reported: list[int] = []  # its process id, and then its exit status

    def wait(self, timeout: float, give_up: Callable[[], bool] = lambda: False) -> bool:
        while len(self._reported) < 2 and is_readable(self._reports, timeout):
            if report := os.read(self._reports, _NUMBER.size):
                self._reported += _NUMBER.unpack(report)
            else:  # the server or the monitor was killed
                self._reported = [*(self._reported or [0]), -signal.SIGKILL]
        return len(self._reported) == 2

    def has_exited(self) -> bool:
        return self.wait(0)

    def end(self) -> int:
        if self._lifeline >= 0:
            killed = False
            while not killed or not self.has_exited():
                self.wait(0 if self._reported and not killed else 0.005)
                if self._reported and not killed:
                    killed = True
                    if self._reported[0]:
                        with suppress(ProcessLookupError, PermissionError):
                            os.killpg(self._reported[0], signal.SIGKILL)
            os.close(self._lifeline)
            os.close(self._reports)
            self._lifeline = -1
        return self._reported[1]


def serve_forks(channel: int) -> None:
    import numpy.random  # noqa: F401 - numpy leaves this until it is used

    from abcdist.models.external.isolated_child import serve

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that monitors leave no zombies
    with socket.socket(fileno=channel) as requests:
        while (descriptors := socket.recv_fds(requests, 1, 8)[1]) and os.fork():
            for descriptor in descriptors:
                os.close(descriptor)
    if descriptors:
        lifeline, reports, *own = descriptors
        _fork_under_a_monitor(lifeline, reports, own)
        serve(*own)


def _fork_under_a_monitor(lifeline: int, reports: int, own: Sequence[int]) -> None:
    """This returns only in the child."""
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if child := os.fork():
        for descriptor in (lifeline, *own):
            os.close(descriptor)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        with suppress(OSError):
            os.write(reports, _NUMBER.pack(status))
        os._exit(0)
    os.setsid()
    end_on_close(lifeline, os.getpid())
    try:
        os.write(reports, _NUMBER.pack(os.getpid()))
    except OSError:  # whoever asked for it has died
        os._exit(0)
    os.close(reports)
