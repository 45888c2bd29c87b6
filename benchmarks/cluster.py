"""How well a coordinator feeds a dask cluster, and what that costs it.

Scheduler and workers are stock ``dask`` processes on loopback. Give the names of parts to run only
those: ``python -m benchmarks.cluster busy memory``. See `PARTS`.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client

import abcdist
from abcdist.inference.population import Population
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.display import Display
from abcdist.runtime.executors.local import cores
from abcdist.runtime.executors.settings import ExecutorSettings
from abcdist.runtime.runs import settings_for, start_run
from benchmarks.figures import Figure, best_of, show
from benchmarks.sleepers import steady
from tests.clusters import Cluster, coordinator_of

ROOT = Path(__file__).parent.parent
LOTKA_VOLTERRA = ROOT / "examples/lotka_volterra/problem.toml"
WORKER_ENVIRONMENT = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",  # as in deploy/Dockerfile
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),  # for `sleepers`
}
SLEEP = 0.05
BLOCK = 65_536  # rows in each call of a bare kernel


@contextlib.contextmanager
def started(workers: int, threads: int, **environment: str) -> Iterator[tuple[Cluster, Client]]:
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        for _ in range(workers):
            cluster.add_worker(threads, **WORKER_ENVIRONMENT)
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


def busy(*tolerances: float, at_least: float | None = None, threads: int = 64) -> list[Figure]:
    """Useful work is the simulations that the result rests on, each at its nominal time.

    The first generation is left out. In it the threads start their child processes, which on a
    small machine means 64 interpreters that share a few cores.
    """
    settings, watch = {"tolerances": list(tolerances), "lookahead": 0, "seed": 1}, Stopwatch()
    with started(4, threads // 4) as (_, client):
        record = start_run(sleeper(SLEEP), settings, None, ExecutorSettings(client=client), watch)
    counts = [int(population.simulations.sum()) for population in record.populations]
    seconds, whole = watch.ends[-1] - watch.ends[0], record.status.seconds
    return [
        Figure(
            f"{threads} threads usefully busy, generations of about {counts[-1]:,}",
            sum(counts[1:]) * SLEEP / threads / seconds,
            at_least=at_least,
            detail=f"{seconds:.1f} s; {sum(counts) * SLEEP / threads / whole:.2f} with "
            f"start-up; {record.status.simulations_run / sum(counts) - 1:.1%} surplus",
        )
    ]


def memory(batches: int = 20_000) -> list[Figure]:
    """One job of single-proposal batches, measured from its 2000th, when dask's logs are full."""
    with started(2, 16, ABCDIST_BATCH_SIZE="1") as (cluster, _):
        job = abcdist.submit(trivial(), cluster.address, tolerances=[1e-3], particles=5000, seed=1)
        processes = {
            "scheduler": psutil.Process(cluster.scheduler.pid),
            "coordinator": psutil.Process(coordinator_of(job)),
        }
        readings = []
        for count in (2000, 2000 + batches):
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


def generation() -> list[Figure]:
    """Generations of 1000 particles that take next to no simulating."""
    with started(2, 1) as (cluster, client):
        processes = {
            "coordinator": psutil.Process(),
            "scheduler": psutil.Process(cluster.scheduler.pid),
        }

        def clocks() -> np.ndarray:
            return np.array([*(sum(p.cpu_times()[:2]) for p in processes.values()), time.time()])

        fit(trivial(), client, tolerances=[0.5, 0.4])
        before = clocks()
        fit(trivial(), client, tolerances=list(np.linspace(0.5, 0.4, 50)))
        *spent, wall = 1000 * (clocks() - before) / 50
    return [
        *(
            Figure(f"{who}'s processor time per generation, ms", each)
            for who, each in zip(processes, spent, strict=True)
        ),
        Figure("wall time per generation, ms", wall),
    ]


def fed(each: float, threads: int = 1024) -> list[Figure]:
    """How many sleeping threads are kept busy inside a generation, and what a batch costs.

    The estimate is the threads at which the coordinator or the scheduler would fill its one core.
    """
    with started(4, threads // 4) as (cluster, client):
        window = steady(trivial(), client, each, cluster.scheduler.pid)
    coordinator, scheduler = np.array([window.coordinator, window.scheduler]) / window.batches
    return [
        Figure(
            f"simulator of {each:g} s: threads kept busy, of {threads}",
            window.threads,
            detail=f"batches of {window.threads / window.batches:.2f} s",
        ),
        Figure(
            f"simulator of {each:g} s: cores that could be fed (estimate)",
            window.threads / max(window.coordinator, window.scheduler),
            detail=f"per batch: coordinator {1e3 * coordinator:.2f} ms, "
            f"scheduler {1e3 * scheduler:.2f} ms",
        ),
    ]


def _bare(start: Any, paces: Any, rows: int, rounds: int) -> None:
    """The kernel alone, on ready-made draws from the prior, with early rejection."""
    problem = abcdist.Problem.from_file(LOTKA_VOLTERRA)
    bound = BoundProblem(problem, settings_for(problem, {}))
    bound.prepare()
    runner, cutoff = bound.models[0].runner, bound.distance.cutoff(4.3)
    blocks = np.random.default_rng().uniform(-10, 10, (8, BLOCK, 2))
    seeds = np.zeros(BLOCK, np.uint64)
    for _ in range(rounds):
        start.wait()
        began = time.perf_counter()
        for number in range(rows // BLOCK):
            runner(blocks[number % 8], seeds, cutoff)
        paces.put(rows // BLOCK * BLOCK / (time.perf_counter() - began))


def rejection(rounds: int = 6) -> list[Figure]:
    """The paper's 14 million simulations on two running workers, by turns with two bare kernels."""
    problem = abcdist.Problem.from_file(LOTKA_VOLTERRA)
    context = multiprocessing.get_context("spawn")
    start, paces = context.Barrier(3), context.Queue()
    for _ in range(2):
        context.Process(target=_bare, args=(start, paces, 7_000_000, rounds), daemon=True).start()
    ours, theirs = [], []
    with started(2, 1) as (_, client):
        fit(problem, client)
        for seed in range(1, rounds + 1):
            summary = fit(problem, client, method="rejection", tolerances=[4.3], seed=seed)
            ours.append(summary["simulations"] / summary["seconds"])
            start.wait()
            theirs.append(paces.get() + paces.get())
    shares = np.divide(ours, theirs)
    return [
        Figure(
            "rejection on two workers, share of two bare kernels' speed",
            np.mean(ours) / np.mean(theirs),
            at_least=0.85,
            detail=f"rounds from {shares.min():.2f} to {shares.max():.2f}; "
            f"{np.mean(ours) / 1e6:.2f} and {np.mean(theirs) / 1e6:.2f} million a second",
        ),
    ]


def automatic() -> list[Figure]:
    """With no workers asked for: a short run beside one in a single thread, and a long run."""
    problem = abcdist.Problem.from_file(LOTKA_VOLTERRA)
    run = partial(abcdist.run, problem, progress=False)
    run()
    alone, short = best_of(5, partial(run, workers=0)), best_of(5, run)

    def worked() -> float:
        return sum(psutil.Process().cpu_times()[:4])  # with workers that have ended

    before = worked()
    long = best_of(1, partial(run, method="rejection", tolerances=[4.3], particles=1000 * cores()))
    return [
        Figure(
            "short run with no workers given, seconds", short, detail=f"one thread: {alone:.3g}"
        ),
        Figure(
            f"long run with no workers given, cores in use of {cores()}",
            (worked() - before) / long,
            detail=f"{long:.1f} s",
        ),
    ]


PARTS: dict[str, Callable[[], list[Figure]]] = {
    "busy": partial(busy, 2.0, 0.2, 0.15, at_least=0.9),
    "busy-short": partial(busy, 2.0, 1.9, 1.8, 1.7, 1.6),
    "memory": memory,
    "rejection": rejection,
    "automatic": automatic,
    "generation": generation,
    "fed-1us": partial(fed, 1e-6),
    "fed-1ms": partial(fed, 1e-3),
    "fed-1s": partial(fed, 1.0),
}


def measure() -> list[Figure]:
    return [figure for part in PARTS.values() for figure in part()]


if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        show(PARTS[name]())
