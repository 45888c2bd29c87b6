"""Slow simulators on a dask cluster: ``python -m benchmarks.slow [PART ...]``. See `PARTS`.

The simulators are real calls in child processes. They sleep, so that two cores hold 128 threads.
Each notes its start and its end in a file, and the figures come from that, not from the run.
"""

import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from distributed import Client

import abcdist
from benchmarks import slow_models as models
from benchmarks.cluster import ROOT, started
from benchmarks.figures import Figure, show
from benchmarks.peers import uneven

WORKERS, THREADS = 2, 128


@dataclass
class Run:
    result: abcdist.Result
    seconds: float  # of the whole call of `abcdist.run`
    calls: np.ndarray  # those that ended: when each began, from the start, and how long it took

    @property
    def facts(self) -> dict[str, Any]:
        return self.result.summary().to_dict()

    def share_used(self, threads: int) -> float:
        return self.facts["simulations"] * self.calls[:, 1].mean() / (threads * self.seconds)

    def counts(self) -> str:
        run, used = self.facts["simulations_run"], self.facts["simulations"]
        return f"{self.seconds:.0f} s; {run:,} run, {used:,} used"


def timed(
    client: Client,
    simulator: Callable[..., Any],
    prior: str = "uniform({}, {})".format(*uneven.PRIOR),
    options: dict[str, Any] | None = None,
    **settings: Any,
) -> Run:
    with tempfile.NamedTemporaryFile() as log:
        path = log.name
        model = abcdist.Model(
            partial(models.noted, path, simulator), {"mu": prior}, **options or {}
        )
        problem, began = abcdist.Problem(model, {"y": uneven.OBSERVED}), time.time()
        result = abcdist.run(problem, client=client, progress=False, **{"seed": 1, **settings})
        return Run(result, time.time() - began, np.loadtxt(path) - [began, 0])


def paused() -> list[Figure]:
    """Eight commands of 15 s on two workers, each of which is stopped for 3.5 s in every 12."""
    with started(2, 8) as (cluster, client), tempfile.NamedTemporaryFile("r") as log:
        ended = threading.Event()

        def pause_in_turn() -> None:
            while not ended.is_set():
                for worker in cluster.workers:
                    if not ended.wait(2.5):
                        worker.send_signal(signal.SIGSTOP)
                        time.sleep(3.5)
                        worker.send_signal(signal.SIGCONT)

        command = ["sh", "-c", 'echo "$0" >> "$1"; sleep 15; echo "$0"', "{mu}", log.name]
        model = abcdist.Model(abcdist.Command(command), {"mu": "normal(0, 1)"})
        settings = {"particles": 8, "tolerances": ["inf"], "seed": 1, "progress": False}
        (pauses := threading.Thread(target=pause_in_turn)).start()
        began = time.time()
        try:
            abcdist.run(abcdist.Problem(model, 1.0), client=client, **settings)
            seconds = time.time() - began
        finally:
            ended.set()
            pauses.join()
        starts = len(log.read().split())
    return [
        Figure("eight commands of 15 s on paused workers, seconds", seconds, at_most=25),
        Figure("  commands started", starts, at_most=8),
    ]


def used(
    name: str, at_least: float | None = None, workers: int = WORKERS, **settings: Any
) -> list[Figure]:
    """Simulations of 1 to 4 s, from the call that starts the run until that returns."""
    with started(workers, THREADS // workers) as (_, client):
        run = timed(client, **{"simulator": models.one_to_four, **settings})
    share, full = run.share_used(THREADS), np.sort(run.calls[:, 0])[THREADS - 1]
    return [
        Figure(f"{name}: share of thread time used", share, at_least, detail=run.counts()),
        Figure("  seconds until every thread has a call", full),
    ]


def modes(seeds: int = 12) -> list[Figure]:
    """Two modes of equal mass. The positive one takes ten times as long to simulate."""

    def share(client: Client, seed: int) -> float:
        result = timed(
            client,
            models.two_modes,
            "uniform(-2, 2)",
            particles=100,
            target=0.3,
            seed=seed,
        ).result
        return float(result.weights() @ (result.parameters()["mu"] > 0))

    with started(WORKERS, THREADS // WORKERS) as (_, client):
        shares = np.array([share(client, seed) for seed in range(1, seeds + 1)])
    error = shares.std(ddof=1) / math.sqrt(seeds)
    detail = f"its share is {shares.mean():.3f} ± {error:.3f}, over {seeds} runs"
    score = abs(shares.mean() - 0.5) / error
    return [Figure("the slow mode's share from 0.5, in standard errors", score, None, 3, detail)]


def _ours(median: float, seed: int, **settings: Any) -> dict[str, Any]:
    with started(1, THREADS) as (_, client):
        settings |= {"particles": uneven.PARTICLES, "target": uneven.TARGET, "seed": seed}
        run = timed(client, partial(models.lognormal, median), **settings)
    facts = uneven.facts(run.result.parameters()["mu"], run.result.weights())
    return {
        "seconds": run.seconds,
        "simulations": run.facts["simulations_run"],
        "used": run.facts["simulations"],
        **facts,
    }


def _theirs(sampler: str, median: float, seed: int) -> dict[str, Any]:
    python = os.environ.get("PYABC_PYTHON", sys.executable)
    words = [python, "-m", "benchmarks.peers.with_pyabc_uneven", sampler, str(median), str(seed)]
    ran = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return json.loads(ran.stdout.splitlines()[-1])


def uneven_times(*sides: str, median: float = 0.2) -> list[Figure]:
    """Lognormal run times. The sides mostly sleep, and run at once, each on processes of its own.

    ``PYABC_PYTHON`` may name an interpreter that has pyABC. ``redis-server`` must be on the PATH.
    """
    runs = {"abcdist": _ours, "lookahead-0": partial(_ours, lookahead=0)}

    def series(side: str) -> list[dict[str, Any]]:
        def one(seed: int) -> dict[str, Any]:
            facts = runs.get(side, partial(_theirs, side))(median, seed)
            print(side, seed, facts, file=sys.stderr, flush=True)
            return facts

        at_once = 2 if side in runs else 1  # pyABC's processes need more of the two cores
        with ThreadPoolExecutor(at_once) as pool:
            return list(pool.map(one, range(1, 4 * at_once + 1)))

    means, figures = {}, []
    with ThreadPoolExecutor(len(sides)) as pool:
        found = dict(zip(sides, pool.map(series, sides), strict=True))
    for side, each in found.items():
        rows, seeds = {key: [facts[key] for facts in each] for key in each[0]}, len(each)
        means[side], spread = np.mean(rows["seconds"]), np.std(rows["seconds"], ddof=1)
        detail = (
            f"± {spread / math.sqrt(seeds):.0f}; {np.mean(rows['simulations']):,.0f} simulations, "
            f"ESS {np.mean(rows['ess']):.0f}, "
            f"error of the mean {math.sqrt(np.mean(np.square(rows['error']))):.4f}"
        )
        figures.append(Figure(f"lognormal run times, {side}: seconds", means[side], detail=detail))
    if ours := means.pop("abcdist", None):
        if without := means.pop("lookahead-0", None):
            figures.append(Figure("  gain from look-ahead", without / ours, at_least=1.4))
        if means:
            figures.append(Figure("  over pyABC's best", ours / min(means.values()), at_most=1 / 3))
    return figures


_LIKELIHOOD = {
    "simulator": models.one_to_four_without_noise,
    "options": {"observe": {"y": "normal(x, 0.1)"}},
}
PARTS: dict[str, Callable[[], list[Figure]]] = {
    "paused": paused,
    "used": partial(used, "default settings", 0.92, target=0.2),
    "used-4": partial(used, "four workers", 0.92, workers=4, target=0.2),
    "used-0": partial(used, "lookahead = 0", target=0.2, lookahead=0),
    "used-budget": partial(used, "a budget", max_simulations=10_000),
    "used-auto": partial(used, "auto", distance="auto", max_simulations=5000),
    "used-likelihood": partial(used, "likelihood", distance="likelihood", **_LIKELIHOOD),
    "modes": modes,
    "uneven": partial(uneven_times, "abcdist", "lookahead-0", "multicore", "redis"),
}


def measure(*names: str) -> Iterator[Figure]:
    """In an empty folder, as a problem's own nearly is: each child process mirrors it."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names or PARTS:
            yield from PARTS[name]()


if __name__ == "__main__":
    show(measure(*sys.argv[1:]))
