"""Real dask schedulers and workers, as processes on loopback."""

import os
import re
import socket
import subprocess
import sys
import time

import psutil
import pytest

import abcdist


def until(condition, seconds=120):
    """The first true value of ``condition()``."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"still waiting after {seconds} s")
        time.sleep(0.05)
    return value


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def paced(seconds=0.002, trouble=None):
    """A problem whose simulator takes longer for larger parameters. ``trouble`` gets each one."""

    def simulate(theta, rng):
        time.sleep(seconds * (1 + abs(theta["mu"])))
        if trouble is not None:
            trouble(theta["mu"])
        return rng.normal(theta["mu"], 0.5)

    return abcdist.Problem(abcdist.Model(simulate, {"mu": "normal(0, 1)"}), 1.0)


def coordinator_of(job):
    """The process id of the job's latest coordinator."""
    return int(until(lambda: re.findall(r"Coordinator (\d+) started", job.log()))[-1])


class Cluster:
    """Stock ``dask scheduler`` and ``dask worker`` commands, in a folder of their own."""

    def __init__(self, folder, scheme="tcp", flags=()):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.folder, self.flags, self.scheme = folder, flags, scheme
        self.address = f"{scheme}://127.0.0.1:{self.port}"
        self.workers, self._started = [], []
        folder.mkdir(exist_ok=True)

    def start_scheduler(self, *flags, **environment):
        place = "--port", self.port, "--protocol", self.scheme
        self.scheduler = self._start("scheduler", *place, *flags, **environment)
        until(self._is_listening)

    def add_worker(self, threads=1, **environment):
        flags = "--no-nanny", "--nthreads", threads, "--local-directory", self.folder
        self.workers.append(self._start("worker", self.address, *flags, **environment))
        return self.workers[-1]

    def __enter__(self):
        return self

    def __exit__(self, *raised):
        for process in self._started:
            process.kill()
            process.wait()

    def _start(self, role, *flags, python=sys.executable, **environment):
        command = [python, "-m", f"distributed.cli.dask_{role}", *flags, *self.flags]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = {**os.environ, "ABCDIST_JOBS_DIR": str(self.folder / "jobs"), **environment}
        with (self.folder / f"{role}.log").open("ab") as log:
            options = {"cwd": self.folder, "env": environment, "stdout": log, "stderr": log}
            self._started.append(subprocess.Popen(list(map(str, command)), **options))
        return self._started[-1]

    def _is_listening(self):
        assert self.scheduler.poll() is None, (self.folder / "scheduler.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
