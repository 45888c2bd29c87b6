"""Children that are forks behave as those that are new interpreters."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from abcdist.models.base import Binding, Outcome
from abcdist.models.external import isolated
from abcdist.models.external.fork_server import CAN_FORK
from abcdist.models.external.python import Function
from abcdist.models.measurements import Measurements
from tests.clusters import is_gone, until

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="children are forked only on Linux")


def runner_of(function, **options):
    return Function(function, **options).bind(Binding(("a",), Measurements.blank(()), isolate=True))


def called(runner, *values):
    return runner(np.array(values, float)[:, None], np.arange(len(values), dtype=np.uint64))


def test_of_many_children_that_start_at_once_most_are_forks():
    def parent(theta, rng):
        time.sleep(0.5)
        return os.getppid()

    runner = runner_of(parent)
    with ThreadPoolExecutor(12) as pool:
        parents = list(pool.map(lambda _: called(runner, 0).outputs.item(), range(12)))
    assert parents.count(os.getpid()) < 6


def test_a_fork_that_crashes_or_hangs_costs_only_its_call(monkeypatch):
    def simulate(theta, rng):
        if theta["a"] == 1:
            os.kill(os.getpid(), signal.SIGSEGV)
        if theta["a"] == 2:
            time.sleep(600)
        return theta["a"]

    monkeypatch.setattr(isolated, "_MOST_INTERPRETERS", 0)
    ran = called(runner_of(simulate, timeout=1), 1, 2, 3)
    assert ran.outcomes.tolist() == [Outcome.CRASHED, Outcome.TIMED_OUT, Outcome.OK]
    assert "signal 11" in ran.messages[0] and ran.outputs[2] == 3


def test_a_fork_dies_with_the_process_that_asked_for_it():
    script = """if True:
        import os, time
        from tests.models.external.test_fork_server import called, isolated, runner_of
        isolated._MOST_INTERPRETERS = 0
        called(runner_of(lambda theta, rng: print(os.getpid(), flush=True) or time.sleep(600)), 0)
        """
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, env=environment) as user:
        fork = int(user.stdout.readline())
        user.kill()
    until(lambda: is_gone(fork))
