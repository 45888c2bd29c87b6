"""How a study's cost grows with ten times its conditions, and ten times its measurements.

Each size runs in a process of its own, with a warm cache: it reads the table, and computes 1,000
likelihoods as a run would. Memory is the growth of the process's peak, after the imports.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import abcdist
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.problem.bound import BoundProblem
from abcdist.problem.settings import checked
from benchmarks.figures import Figure, show

EVALUATIONS = 1000


def cost(conditions: int, times: int) -> dict:
    """Seconds and megabytes. Every condition has a dose of its own."""
    dose, at = np.meshgrid(np.geomspace(0.1, 10, conditions), np.linspace(0.1, 10, times))
    table = {"time": at.ravel(), "dose": dose.ravel(), "y": np.full(at.size, 0.4)}
    equations = abcdist.ODE(
        {"bound": "on*dose*(1 - bound) - off*bound", "active": "bound - decay*active"},
        initial={"bound": 0, "active": 0},
        observe={"y": "normal(active, sigma)"},
    )
    priors = dict.fromkeys(["on", "off", "decay", "sigma"], "loguniform(0.1, 10)")
    points = np.random.default_rng(1).uniform(-1, 1, (EVALUATIONS, len(priors)))
    began, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    problem = abcdist.Problem(abcdist.Model(equations, priors), table, time="time")
    posterior = Posterior(BoundProblem(problem, checked({})), 0, np.arange(EVALUATIONS))
    assert np.isfinite(posterior(points)[1]).all()
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"time": time.process_time() - began, "memory": (after - before) / 1e3}


def in_its_own_process(*size: int) -> dict:
    command = [sys.executable, "-m", "benchmarks.studies", *map(str, size)]
    return min((json.loads(subprocess.check_output(command)) for _ in range(2)), key=_time)


def _time(costs: dict) -> float:
    return costs["time"]


def measure() -> list[Figure]:
    usual, figures = in_its_own_process(200, 20), []
    for name, size in {"conditions": (2000, 20), "measurements": (200, 200)}.items():
        larger = in_its_own_process(*size)
        for what, unit in (("time", "s"), ("memory", "MB")):
            detail = f"{larger[what]:.3g} {unit} / {usual[what]:.3g} {unit}"
            ratio = larger[what] / usual[what]
            figures.append(Figure(f"Ten times the {name}: {what}", ratio, None, 12, detail))
    return figures


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(cost(*map(int, sys.argv[1:]))))
    else:
        show(measure())
