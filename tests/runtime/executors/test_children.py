import os
import signal
import threading

import pytest

import abcdist
from abcdist.runtime.executors import children, settings

DECAY = abcdist.ODE({"x": "-k*x"}, initial={"x": 1.0}, observe={"x": "normal(x, 0.1)"})
PROBLEM = abcdist.Problem(
    abcdist.Model(DECAY, {"k": "uniform(0, 2)"}), {"x": [0.6, 0.4]}, times=[1, 2]
)


def particles(distance="likelihood", **keys):
    keys |= {"target": 0.05} if distance == "euclidean" else {}
    result = abcdist.run(PROBLEM, distance=distance, seed=1, progress=False, **keys)
    return result.parameters()["k"].tobytes()


@pytest.fixture
def started(monkeypatch):
    """The children. The run's own thread does no work until one is lost or the run is over."""
    processes, start, work = [], children.Child, children.Children._work
    serve, over = children.Children._serve, threading.Event()

    def noted(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    def serving(self, connection):
        try:
            serve(self, connection)
        finally:
            over.set()

    monkeypatch.setattr(settings, "cores", lambda: 3)
    monkeypatch.setattr(children, "Child", noted)
    monkeypatch.setattr(children.Children, "_serve", serving)
    monkeypatch.setattr(children.Children, "_work", lambda self: over.wait(60) and work(self))
    return processes


@pytest.mark.parametrize("distance", ["likelihood", "euclidean"])
def test_children_give_the_same_bits_and_end_with_the_run(started, distance, caplog):
    assert particles(distance) == particles(distance, workers=0)
    assert len(started) == 2
    assert all(child.has_exited() for child in started)
    assert "lost" not in caplog.text


def test_killed_children_change_nothing(started, monkeypatch, caplog):
    collect = children.Children.collect

    def killing(self, timeout):
        if finished := collect(self, timeout):
            for child in started:
                if not child.has_exited():
                    os.kill(child.process.pid, signal.SIGKILL)
        return finished

    monkeypatch.setattr(children.Children, "collect", killing)
    assert particles() == particles(workers=0)
    assert caplog.text.count("A worker process was lost") == 2


def test_a_users_own_distance_stays_in_this_process(started):
    calls = []

    def distance(simulated, observed):
        calls.append(os.getpid())
        return abs(simulated - observed).sum()

    particles(distance, target=0.3, particles=200)
    assert set(calls) == {os.getpid()} and not started
