"""Telling folders apart, and file systems that have no locks."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest

import abcdist
from abcdist.runtime.jobs import places
from tests.clusters import Cluster, paced

SMALL = {"particles": 20, "tolerances": [1.0], "seed": 1}


def test_a_path_means_the_clients_place_only_where_the_scheduler_shares_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = places.as_seen_here("runs/a.zarr", places.is_seen)
    assert places.resolved(seen, tmp_path / "jobs") == str(tmp_path / "runs/a.zarr")
    elsewhere = places.as_seen_here("runs/a.zarr", lambda landmark: False)
    assert places.resolved(elsewhere, tmp_path / "jobs") == str(tmp_path / "jobs/runs/a.zarr")
    assert not list(tmp_path.iterdir())


_TWO_MOUNTS = """
import os, subprocess, sys, time
from abcdist.runtime.jobs import places
folder, mode = sys.argv[1:]

def mount():
    time.sleep(0.05)  # more than a tick of the clock that stamps files
    subprocess.run(["mount", "-t", "tmpfs", "-o", mode, "none", folder], check=True)
    return os.stat(folder).st_ino

def on_another_mount(landmark):
    assert mount() == inode
    return places.is_seen(landmark)

inode = mount()
for there in (places.is_seen, on_another_mount):
    print(places.as_seen_here(f"{folder}/run.zarr", there)["shared"])
"""


@pytest.mark.parametrize("mode", ["rw", "ro"])
def test_two_mounts_at_one_path_with_one_inode_are_told_apart(tmp_path, mode):
    if sys.platform != "linux" or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("needs a mount namespace of its own")
    command = ["unshare", "--mount", sys.executable, "-c", _TWO_MOUNTS, tmp_path, mode]
    assert subprocess.check_output(command, text=True).split() == ["True", "False"]


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK, errno.EIO])
def test_a_run_goes_on_where_there_are_no_locks(tmp_path, monkeypatch, caplog, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    abcdist.run(paced(0), archive=tmp_path / "run.zarr", workers=0, **SMALL)
    assert "has no locks" in caplog.text
    assert len(abcdist.resume(tmp_path / "run.zarr", workers=0, target=0.5).populations) > 1


_NO_LOCKS = """
import errno, fcntl, os
real = fcntl.flock
def flock(file, operation):
    descriptor = file if isinstance(file, int) else file.fileno()
    if os.readlink(f"/proc/self/fd/{descriptor}").endswith("/lock"):
        raise OSError(errno.ENOSYS, "Function not implemented")
    real(file, operation)
fcntl.flock = flock
"""


@pytest.mark.slow
def test_a_job_runs_where_there_are_no_locks(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_NO_LOCKS)
    paths = os.pathsep.join([str(tmp_path), str(Path(abcdist.__file__).parents[1])])
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.start_scheduler(PYTHONPATH=paths)
        cluster.add_worker()
        job = abcdist.submit(paced(0), cluster.address, archive=tmp_path / "run.zarr", **SMALL)
        assert job.result().state == "finished"
        assert "has no locks" in job.log()
    assert "only one scheduler" in (tmp_path / "cluster/scheduler.log").read_text()
