"""Whole runs, beside pyABC and ELFI. Each peer runs in a process of its own: see ``peers/``."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from distributed import Client, LocalCluster

import abcdist
from benchmarks.figures import Figure, best_of, show
from benchmarks.trajectory import AVX2

EXAMPLES = Path(__file__).parents[1] / "examples"
LOTKA_VOLTERRA = EXAMPLES / "lotka_volterra" / "problem.toml"
TRISTAN = EXAMPLES / "tristan_da_cunha" / "problem.toml"
FIRST_RELEASE = "78a094c"
PAPER_KERNEL = {"kernel": "uniform", "kernel_width": 0.1}


def peer(module: str, *words: str) -> dict:
    command = [sys.executable, "-m", f"benchmarks.peers.{module}", *words]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def warm_seconds(path: Path, repeats: int = 7, **settings) -> float:
    """The whole call of `abcdist.run`: the median over seeds, after one run to warm up."""
    problem = abcdist.Problem.from_file(path)
    seeds = iter(range(repeats + 1))
    times = [
        best_of(1, lambda: abcdist.run(problem, progress=False, seed=next(seeds), **settings))
        for _ in range(repeats + 1)
    ]
    return sorted(times[1:])[repeats // 2]


def with_avx2_only(call: str) -> float:
    script = f"from benchmarks.whole_runs import *\nprint({call})"
    limited = {**AVX2, "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    return float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | limited))


def ratio(name: str, theirs: dict, ours: float, target: float | None = None) -> Figure:
    detail = f"{theirs['seconds']:.3g} s ({theirs['simulations']:,} simulations) / {ours:.3g} s"
    if left := theirs.get("populations_left"):
        detail += f"; a lower bound, as the peer was stopped with {left} populations to go"
    return Figure(name, theirs["seconds"] / ours, at_least=target, detail=detail)


def agreeing(run: dict) -> dict:
    """A peer's time counts only if it found the posterior."""
    assert abs(run["means"]["a"] - 1.0606) < 0.01 and abs(run["means"]["b"] - 0.9833) < 0.02, run
    return run


def lotka_volterra() -> list[Figure]:
    pyabc, elfi = agreeing(peer("with_pyabc", "lotka_volterra")), agreeing(peer("with_elfi"))
    ours = warm_seconds(LOTKA_VOLTERRA, workers=0)
    papers = warm_seconds(LOTKA_VOLTERRA, workers=0, **PAPER_KERNEL)
    narrow = with_avx2_only("warm_seconds(LOTKA_VOLTERRA, workers=0)")
    return [
        ratio("Lotka-Volterra: pyABC multicore / ours in-process", pyabc, ours, 150),
        ratio("Lotka-Volterra: the same, with the paper's kernel for ours", pyabc, papers),
        ratio("Lotka-Volterra: the same, AVX2 only", pyabc, narrow),
        ratio("Lotka-Volterra: ELFI / ours in-process", elfi, ours, 10),
        ratio("Lotka-Volterra: the same, AVX2 only", elfi, narrow),
    ]


def first_release() -> list[Figure]:
    """The two versions take turns on one core, seed by seed. The figure is the median ratio."""
    script = (
        "import abcdist, os, sys, time\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "problem = abcdist.Problem.from_file(sys.argv[1])\n"
        "for seed in sys.stdin:\n"
        "    began = time.process_time()\n"
        "    abcdist.run(problem, progress=False, seed=int(seed), workers=0)\n"
        "    print(time.process_time() - began, flush=True)"
    )

    def version(folder: object) -> subprocess.Popen:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command, own = [sys.executable, "-c", script, LOTKA_VOLTERRA], {"PYTHONPATH": str(folder)}
        return subprocess.Popen(command, cwd=str(folder), env=os.environ | own, **pipes)

    def seconds(process: subprocess.Popen, seed: int) -> float:
        print(seed, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=EXAMPLES.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        with version(EXAMPLES.parent) as new, version(folder) as old:
            pairs = [(seconds(new, seed), seconds(old, seed)) for seed in range(102)][1:]
    now, then = map(statistics.median, zip(*pairs, strict=True))
    name, detail = "Lotka-Volterra: ours / the first release", f"{now:.3g} s / {then:.3g} s"
    return [Figure(name, statistics.median(a / b for a, b in pairs), at_most=1.05, detail=detail)]


def on_dask() -> list[Figure]:
    pyabc = agreeing(peer("with_pyabc", "lotka_volterra_on_dask"))
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        ours = warm_seconds(LOTKA_VOLTERRA, client=client)
    return [ratio("Lotka-Volterra: pyABC / ours, on two dask workers", pyabc, ours, 50)]


def whole_command() -> list[Figure]:
    # As after any installation by pip, and as numba and zarr have it.
    compileall.compile_dir(Path(abcdist.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words: object) -> float:
            command = [sys.executable, *map(str, words)]
            return best_of(
                7, lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
            )

        ours, imports = (
            seconds("-m", "abcdist", "run", LOTKA_VOLTERRA),
            seconds("-c", "import numba, zarr"),
        )
    name = "Lotka-Volterra: the whole command / importing numba and zarr"
    return [Figure(name, ours / imports, at_most=3, detail=f"{ours:.2f} s / {imports:.2f} s")]


def tristan_da_cunha() -> list[Figure]:
    pyabc = peer("with_pyabc", "tristan_da_cunha")
    narrow = with_avx2_only("warm_seconds(TRISTAN, workers=0)")
    ours = warm_seconds(TRISTAN, workers=0)
    return [
        ratio("Tristan da Cunha: pyABC multicore / ours", pyabc, ours, 100),
        ratio("Tristan da Cunha: the same, AVX2 only", pyabc, narrow),
    ]


def overhead() -> list[Figure]:
    """A simulator that does nothing, one core, and the same rejection run with 2% accepted."""
    pyabc = peer("with_pyabc", "trivial")
    problem = abcdist.Problem(
        abcdist.Model(lambda theta, rng: theta["x"], {"x": "uniform(0, 1)"}), 0.5
    )
    settings = {"particles": 500, "tolerances": [0.01], "workers": 0, "progress": False, "seed": 1}
    simulations = abcdist.run(problem, **settings).populations[0].simulations.sum()
    ours = best_of(5, lambda: abcdist.run(problem, **settings)) / simulations * 1e6
    theirs = pyabc["seconds"] / pyabc["simulations"] * 1e6
    detail = f"{theirs:.3g} us / {ours:.3g} us"
    return [Figure("Overhead per Python call: pyABC / ours", theirs / ours, 50, detail=detail)]


def measure() -> list[Figure]:
    parts = lotka_volterra, first_release, on_dask, whole_command, overhead, tristan_da_cunha
    return [figure for part in parts for figure in part()]


if __name__ == "__main__":
    for part in sys.argv[1:] or ["measure"]:
        show(globals()[part]())
