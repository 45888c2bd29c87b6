import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import abcdist
from abcdist.archive.reader import is_archive, read_status
from abcdist.errors import InputError
from abcdist.runtime import outlook
from abcdist.runtime.signals import interruptible
from tests.clusters import paced, until
from tests.problems import fit, noisy_problem
from tests.runtime.clockwork import on_clockwork, takes


@pytest.mark.parametrize("text", ["many", "-1", "2.5"])
def test_a_batch_size_that_is_no_count_is_refused(monkeypatch, text):
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", text)
    with pytest.raises(InputError, match="ABCDIST_BATCH_SIZE"):
        fit(noisy_problem(), target=1)


def counted(path, seconds=0.0):
    """A problem whose every call leaves its parameter in a file as it begins."""

    def simulate(theta, rng):
        with open(path, "a") as file:
            file.write(f"{theta['mu']!r}\n")
        time.sleep(seconds * rng.lognormal(0, 1))
        return rng.normal(theta["mu"], 0.5)

    return abcdist.Problem(abcdist.Model(simulate, {"mu": "normal(0, 1)"}), 1.0)


@pytest.mark.parametrize("place", ["here", "threads", "dask"])
def test_every_call_is_counted_and_none_is_made_twice(tmp_path, place, request):
    where = {"workers": 0 if place == "here" else None}
    if place == "dask":
        where["client"] = request.getfixturevalue("running").address
    result = fit(counted(tmp_path / "calls", 0.003), particles=50, target=0.5, **where)
    calls, told = (tmp_path / "calls").read_text().split(), result.summary().to_dict()
    repeated = place != "here"  # one call is, to compare the children with this process
    assert len(set(calls)) + repeated == len(calls) == told["simulations_run"]
    assert told["simulations_run"] == told["simulations"] + told["simulations_wasted"]


def test_calls_that_are_cut_short_are_counted_as_wasted(tmp_path, running):
    problem = counted(tmp_path / "calls", 1000)
    with Client(running.address, set_as_default=False) as client, interruptible():

        def interrupt_once_both_have_begun():
            until(lambda: (tmp_path / "calls").exists())
            until(lambda: len((tmp_path / "calls").read_text().split()) == 2)
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=interrupt_once_both_have_begun).start()
        with pytest.raises(KeyboardInterrupt):
            fit(problem, target=1, workers=None, client=client, archive=tmp_path / "run.zarr")
    assert "2 run, 0 used, 2 wasted" in str(abcdist.load(tmp_path / "run.zarr").summary())


def test_a_call_that_is_far_slower_than_the_others_is_made_once_and_named(tmp_path, monkeypatch):
    monkeypatch.setattr(outlook, "_NOTABLE_SECONDS", 1.5)
    slow = float(fit(paced(0), particles=40, max_populations=1).parameters()["mu"][30])
    archive, gate, calls = tmp_path / "run.zarr", tmp_path / "gate", tmp_path / "calls"

    def wait_for_gate(mu):
        if mu == slow:
            with open(calls, "a") as file:
                file.write("once")
            while not gate.exists():
                time.sleep(0.05)

    def waiting():
        progress = is_archive(archive) and read_status(archive).progress
        return progress and f"at mu = {slow:.6g}" in progress.waiting and progress

    with ThreadPoolExecutor() as pool:
        settings = {"particles": 40, "max_populations": 1, "workers": 2, "archive": archive}
        run = pool.submit(fit, paced(0, wait_for_gate), **settings)
        try:
            progress = until(waiting)
        finally:
            gate.touch()
        assert run.result().state == "finished"
    assert progress.seconds_left is None and calls.read_text() == "once"


@pytest.mark.parametrize("settings", [{"target": 1}, {"tolerances": [1], "particles": 10}])
def test_the_first_generation_starts_one_call_on_every_thread(settings):
    def simulate(theta, rng):
        takes(rng.uniform(1, 4))
        return theta["mu"]

    problem = abcdist.Problem(abcdist.Model(simulate, {"mu": "normal(0, 1)"}), 1.0)
    _, cluster = on_clockwork(problem, 128, max_populations=1, **settings)
    assert cluster.starts.count(0) == 128
