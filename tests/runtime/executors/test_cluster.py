import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from distributed.comm import inproc

import abcdist
from abcdist.archive.reader import read_status
from abcdist.runtime import link
from abcdist.runtime.certificates import write_certificates
from tests.clusters import paced, until
from tests.problems import exported, fit

SMALL = {"particles": 60, "tolerances": [1.0, 0.5], "seed": 1}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def on(client, problem, **settings):
    return fit(problem, **{**SMALL, "workers": None, "client": client, **settings})


@pytest.fixture(scope="module")
def undisturbed():
    return exported(fit(paced(0), **SMALL))


def staffed(client, count):
    until(lambda: len(client.nthreads()) == count)


def test_a_given_client_is_used_left_open_and_left_clean(running, undisturbed):
    with Client(running.address, set_as_default=False) as client:
        assert exported(on(client, paced(0))) == undisturbed
        until(lambda: not any(client.processing().values()) and not client.who_has())
    with pytest.raises(abcdist.InputError, match="must be open"):
        on(client, paced(0))


def test_crashes_and_endless_calls_are_rejected_like_exceptions(running):
    def misbehave(mu):
        if mu > 2.3:
            os._exit(1)
        if mu < -2.3:
            time.sleep(600)

    def complain(mu):
        if abs(mu) > 2.3:
            raise ValueError

    def run(trouble, where, **options):
        def simulate(theta, rng):
            trouble(theta["mu"])
            return rng.normal(theta["mu"], 0.5)

        problem = abcdist.Problem(abcdist.Model(simulate, {"mu": "normal(0, 1)"}, **options), 1.0)
        return fit(problem, particles=100, tolerances=[1.0], on_error="reject", **where)

    rough = run(misbehave, {"workers": None, "client": running.address}, timeout=1)
    assert exported(rough) == exported(run(complain, {}))
    assert {failure.outcome for failure in rough.populations[0].failures} == {6, 7}
    assert running.workers[0].poll() is None


def test_an_unreachable_scheduler_leaves_no_archive(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(link, "CONNECT_SECONDS", 0.3)
    with pytest.raises(abcdist.AbcdistError, match=f"Could not reach .* {cluster.address}"):
        on(cluster.address, paced(0), archive=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_an_unpicklable_simulator_is_refused_by_workers_and_runs_without_them(undisturbed, caplog):
    guard = threading.Lock()
    problem = paced(0, lambda mu: guard.locked())
    with pytest.raises(abcdist.InputError, match=r"'guard'.*cannot be pickled"):
        fit(problem, **SMALL, workers=1)
    assert exported(fit(problem, **SMALL, workers=None)) == undisturbed
    assert "stays in one process" in caplog.text


@pytest.mark.parametrize("tls", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_script_needs_no_main_guard(tmp_path, tls):
    (tmp_path / "script.py").write_text(
        "import abcdist\n"
        "model = abcdist.Model(lambda theta, rng: theta['mu'], {'mu': 'normal(0, 1)'})\n"
        "problem = abcdist.Problem(model, 1.0)\n"
        "print(abcdist.run(problem, particles=20, tolerances=[1], workers=1, progress=False).state)"
    )
    config = {"DASK_CONFIG": str(write_certificates(tmp_path / "tls", 1))} if tls else {}
    options = {"capture_output": True, "text": True, "env": os.environ | config}
    ran = subprocess.run([sys.executable, tmp_path / "script.py"], **options)
    assert (ran.stdout, ran.stderr) == ("finished\n", "")


@pytest.mark.slow
def test_a_cluster_of_threads_in_this_process_works_too(undisturbed, monkeypatch):
    monkeypatch.setattr(inproc.global_manager, "_ip", "127.0.0.1")
    options = {**LOOPBACK, "host": None, "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, set_as_default=False, **options) as client:
        assert exported(on(client, paced(0))) == undisturbed
        with pytest.raises(abcdist.InputError, match="inproc"):
            abcdist.submit(paced(0), client)


@pytest.mark.slow
def test_the_scheduler_does_not_keep_something_of_every_batch(running, monkeypatch):
    def kept(dask_scheduler):
        from dask.utils import key_split

        logs = [stream.recent_message_log for stream in dask_scheduler.stream_comms.values()]
        sent = sum(each["op"] == "compute-task" for log in logs for send in log for each in send)
        return max(sent, key_split.cache_info().currsize, len(dask_scheduler.tasks))

    monkeypatch.setenv("ABCDIST_BATCH_SIZE", "1")
    with Client(running.address, set_as_default=False) as client:
        on(client, paced(0), particles=800, tolerances=[100])
        assert client.run_on_scheduler(kept) < 400


@pytest.mark.slow
def test_a_frozen_worker_is_passed_over_long_before_dask_gives_up_on_it(
    cluster, undisturbed, monkeypatch, caplog
):
    monkeypatch.setattr("abcdist.runtime.executors.cluster._RACE_SECONDS", 2.0)
    cluster.start_scheduler()
    cluster.add_worker(), cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        staffed(client, 2)
        run = pool.submit(on, client, paced(0.01))
        until(lambda: all(client.processing().values()))
        cluster.workers[0].send_signal(signal.SIGSTOP)
        assert exported(run.result()) == undisturbed
        assert len(client.nthreads()) == 2 and "get copies of its simulations" in caplog.text


@pytest.mark.slow
def test_calls_on_workers_that_pause_in_turn_are_each_made_once(cluster, tmp_path):
    calls, gate = tmp_path / "calls", tmp_path / "gate"

    def wait_for_gate(mu):
        with open(calls, "a") as file:
            file.write(f"{mu}\n")
        while not gate.exists():
            time.sleep(0.05)

    cluster.start_scheduler()
    cluster.add_worker(threads=3), cluster.add_worker(threads=3)
    with Client(cluster.address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        staffed(client, 2)
        run = pool.submit(on, client, paced(0, wait_for_gate), particles=4, tolerances=["inf"])
        try:
            until(lambda: calls.exists() and len(calls.read_text().split()) == 4)
            for worker in cluster.workers:
                worker.send_signal(signal.SIGSTOP)
                time.sleep(3.5)
                worker.send_signal(signal.SIGCONT)
        finally:
            gate.touch()
        assert run.result().summary().to_dict()["simulations_run"] == 4
    assert len(calls.read_text().split()) == 4


@pytest.mark.slow
def test_a_worker_that_is_paused_for_memory_is_named(cluster, undisturbed, caplog, tmp_path):
    def allow(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    cluster.start_scheduler()
    cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        staffed(client, 1)
        client.run(allow, 1e-9)
        run = pool.submit(on, client, paced(0.01), archive=tmp_path / "run.zarr")
        try:
            until(lambda: "near its memory limit" in caplog.text)
            until(
                lambda: "paused for memory" in read_status(tmp_path / "run.zarr").progress.waiting
            )
        finally:
            client.run(allow, 0.8)
        assert exported(run.result()) == undisturbed


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_to_its_limit():
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="200ms")
        run = pool.submit(on, client, paced(0.05), particles=150)
        staffed(client, 3)
        assert run.result().state == "finished"
        staffed(client, 0)


@pytest.mark.slow
def test_jobs_share_workers_by_time_however_long_their_batches(cluster):
    cluster.start_scheduler()
    endless = {"particles": 100_000, "tolerances": [1.0]}
    seconds = [0.02, 2.0]  # so batches of one second, and of over three
    jobs = [abcdist.submit(paced(each), cluster.address, **endless) for each in seconds]
    cluster.add_worker(threads=4)

    def worked():
        return [
            job.status().simulations_run * 1.8 * s for job, s in zip(jobs, seconds, strict=True)
        ]

    until(lambda: sum(worked()) > 120)
    assert 0.33 < worked()[0] / sum(worked()) < 0.67


@pytest.fixture
def other_version(tmp_path):
    """The environment of a process that has another abcdist."""
    copy = shutil.copytree(Path(abcdist.__file__).parent, tmp_path / "other/abcdist")
    (copy / "_version.py").write_text('__version__ = "0.0.1"')
    return {"PYTHONPATH": str(copy.parent)}


@pytest.fixture
def no_version(tmp_path):
    (tmp_path / "none").mkdir()
    (tmp_path / "none/abcdist.py").write_text("raise ImportError('not installed')")
    return {"PYTHONPATH": str(tmp_path / "none")}


@pytest.mark.slow
@pytest.mark.parametrize("installed", ["other_version", "no_version"])
def test_a_scheduler_of_another_version_is_refused(cluster, installed, request):
    cluster.start_scheduler(**request.getfixturevalue(installed))
    message = r"The scheduler at .* has (abcdist 0\.0\.1|no abcdist)"
    with pytest.raises(abcdist.AbcdistError, match=message):
        abcdist.submit(paced(), cluster.address)
    with (
        Client(cluster.address, set_as_default=False) as client,
        pytest.raises(abcdist.AbcdistError, match=message),
    ):
        on(client, paced())


@pytest.mark.slow
@pytest.mark.parametrize("installed", ["other_version", "no_version"])
def test_a_worker_of_another_version_never_gets_the_code(
    cluster, installed, request, tmp_path, caplog, undisturbed
):
    gate = tmp_path / "open"

    class Witness:
        """Leaves a file in each process that unpickles it."""

        def __reduce__(self):
            return witness, ()

    def witness():
        (tmp_path / f"loaded-{os.getpid()}").touch()
        return Witness()

    def wait_for_gate(mu, carried=Witness()):  # noqa: B008
        while not gate.exists():
            time.sleep(0.05)

    cluster.start_scheduler()
    good = cluster.add_worker()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(on, cluster.address, paced(0, wait_for_gate))
        until((tmp_path / f"loaded-{good.pid}").exists)
        late = cluster.add_worker(**request.getfixturevalue(installed))
        try:
            until(lambda: "goes on without it" in caplog.text, 30)
        finally:
            gate.touch()
        assert exported(run.result()) == undisturbed
    with pytest.raises(abcdist.AbcdistError, match=r"The worker at .* has (abcdist 0|no abcdist)"):
        abcdist.submit(paced(0, wait_for_gate), cluster.address)
    assert not (tmp_path / f"loaded-{late.pid}").exists()
