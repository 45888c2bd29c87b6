"""How many simulations the automatic schedule and kernel need, given only a target."""

import math

import numpy as np

import abcdist
from benchmarks.figures import Figure, show
from benchmarks.whole_runs import LOTKA_VOLTERRA, TRISTAN

SEEDS = range(1, 21)
PAPER_WIDTHS = {"gamma": 0.3, "v": 0.3, "tau": 1, "delta": 1, "e": 1, "S0": 3}
EXACT_PROBABILITIES = np.array([0.145, 0.530, 0.324, 0.001])


def summaries(path, seeds, **settings) -> list[dict]:
    problem = abcdist.Problem.from_file(path)
    runs = [abcdist.run(problem, seed=seed, progress=False, **settings) for seed in seeds]
    return [run.summary().to_dict() for run in runs]


def ess(summary: dict) -> float:
    return summary["populations"][-1]["ess"]


def largest_error(summary: dict) -> float:
    """In standard errors, over both means, both sds and the evidence of Lotka-Volterra."""
    model = summary["models"]["predator_prey"]
    errors = [model["log_evidence"] - math.log(7.068e-5)]
    for name, (mean, sd) in {"a": (1.0606, 0.0363), "b": (0.9833, 0.0751)}.items():
        found = model["parameters"][name]
        errors += [(found["mean"] - mean) / sd, (found["sd"] / sd - 1) * math.sqrt(2)]
    return max(map(abs, errors)) * math.sqrt(ess(summary))


def lotka_volterra() -> list[Figure]:
    runs = summaries(LOTKA_VOLTERRA, SEEDS, target=4.3)
    counts, sizes = [run["simulations"] for run in runs], [ess(run) for run in runs]
    return [
        Figure(
            "Lotka-Volterra, target only: simulations, median of 20",
            np.median(counts),
            at_most=25_000,
            detail=f"most {max(counts):,}",
        ),
        Figure(
            "Lotka-Volterra, target only: ESS, median of 20",
            np.median(sizes),
            at_least=900,
            detail=f"least {min(sizes):.0f}",
        ),
        Figure(
            "Lotka-Volterra, target only: worst error, in standard errors",
            max(map(largest_error, runs)),
            at_most=4,
        ),
    ]


def tristan_da_cunha() -> list[Figure]:
    runs = summaries(TRISTAN, SEEDS, target=13.8)
    ours, papers, schedule = (
        np.median([run["simulations"] / ess(run) for run in group])
        for group in (
            runs,
            summaries(TRISTAN, SEEDS[:3], kernel="uniform", kernel_width=PAPER_WIDTHS),
            summaries(TRISTAN, SEEDS[:5]),
        )
    )
    found = np.array([[model["probability"] for model in run["models"].values()] for run in runs])
    means = ", ".join(f"{mean:.3f}" for mean in found.mean(axis=0))
    return [
        Figure(
            "Tristan, target only: simulations per ESS / the paper's set-up",
            ours / papers,
            at_most=0.5,
            detail=f"{ours:.0f} / {papers:.0f}",
        ),
        Figure(
            "Tristan, target only: the same / its schedule with our kernel",
            ours / schedule,
            detail=f"{ours:.0f} / {schedule:.0f}",
        ),
        Figure(
            "Tristan, target only: largest error of a probability, 20 runs",
            abs(found - EXACT_PROBABILITIES).max(),
            detail=f"means {means}",
        ),
    ]


def measure() -> list[Figure]:
    return [*lotka_volterra(), *tristan_da_cunha()]


if __name__ == "__main__":
    show(measure())
