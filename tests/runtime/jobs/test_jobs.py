import ctypes
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client

import abcdist
from abcdist.archive.store import ArchiveBusy
from abcdist.runtime.certificates import write_certificates
from abcdist.runtime.jobs import monitor
from tests.clusters import Cluster, coordinator_of, is_gone, paced, until
from tests.problems import exported, fit, noisy_problem

SMALL = {"particles": 40, "tolerances": [1.0, 0.5], "seed": 1}

PROBLEM = """
[data]
values = [1.0]
[models.model]
python = "model.py:simulate"
priors = { mu = "normal(0, 1)" }
[inference]
particles = 40
tolerances = [1.0, 0.5]
seed = 1
"""
MODEL = """
import os, time
def simulate(theta, rng):
    from gate import GATE
    while not os.path.exists(GATE):
        time.sleep(0.05)
    return rng.normal(theta["mu"], 0.5)
"""


@pytest.fixture
def gate(tmp_path):
    """Writes problem.toml, whose simulator waits until this file exists."""
    (tmp_path / "problem.toml").write_text(PROBLEM)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "gate.py").write_text(f"GATE = {str(tmp_path / 'open')!r}")
    return tmp_path / "open"


@pytest.fixture(scope="module")
def undisturbed():
    return exported(fit(paced(0), **SMALL))


def test_a_job_outlives_its_submitter_and_its_files(running, gate, cli, tmp_path, undisturbed):
    script = f"""if True:
        import abcdist, time
        problem = abcdist.Problem.from_file("problem.toml")
        print(abcdist.submit(problem, "{running.address}").id, flush=True)
        time.sleep(600)
        """
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as user:
        job = user.stdout.readline().strip()
        user.kill()
    for name in ("problem.toml", "model.py", "gate.py"):
        (tmp_path / name).unlink()
    where = "--scheduler", running.address
    assert json.loads(cli("status", job, "--json", *where).out)["state"] == "running"
    assert job in cli("jobs", *where).out
    gate.touch()
    attached = cli("attach", job, "--archive", "copy.zarr", *where)
    assert attached.status == 0 and "population 2" in attached.err and "mu" in attached.out
    assert exported(abcdist.load("copy.zarr")) == undisturbed
    assert "Finished" in cli("log", job, *where).out


@pytest.mark.slow
def test_a_cancelled_job_frees_its_archive_and_workers_and_can_be_resumed(running, gate, cli):
    where = "--scheduler", running.address
    job = cli("submit", "problem.toml", "--archive", "run.zarr", *where).out.strip()
    handle = abcdist.Job(job, running.address)
    with pytest.raises(ArchiveBusy, match=job):
        abcdist.submit("run.zarr", running.address)
    with pytest.raises(ArchiveBusy):
        abcdist.resume("run.zarr", workers=0)
    with pytest.raises(TimeoutError):
        handle.wait(0.5)
    children = until(psutil.Process(running.workers[0].pid).children)
    assert "interrupted: cancelled" in cli("cancel", job, *where).out
    until(lambda: all(is_gone(child.pid) for child in children))

    gate.touch()
    again = cli("submit", "run.zarr", "--set", "inference.target=0.4", *where).out.strip()
    assert abcdist.Job(again, running.address).result().populations[-1].tolerance == 0.4
    assert abcdist.load("run.zarr").state == "finished"
    assert handle.status().state == "interrupted"


def test_a_killed_coordinator_is_restarted_from_its_archive(running, gate, undisturbed):
    def wait_for_gate(mu):
        while mu > 1.5 and not gate.exists():
            time.sleep(0.05)

    with Client(running.address, set_as_default=False) as client:
        job = abcdist.submit(paced(0, wait_for_gate), client, **SMALL)
    os.kill(coordinator_of(job), signal.SIGKILL)
    gate.touch()
    assert exported(job.result()) == undisturbed
    assert job.status().restarts == 1 and "signal 9" in job.log()


def test_a_crashing_simulator_fails_its_own_job_only(running):
    def crash(mu):
        if mu > 1:
            ctypes.string_at(0)

    job = abcdist.submit(paced(0, crash), running.address, **SMALL)
    with pytest.raises(abcdist.SimulatorError, match=r"(?s)mu = \d.*Segmentation fault"):
        job.result()
    assert job.status().restarts == 0 and running.workers[0].poll() is None


def test_bad_requests_are_explained(running, gate, cli):
    where = "--scheduler", running.address
    for words, message in [
        (["status", "job-1", *where], "no job 'job-1'"),
        (["log", "../..", *where], "no job"),
        (["submit", "absent.zarr", *where], "absent.zarr"),
        (["submit", "problem.toml", "--archive", "model.py", *where], "model.py"),
        (["submit", "problem.toml", "--set", "inference.partciles=3", *where], "'particles'"),
        (["jobs", "--scheduler", "nonsense"], "not a scheduler's address"),
        (["jobs", "--scheduler", f"tls://127.0.0.1:{running.port}"], "--tls-cert"),
    ]:
        ran = cli(*words)
        assert (ran.status, message in ran.err) == (2, True), ran.err


@pytest.mark.slow
def test_a_change_that_cannot_be_made_is_refused_at_submission(running, tmp_path):
    fit(paced(0), **SMALL, archive=tmp_path / "run.zarr")
    with pytest.raises(abcdist.InputError, match="seed cannot change"):
        abcdist.submit(tmp_path / "run.zarr", running.address, seed=2)
    copy = abcdist.submit(
        tmp_path / "run.zarr", running.address, archive=tmp_path / "b", target=0.4
    )
    assert copy.result().populations[-1].tolerance == 0.4
    copy.fetch(tmp_path / "run.zarr")
    assert exported(abcdist.load(tmp_path / "run.zarr")) == exported(copy.result())


@pytest.mark.slow
def test_restarts_are_bounded(cluster):
    cluster.start_scheduler()
    job, killed = abcdist.submit(paced(), cluster.address, **SMALL), set()
    while job.status().state == "running":
        if (pid := coordinator_of(job)) not in killed:
            killed.add(pid)
            os.kill(pid, signal.SIGKILL)
        time.sleep(0.1)
    assert len(killed) == monitor.MOST_RESTARTS + 1
    with pytest.raises(abcdist.AbcdistError, match="gave up"):
        job.result()


@pytest.mark.slow
def test_a_preloaded_scheduler_takes_up_unfinished_jobs_unasked(cluster, undisturbed):
    cluster.start_scheduler()
    job, cancelled = (abcdist.submit(paced(0), cluster.address, **SMALL) for _ in range(2))
    cancelled.cancel()
    archive, coordinator = job.status().archive, coordinator_of(job)
    cluster.scheduler.kill()
    until(lambda: is_gone(coordinator))
    cluster.start_scheduler("--preload", "abcdist.runtime.jobs.supervisor")
    cluster.add_worker()
    until(lambda: abcdist.load(archive).state == "finished")
    assert exported(job.result()) == undisturbed
    assert cancelled.status().reason == "cancelled"


@pytest.mark.slow
def test_every_command_works_over_tls_given_by_flags(tmp_path, gate, spawn):
    write_certificates(tmp_path / "tls", days=1)
    files = {"ca-file": "ca.crt", "cert": "tls.crt", "key": "tls.key"}
    flags = [f"--tls-{flag}={tmp_path / 'tls' / name}" for flag, name in files.items()]
    gate.touch()
    with Cluster(tmp_path / "cluster", "tls", flags) as cluster:
        cluster.add_worker()
        cluster.start_scheduler()

        def command(*words):
            process = spawn(*words, "--scheduler", cluster.address, *flags, stdout=subprocess.PIPE)
            out, err = process.communicate()
            assert process.returncode == 0, err
            return out

        job = command("submit", "problem.toml").strip()
        command("attach", job)
        assert "finished" in command("cancel", job)
        command("run", "problem.toml")


@pytest.mark.slow
def test_attach_tells_of_a_scheduler_that_was_killed_in_one_line(cluster, gate, spawn, tmp_path):
    cluster.add_worker()
    cluster.start_scheduler()
    job = abcdist.submit(abcdist.Problem.from_file(tmp_path / "problem.toml"), cluster.address)
    attach = spawn("attach", job.id, "--scheduler", cluster.address)
    assert any("Coordinator" in line for line in attach.stderr)
    coordinator = coordinator_of(job)
    for process in (cluster.scheduler, *cluster.workers):
        process.kill()
    until(lambda: is_gone(coordinator))
    gate.touch()
    cluster.add_worker()
    cluster.start_scheduler()
    told = attach.stderr.read()
    assert attach.wait() == 0 and told.count("The scheduler went away.") == 1
    assert "Traceback" not in told and "Interrupted" not in told


@pytest.mark.slow
def test_a_job_carries_its_joint_prior(running):
    earlier = fit(noisy_problem(), target=0.5, particles=200)
    priors = {"mu": earlier, "z": "normal(mu, p)", "p, q": "dirichlet(2, 2)"}
    model = abcdist.Model(lambda theta, rng: rng.normal(theta["z"]), priors, constraints=["p < q"])
    problem = abcdist.Problem(model, 1.0)
    job = abcdist.submit(problem, running.address, **SMALL)
    assert exported(job.result()) == exported(fit(problem, **SMALL))
