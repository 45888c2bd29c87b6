"""The SLURM files, on a real single-node SLURM that each test starts in a network namespace."""

import os
import shutil
import signal
import time

import pytest

from abcdist.archive.reader import read, read_status
from tests.deploy import problems
from tests.deploy.files import ROOT
from tests.deploy.hosts import until

pytestmark = pytest.mark.slow

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=node
SlurmUser=root
AuthInfo=socket={root}/munge.socket,cred_expire=10
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1
SlurmdParameters=config_overrides
NodeName=node CPUs=2 RealMemory=8000
PartitionName=all Nodes=node Default=YES State=UP
"""


@pytest.fixture
def node(network):
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        pytest.skip("needs Debian's munge, slurmctld, slurmd and slurm-client")
    node = network.add("node")
    (node.folder / "slurm.conf").write_text(_CONFIGURATION.format(root=node.root))
    # No plugin here uses cgroups, but slurmd would look for them unless it is told their version.
    (node.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (node.folder / "spool").mkdir()
    (node.folder / "munge.key").touch(0o600)
    (node.folder / "munge.key").write_bytes(os.urandom(128))
    node.environment["SLURM_CONF"] = f"{node.root}/slurm.conf"
    places = [f"--{name}-file={node.root}/munge.{name}" for name in ("key", "pid", "seed")]
    # Forced, because munged wants folders that every user can enter, and pytest's are private.
    node.start("munged", "--foreground", "--force", f"--socket={node.root}/munge.socket", *places)
    until((node.folder / "munge.socket").exists, "munged", 20)
    node.start("slurmctld", "-D")
    node.start("slurmd", "-D")
    until(lambda: "idle" in node.run("sinfo", "-ho", "%T", check=False).stdout, "the node", 40)
    problems.write(node.folder / "tmp")
    return node


def queued(node):
    return node.run("squeue", "-ho", "%T").stdout.split()


def test_the_batch_script_resumes_after_a_time_limit(node, tmp_path):
    home = node.folder / "tmp"
    (home / "slow").touch()
    limits = ["--cpus-per-task=1", "--time=2", "--signal=B:USR1@60", "--output=job.log"]
    node.run("sbatch", *limits, ROOT / "deploy/slurm/run.sbatch", "paced.toml", "my run.zarr")
    until(lambda: queued(node) == ["RUNNING"], "the first turn")
    until(lambda: queued(node) != ["RUNNING"], "the time limit")
    assert "back into the queue" in (log := (home / "job.log").read_text()), log
    status = read_status(home / "my run.zarr")
    assert status.state == "interrupted"
    assert status.simulations_run > 0
    (home / "slow").unlink()
    until(lambda: not queued(node), "the second turn")
    job = node.run("scontrol", "show", "job", "1").stdout
    assert "JobState=COMPLETED" in job and "Restarts=1" in job, (home / "job.log").read_text()
    exported = node.run("abcdist", "export", "my run.zarr", "-").stdout
    assert exported == problems.undisturbed("paced.toml", tmp_path)


def test_the_batch_script_does_not_requeue_a_run_that_failed(node):
    node.run("sbatch", "--cpus-per-task=1", ROOT / "deploy/slurm/run.sbatch", "no.toml", "run.zarr")
    until(lambda: not queued(node), "the job to end")
    job = node.run("scontrol", "show", "job", "1").stdout
    assert "ExitCode=2:0" in job and "Restarts=0" in job


def test_a_jobqueue_cluster_waits_in_the_queue_and_replaces_jobs_that_slurm_ends(node, tmp_path):
    cluster = ["python", ROOT / "deploy/slurm/cluster.py", "--cores=2", "--memory=4GiB"]
    assert "Without TLS" in node.run(*cluster, check=False).stderr
    node.run("abcdist", "certificates", "tls")
    node.environment["DASK_CONFIG"] = f"{node.root}/tmp/tls/dask.yaml"
    scheduler = node.start(*cluster, "--max-jobs=1")
    address = f"tls://{node.address}:8786"
    until(lambda: address in node.log.read_text(), "the scheduler")
    assert not queued(node)
    (slow := node.folder / "tmp/slow").touch()
    archive = ["--archive", f"{node.root}/run.zarr"]
    node.run("scontrol", "update", "PartitionName=all", "State=DOWN")  # it takes jobs, and waits
    submitted = node.run("abcdist", "submit", "paced.toml", *archive, "--scheduler", address)
    until(lambda: queued(node) == ["PENDING"], "a job in the queue")
    time.sleep(75)  # past the minute after which a job that is not needed is given up
    assert node.run("squeue", "-ho", "%i %T").stdout.split() == ["1", "PENDING"]
    node.run("scontrol", "update", "PartitionName=all", "State=UP")
    until(lambda: problems.simulated_on(node) > 20, "the first workers")
    node.run("scancel", "1")  # with the signals of a time limit
    until(lambda: "SLURM job 1 has ended" in node.log.read_text(), "the loss to be noticed")
    assert read_status(node.folder / "run.zarr").state == "running"
    slow.unlink()
    node.run("abcdist", "attach", submitted.stdout.strip(), "--scheduler", address)
    assert read(node.folder / "run.zarr").status.state == "finished"
    assert "RUNNING" in queued(node)
    scheduler.send_signal(signal.SIGTERM)
    assert scheduler.wait(60) == 0
    until(lambda: not queued(node), "the workers' jobs to be cancelled")
    exported = node.run("abcdist", "export", f"{node.root}/run.zarr", "-").stdout
    assert exported == problems.undisturbed("paced.toml", tmp_path)
