"""Published PEtab problems, fitted from their own files under two seeds.

    python -m benchmarks.petab_fits FOLDER [NAME ...] [--seeds 1 2] [--workers N]

FOLDER has a folder for each problem. The published fit is the log likelihood at the nominal values,
which the runs never see. A posterior's draws lie about half a unit for each parameter below its
peak, so the best of them is polished by a short search before it is compared. Means are compared on
the scale of each prior.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np

import abcdist
from abcdist.problem.model import runner_of

NAMES = [
    "Perelson",
    "Boehm",
    "Rahman",
    "Bruno",
    "Blasi",
    "Sneyd",
    "Fujita",
    "Brannmark",
    "SalazarCavazos",
]
ROUNDS, TRIALS = 150, 64


def peak(problem, scaled, log_likelihoods):
    """Differential evolution from the best draws."""
    (model,) = problem.models.values()
    runner, prior = runner_of(model, problem.measurements), model._prior
    best = np.argsort(log_likelihoods)[-TRIALS:]
    points, values, rng = scaled[best], log_likelihoods[best], np.random.default_rng(0)
    for _ in range(ROUNDS):
        first, second = (points[rng.permutation(len(points))] for _ in range(2))
        trials = points + 0.3 * (points[values.argmax()] - points) + 0.5 * (first - second)
        theta = np.where(prior.log_scale, np.exp(np.minimum(trials, 700)), trials)
        inside, found = np.isfinite(prior.log_density(theta)), np.full(len(theta), -np.inf)
        found[inside] = runner.log_likelihood(theta[inside], problem.measurements.values).outputs[
            :, 0
        ]
        better = found > values
        points[better], values[better] = trials[better], found[better]
    return values.max()


def fit(problem, seed, workers):
    began, used = time.perf_counter(), time.process_time()
    result = abcdist.run(problem, seed=seed, workers=workers, progress=False)
    seconds, used = time.perf_counter() - began, time.process_time() - used
    (model,), summary = problem.models.values(), result.summary().to_dict()
    frame, (own,) = result.to_pandas(), summary["models"].values()
    theta = frame[list(model.priors)].to_numpy()
    scaled = np.where(model._prior.log_scale, np.log(np.abs(theta) + 1e-300), theta)
    best = peak(problem, scaled, -frame["distance"].to_numpy())
    kinds = sorted({warning["kind"] for warning in summary["warnings"]})
    print(
        f"  seed {seed}: {seconds:.0f} s ({used:.0f} s of processor), "
        f"{result._record.status.simulations_run:,} simulations, "
        f"log evidence {own['log_evidence']:.2f}, best fit {best:.2f}, "
        f"warnings: {', '.join(kinds) or 'none'}",
        flush=True,
    )
    return scaled.mean(axis=0), scaled.std(axis=0), own["log_evidence"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for name in arguments.names:
        problem = abcdist.Problem.from_file(next(arguments.folder.glob(f"{name}*/*.yaml")))
        print(f"{name}: published fit {problem.log_likelihood():.2f}", flush=True)
        fits = [fit(problem, seed, arguments.workers) for seed in arguments.seeds]
        for (mean, sd, evidence), (other, its_sd, its_evidence) in itertools.pairwise(fits):
            apart = np.abs(mean - other) / np.sqrt((sd**2 + its_sd**2) / 2)
            gap = abs(evidence - its_evidence)
            print(f"  apart by {apart.max():.2f} sd, and {gap:.2f} in log evidence")


if __name__ == "__main__":
    main()
