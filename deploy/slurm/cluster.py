"""A dask scheduler whose workers are SLURM jobs, which come and go with the work.

Run it where it may stay up and can call sbatch, such as in tmux on a login node. It prints the
address to give to `abcdist submit --scheduler`. Other users share that network, so it insists on
TLS: see docs/deployment.md. What has no option here is read from dask's jobqueue.slurm settings.
"""

import argparse
import math
import signal
import subprocess
import sys
import threading

from dask_jobqueue import SLURMCluster
from distributed import Adaptive, Security

JOB_NAME = "abcdist-worker"
POLL_SECONDS = 20


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--max-jobs", type=int, default=10, help="the most SLURM jobs at once (default 10)")
    add("--cores", type=int, default=8, help="workers in each job, a core each (default 8)")
    add("--memory", default="16GiB", help="for each job (default 16GiB)")
    add("--minutes", type=int, default=60, help="each job's time limit (default 60)")
    add("--partition")
    add("--account")
    add("--interface", help="the network interface that all nodes share, such as ib0")
    add("--port", type=int, default=8786, help="the scheduler's (default 8786; 0 for any)")
    return parser.parse_args()


class WholeJobs(Adaptive):
    """Counts in jobs. dask counts workers, and cancels a whole job to be rid of one of them.

    A job keeps its place in the queue for as long as there is any work. One that runs is given up
    only if it is not needed and has been idle at ``wait_count`` looks in a row.
    """

    async def recommendations(self, target: int) -> dict:
        await self.cluster  # until all that was asked for is submitted
        jobs = list(self.cluster.worker_spec)
        each = len(self.cluster.new_spec.get("group", [""]))
        wanted = math.ceil(target / each)
        workers = self.cluster.scheduler.workers.values()
        busy = {worker.name: bool(worker.processing) for worker in workers}
        spare = []
        for job in reversed(jobs):
            running = [busy[name] for name in self._workers_of(job) if name in busy]
            if wanted < len(jobs) and (not any(running) if running else not target):
                self.close_counts[job] += 1
                spare += [job] * (self.close_counts[job] >= self.wait_count)
            else:
                self.close_counts.pop(job, None)
        if wanted > len(jobs):
            return {"status": "up", "n": wanted * each}
        closing = [name for job in spare[: len(jobs) - wanted] for name in self._workers_of(job)]
        return {"status": "down", "workers": closing} if closing else {"status": "same"}

    def _workers_of(self, job: str) -> list[str]:
        return [f"{job}{end}" for end in self.cluster.worker_spec[job].get("group", [""])]


def forget_ended_jobs(cluster: SLURMCluster) -> None:
    """dask still counts a job of several workers that SLURM has ended, and asks for no other."""
    submitted = {name: job.job_id for name, job in dict(cluster.workers).items() if job.job_id}
    if not submitted:
        return
    command = ["squeue", "--noheader", "--format=%i", f"--name={JOB_NAME}"]
    queue = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if queue.returncode:  # SLURM is busy, which says nothing about the jobs.
        return
    for name, job_id in submitted.items():
        if job_id not in queue.stdout.split():
            print(f"SLURM job {job_id} has ended. Its log is slurm-{job_id}.out.", file=sys.stderr)
            cluster.sync(cluster.scale_down, [name])


def main() -> None:
    options = arguments()
    security = Security(require_encryption=True)
    if not all(security.get_tls_config_for_role("worker")[k] for k in ("ca_file", "cert", "key")):
        sys.exit(
            "Without TLS, anybody on this network could run code as you. First:\n"
            "  abcdist certificates ~/abcdist-tls && export DASK_CONFIG=~/abcdist-tls/dask.yaml"
        )
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with SLURMCluster(
        job_name=JOB_NAME,
        queue=options.partition,
        account=options.account,
        cores=options.cores,
        processes=options.cores,  # Threads of one process would queue for its GIL.
        memory=options.memory,
        walltime=str(options.minutes),
        interface=options.interface,
        protocol="tls://",
        security=security,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={
            "port": options.port,
            "dashboard_address": "127.0.0.1:0",
            "preload": ["abcdist.runtime.jobs.supervisor"],  # so that jobs survive a restart
        },
    ) as cluster:
        # A job that waited in the queue is not given up at the first lull between generations.
        limits = {"minimum_jobs": 0, "maximum_jobs": options.max_jobs}
        cluster.adapt(WholeJobs, **limits, interval="2s", wait_count=30)
        print(cluster.scheduler_address, flush=True)
        while not stop.wait(POLL_SECONDS):
            forget_ended_jobs(cluster)


if __name__ == "__main__":
    main()
