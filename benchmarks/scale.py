"""Time and peak memory at ten and a hundred times the usual size, each in a process of its own."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import abcdist
from benchmarks.figures import Figure, show

LOTKA_VOLTERRA = Path(__file__).parents[1] / "examples" / "lotka_volterra" / "problem.toml"


def particles(count: int):
    return abcdist.Problem.from_file(LOTKA_VOLTERRA), {"particles": count}


def particles_with_the_papers_kernel(count: int):
    """Its weights take a sum over every pair of particles."""
    problem, settings = particles(count)
    return problem, {**settings, "kernel": "uniform", "kernel_width": 0.1}


def simulations(count: int):
    settings = {"method": "rejection", "particles": 100_000, "max_simulations": count}
    return abcdist.Problem.from_file(LOTKA_VOLTERRA), settings


def parameters(count: int):
    """Each is observed once. The target leaves each a posterior sd of about half the prior's."""
    priors = {f"p{k}": "normal(0, 1)" for k in range(count)}
    model = abcdist.Model(
        lambda theta, rng: np.column_stack(list(theta.values())), priors, vectorized=True
    )
    return abcdist.Problem(model, np.full(count, 0.5)), {"target": 0.5 * count**0.5}


def data_points(count: int):
    times = np.linspace(0, 5, count)
    data = 3 * np.exp(-0.7 * times) + np.random.default_rng(1).normal(0, 0.1, count)
    equations = abcdist.ODE({"x": "-k*x"}, initial={"x": "x0"})
    model = abcdist.Model(equations, {"k": "uniform(0, 5)", "x0": "uniform(0, 10)"})
    best = np.linalg.norm(data - 3 * np.exp(-0.7 * times))
    return abcdist.Problem(model, {"t": times, "x": data}), {"target": float(1.05 * best)}


SIZES = {
    particles: (1000, 10_000, 100_000),
    particles_with_the_papers_kernel: (1000, 10_000, 100_000),
    simulations: (10**6, 10**7, 10**8),
    parameters: (5, 20, 50),
    data_points: (100, 1000, 10_000),
}


def run_one(name: str, size: int) -> dict:
    problem, settings = globals()[name](size)
    started = time.perf_counter()
    result = abcdist.run(problem, seed=1, progress=False, **settings)
    seconds, summary = time.perf_counter() - started, result.summary().to_dict()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    ess = result.populations[-1].ess if result.populations else 0
    return {
        "seconds": seconds,
        "peak": peak / 1e6,
        "simulations": summary["simulations"],
        "ess": ess,
    }


def in_its_own_process(name: str, size: int) -> dict:
    command = [sys.executable, "-m", "benchmarks.scale", name, str(size)]
    return json.loads(subprocess.check_output(command))


def measure() -> list[Figure]:
    figures = []
    for case, sizes in SIZES.items():
        in_its_own_process(case.__name__, sizes[0])  # fills the cache
        for size in sizes:
            run = in_its_own_process(case.__name__, size)
            detail = (
                f"{run['peak']:.0f} MB, {run['simulations']:,} simulations, ESS {run['ess']:,.0f}"
            )
            name = f"Seconds for {size:,} {case.__name__.replace('_', ' ')}"
            figures.append(Figure(name, run["seconds"], detail=detail))
    return figures


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(run_one(sys.argv[1], int(sys.argv[2]))))
    else:
        show(measure())
