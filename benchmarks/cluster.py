"""How well a coordinator feeds a dask cluster, and what that costs it.

Scheduler and workers are stock ``dask`` processes on loopback. Give the names of parts to run only
those: ``python -m benchmarks.cluster busy memory``.
"""

import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client

import abcdist
from abcdist.inference.population import Population
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.dask_workers import DaskWorkers
from abcdist.runtime.display import Display
from abcdist.runtime.placement import Placement
from abcdist.runtime.runs import settings_for, start_run
from benchmarks.figures import Figure, show
from tests.clusters import Cluster, coordinator_of

LOTKA_VOLTERRA = Path(__file__).parent.parent / "examples/lotka_volterra/problem.toml"
SLEEP = 0.05
REJECTION_SIMULATIONS = 14_000_000


@contextlib.contextmanager
def started(workers: int, threads: int, **environment: str) -> Iterator[tuple[Cluster, Client]]:
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        for _ in range(workers):
            cluster.add_worker(threads, OPENBLAS_NUM_THREADS="1")
        cluster.start_scheduler(**environment)
        with Client(cluster.address, set_as_default=False) as client:
            client.wait_for_workers(workers)
            yield cluster, client


def sleeper(seconds: float) -> abcdist.Problem:
    def simulate(theta: dict[str, float], rng: np.random.Generator) -> float:
        time.sleep(seconds)
        return rng.normal(theta["mu"], 1.0)

    return abcdist.Problem(abcdist.Model(simulate, {"mu": "normal(0, 3)"}), 1.0)


def trivial() -> abcdist.Problem:
    ode = abcdist.ODE({"x": "-k*x"}, initial={"x": 1.0})
    return abcdist.Problem(abcdist.Model(ode, {"k": "uniform(0, 2)"}), {"x": [0.5]}, times=[1])


def fit(problem: abcdist.Problem, client: Client, **settings: Any) -> dict[str, Any]:
    result = abcdist.run(problem, client=client, progress=False, **{"seed": 1, **settings})
    return result.summary().to_dict()


class Stopwatch(Display):
    def __init__(self) -> None:
        super().__init__(None)
        self.ends: list[float] = []

    def population(self, population: Population, seconds: float) -> None:
        self.ends.append(time.monotonic())


def busy(threads: int = 64) -> list[Figure]:
    """Useful work is the simulations that the result rests on, each at its nominal time.

    The first generation is left out. In it the threads start their child processes, which on a
    small machine means 64 interpreters that share a few cores.
    """
    schedules = {"long": [2.0, 0.2, 0.15], "short": [2.0, 1.9, 1.8, 1.7, 1.6]}
    figures = []
    with started(4, threads // 4) as (_, client):
        for name, tolerances in schedules.items():
            settings, watch = {"tolerances": tolerances, "seed": 1}, Stopwatch()
            record = start_run(sleeper(SLEEP), settings, None, Placement(client=client), watch)
            counts = [int(population.simulations.sum()) for population in record.populations]
            seconds, whole = watch.ends[-1] - watch.ends[0], record.status.seconds
            figures.append(
                Figure(
                    f"{threads} threads usefully busy, generations of about {counts[-1]:,}",
                    sum(counts[1:]) * SLEEP / threads / seconds,
                    at_least=0.9 if name == "long" else None,
                    detail=f"{seconds:.1f} s; {sum(counts) * SLEEP / threads / whole:.2f} with "
                    f"start-up; {record.status.simulations_run / sum(counts) - 1:.1%} surplus",
                )
            )
    return figures


def memory(batches: int = 20_000) -> list[Figure]:
    """One job of single-proposal batches. Growth is from the first quarter's end to the last."""
    with started(2, 4, ABCDIST_BATCH_SIZE="1") as (cluster, _):
        job = abcdist.submit(trivial(), cluster.address, tolerances=[1e-3], particles=5000, seed=1)
        processes = {
            "scheduler": psutil.Process(cluster.scheduler.pid),
            "coordinator": psutil.Process(coordinator_of(job)),
        }
        readings = []
        for count in (batches // 4, batches + batches // 4):
            while (status := job.status()).simulations_run < count:
                assert status.state == "running", status.reason
                time.sleep(0.5)
            sizes = {name: each.memory_info().rss / 1e6 for name, each in processes.items()}
            readings.append(sizes)
        job.cancel()
    first, last = readings
    return [
        Figure(
            f"{name}'s memory after {batches:,} more batches, ratio",
            last[name] / first[name],
            at_most=1.05,
            detail=f"{first[name]:.1f} MB, then {last[name]:.1f} MB",
        )
        for name in processes
    ]


def cost() -> list[Figure]:
    """Processor time for each batch and generation, and the cores that it should suffice for."""
    with started(2, 2) as (cluster, client):
        processes = psutil.Process(), psutil.Process(cluster.scheduler.pid)

        def spent(**settings: Any) -> tuple[np.ndarray, dict[str, Any]]:
            before = np.array([sum(each.cpu_times()[:2]) for each in processes])
            summary = fit(trivial(), client, **settings)
            return np.array([sum(each.cpu_times()[:2]) for each in processes]) - before, summary

        spent(tolerances=[0.5, 0.4])
        generation = spent(tolerances=list(np.linspace(0.5, 0.4, 30)))[0] / 30
        os.environ["ABCDIST_BATCH_SIZE"] = "100"
        try:
            seconds, summary = spent(tolerances=[0.01], particles=2000)
        finally:
            del os.environ["ABCDIST_BATCH_SIZE"]
        batch = seconds / (summary["simulations_run"] / 100)
    figures = [
        Figure(f"{who}'s processor time per {what}, ms", 1000 * each[position])
        for what, each in (("batch", batch), ("generation of 1000", generation))
        for position, who in enumerate(("coordinator", "scheduler"))
    ]
    feeds = DaskWorkers.longest / batch.max()
    return [*figures, Figure("cores that one-second batches can feed (estimate)", feeds)]


def _bare(rows: int, start: Any, seconds: Any) -> None:
    """The kernel alone, on draws from the prior, with early rejection."""
    problem = abcdist.Problem.from_file(LOTKA_VOLTERRA)
    bound = BoundProblem(problem, settings_for(problem, {}))
    bound.prepare()
    runner, cutoff = bound.models[0].runner, bound.distance.cutoff(4.3)
    blocks = np.random.default_rng().uniform(-10, 10, (32, 16_384, 2))
    seeds = np.zeros(16_384, np.uint64)
    start.wait()
    began = time.perf_counter()
    for number in range(rows // 16_384):
        runner(blocks[number % 32], seeds, cutoff)
    seconds.put((time.perf_counter() - began) / (rows // 16_384 * 16_384))


def compiled() -> list[Figure]:
    """The Lotka-Volterra problem on two workers that are already running."""
    problem = abcdist.Problem.from_file(LOTKA_VOLTERRA)
    with started(2, 1) as (_, client):
        fit(problem, client)
        times = []
        for _ in range(3):
            began = time.perf_counter()
            abcdist.run(problem, client=client, progress=False)
            times.append(time.perf_counter() - began)
        rejection = fit(problem, client, method="rejection", tolerances=[4.3])
    context = multiprocessing.get_context("spawn")
    start, paces = context.Barrier(2), context.Queue()
    arguments = REJECTION_SIMULATIONS // 2, start, paces
    bare = [context.Process(target=_bare, args=arguments) for _ in range(2)]
    for process in bare:
        process.start()
    theirs = sum(1 / paces.get() for _ in bare)
    ours = rejection["simulations"] / rejection["seconds"]
    return [
        Figure("Lotka-Volterra on two started dask workers, seconds", min(times)),
        Figure(
            "rejection on two workers, share of two bare kernels' throughput",
            ours / theirs,
            at_least=0.85,
            detail=f"{ours / 1e6:.2f} and {theirs / 1e6:.2f} million simulations a second",
        ),
    ]


PARTS: dict[str, Callable[[], list[Figure]]] = {
    part.__name__: part for part in (busy, memory, cost, compiled)
}


def measure() -> list[Figure]:
    return [figure for part in PARTS.values() for figure in part()]


if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        show(PARTS[name]())
