"""A dask scheduler whose workers are SLURM jobs, which come and go with the work.

Run it where it may stay up and can call sbatch, such as in tmux on a login node. It prints the
address to give to `abcdist submit --scheduler`. Other users share that network, so it insists on
TLS: see docs/deployment.md. What has no option here is read from dask's jobqueue.slurm settings.
"""

import argparse
import signal
import sys
import threading

from dask_jobqueue import SLURMCluster
from distributed import Security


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
        job_name="abcdist-worker",
        queue=options.partition,
        account=options.account,
        cores=options.cores,
        processes=options.cores,  # A Python simulator holds the GIL, so threads would take turns.
        memory=options.memory,
        walltime=str(options.minutes),
        interface=options.interface,
        protocol="tls://",
        security=security,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={
            "port": options.port,
            "dashboard_address": "127.0.0.1:0",
            "preload": [
                "abcdist.runtime.jobs.supervisor"
            ],  # Unfinished jobs go on after a restart.
        },
    ) as cluster:
        # A job that waited in the queue is not given up at the first lull between generations.
        cluster.adapt(minimum_jobs=0, maximum_jobs=options.max_jobs, interval="2s", wait_count=30)
        print(cluster.scheduler_address, flush=True)
        stop.wait()


if __name__ == "__main__":
    main()
