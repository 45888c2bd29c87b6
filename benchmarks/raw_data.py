"""`auto` on raw noisy data, against exact answers: ``python -m benchmarks.raw_data [NAME ...]``.

Every simulator is a black box. The exact posteriors come from their likelihoods, on a grid.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal, special, stats

import abcdist
from benchmarks.figures import Figure, show

MEAN_TARGET, SD_TARGET, PROBABILITY_TARGET = 0.35, 0.3, 0.1
TIMES = np.linspace(0.3, 10, 15)


@dataclass(frozen=True)
class Known:
    """A model with uniform priors, and its likelihood for arrays of parameters."""

    simulate: Callable
    ranges: Mapping[str, tuple[float, float]]
    log_likelihood: Callable

    def exact(self, data: np.ndarray) -> tuple[float, dict[str, tuple[float, float]]]:
        """The log evidence, and each mean and sd. A second grid covers what the first finds."""
        ranges, points = dict(self.ranges), {1: 2000, 2: 80, 3: 40}[len(self.ranges)]
        for _ in range(2):
            steps = {name: (high - low) / points for name, (low, high) in ranges.items()}
            axes = [ranges[name][0] + (np.arange(points) + 0.5) * steps[name] for name in ranges]
            grid = dict(zip(ranges, (axis.ravel() for axis in np.meshgrid(*axes)), strict=True))
            logs = self.log_likelihood(data, **{name: x[:, None] for name, x in grid.items()})
            for name, (low, high) in ranges.items():
                held = grid[name][logs > logs.max() - 25]
                ranges[name] = (
                    max(low, held.min() - steps[name]),
                    min(high, held.max() + steps[name]),
                )
        cell = math.prod(steps[name] / (high - low) for name, (low, high) in self.ranges.items())
        weights = special.softmax(logs)
        means = {name: weights @ values for name, values in grid.items()}
        moments = {k: (m, math.sqrt(weights @ (grid[k] - m) ** 2)) for k, m in means.items()}
        return special.logsumexp(logs) + math.log(cell), moments


@dataclass(frozen=True)
class Case:
    models: Mapping[str, Known]
    truth: Mapping[str, float]  # of the first model, which makes the data
    budget: int

    def data(self, seed: int) -> np.ndarray:
        first = next(iter(self.models.values()))
        return np.asarray(first.simulate(self.truth, np.random.default_rng([7, seed])), float)

    def problem(self, data: np.ndarray) -> abcdist.Problem:
        models = {
            name: abcdist.Model(
                one.simulate, {k: f"uniform{ends}" for k, ends in one.ranges.items()}
            )
            for name, one in self.models.items()
        }
        return abcdist.Problem(models, data)

    def errors(self, data: np.ndarray, result: abcdist.Result) -> tuple[float, float, float]:
        """The largest: of a mean in sds, of an sd as a share, and of a probability."""
        exact = {name: known.exact(data) for name, known in self.models.items()}
        shares = special.softmax([log_evidence for log_evidence, _ in exact.values()])
        found, means, sds = result.summary().to_dict()["models"], [0.0], [0.0]
        for (name, (_, moments)), share in zip(exact.items(), shares, strict=True):
            for key, (mean, sd) in moments.items() if share > 0.05 else ():
                figures = found[name]["parameters"][key]
                means.append(abs(figures["mean"] - mean) / sd)
                sds.append(abs(figures["sd"] / sd - 1))
        return max(means), max(sds), max(abs(shares - [*result.probabilities().values()]))


def _draws(law: Callable, count: int, ranges: Mapping[str, tuple[float, float]]) -> Known:
    """``law`` gives a scipy distribution and its arguments."""

    def simulate(theta, rng):
        family, *arguments = law(**theta)
        return family.rvs(*arguments, size=count, random_state=rng)

    def log_likelihood(data, **theta):
        family, *arguments = law(**theta)
        return getattr(family, "logpmf", getattr(family, "logpdf", None))(data, *arguments).sum(1)

    return Known(simulate, ranges, log_likelihood)


def moving_average(theta, rng):
    noise = rng.normal(size=102)
    return noise[2:] + theta["a"] * noise[1:-1] + theta["b"] * noise[:-2]


def _moving_average_likelihood(data, a, b):
    def one(a, b):
        bands = np.repeat([[1 + a * a + b * b], [a + a * b], [b]], len(data), axis=1)
        factor = linalg.cholesky_banded(bands, lower=True)
        return -np.log(factor[0]).sum() - data @ linalg.cho_solve_banded((factor, True), data) / 2

    return np.array([one(*pair) for pair in zip(a[:, 0], b[:, 0], strict=True)])


def autoregression(theta, rng):
    values = theta["sd"] * rng.normal(size=60)
    for step in range(1, len(values)):
        values[step] += theta["rho"] * values[step - 1]
    return values


def _autoregression_likelihood(data, rho, sd):
    return stats.norm.logpdf(data, rho * np.append(0, data[:-1]), sd).sum(axis=1)


def _reversion(k, sd):
    """What is left of an Ornstein-Uhlenbeck process after a time of 0.25, and the noise added."""
    return np.exp(-0.25 * k), sd * np.sqrt(-np.expm1(-0.5 * k) / (2 * k))


def ornstein_uhlenbeck(theta, rng):
    left, sd = _reversion(**theta)
    return signal.lfilter([1], [1, -left], sd * rng.normal(size=50), zi=[left])[0]


def _ornstein_uhlenbeck_likelihood(data, k, sd):
    left, sd = _reversion(k, sd)
    return stats.norm.logpdf(data, left * np.append(1, data[:-1]), sd).sum(axis=1)


def decay(theta, rng):
    return rng.normal(10 * np.exp(-theta["k"] * TIMES), theta["sigma"])


def _decay_likelihood(data, k, sigma):
    return stats.norm.logpdf(data, 10 * np.exp(-k * TIMES), sigma).sum(axis=1)


def pair(theta, rng):
    return rng.normal([theta["b0"], theta["b1"]], 0.1)


def _pair_likelihood(data, b0, b1):
    return stats.norm.logpdf(data, np.hstack([b0, b1]), 0.1).sum(axis=1)


_MEAN, _PLACE_AND_SCALE = {"mean": (0.1, 10)}, {"mu": (-10, 10), "sd": (0.1, 10)}
CASES = {
    "counts": Case(
        {
            "geometric": _draws(lambda mean: (stats.geom, 1 / (1 + mean), -1), 30, _MEAN),
            "poisson": _draws(lambda mean: (stats.poisson, mean), 30, _MEAN),
        },
        {"mean": 1.0},
        30_000,
    ),
    "spread": Case(
        {"normal": _draws(lambda mu, sd: (stats.norm, mu, sd), 20, _PLACE_AND_SCALE)},
        {"mu": 1, "sd": 2},
        30_000,
    ),
    "moving_average": Case(
        {"series": Known(moving_average, {"a": (-1, 1), "b": (0, 1)}, _moving_average_likelihood)},
        {"a": 0.6, "b": 0.2},
        30_000,
    ),
    "decay": Case(
        {"curve": Known(decay, {"k": (0, 2), "sigma": (0.01, 1)}, _decay_likelihood)},
        {"k": 0.3, "sigma": 0.2},
        10_000,
    ),
    "small_budget": Case(
        {"pair": Known(pair, {"b0": (-10, 10), "b1": (-10, 10)}, _pair_likelihood)},
        {"b0": 1, "b1": 1},
        1000,
    ),
    "cauchy": Case(
        {"cauchy": _draws(lambda mu, sd: (stats.cauchy, mu, sd), 40, _PLACE_AND_SCALE)},
        {"mu": -2, "sd": 0.7},
        10_000,
    ),
    "autoregression": Case(
        {
            "series": Known(
                autoregression, {"rho": (-1, 1), "sd": (0.1, 5)}, _autoregression_likelihood
            )
        },
        {"rho": 0.7, "sd": 1},
        5000,
    ),
    "ornstein_uhlenbeck": Case(
        {
            "path": Known(
                ornstein_uhlenbeck, {"k": (0.1, 4), "sd": (0.1, 2)}, _ornstein_uhlenbeck_likelihood
            )
        },
        {"k": 1, "sd": 0.7},
        10_000,
    ),
    "tails": Case(
        {
            "laplace": _draws(lambda mu, sd: (stats.laplace, mu, sd), 30, _PLACE_AND_SCALE),
            "normal": _draws(lambda mu, sd: (stats.norm, mu, sd), 30, _PLACE_AND_SCALE),
        },
        {"mu": 3, "sd": 1},
        10_000,
    ),
}


def measure(names: tuple[str, ...] = tuple(CASES), seeds: range = range(1, 4)) -> Iterator[Figure]:
    """Each seed has its own data."""
    for name in names:
        case, rows, warned, started = CASES[name], [], [], time.process_time()
        for seed in seeds:
            data, settings = case.data(seed), {"max_simulations": case.budget, "seed": seed}
            result = abcdist.run(
                case.problem(data), distance="auto", workers=0, progress=False, **settings
            )
            rows.append(case.errors(data, result))
            warned += [f"{seed}: {one['kind']}" for one in result.summary().to_dict()["warnings"]]
        means, sds, probabilities = np.max(rows, axis=0)
        seconds = (time.process_time() - started) / len(seeds)
        detail = f"{case.budget:,} simulations, {seconds:.0f} s; warnings: {warned or 'none'}"
        yield Figure(f"{name}: worst error of a mean, in sds", means, None, MEAN_TARGET, detail)
        yield Figure(f"{name}: worst relative error of an sd", sds, at_most=SD_TARGET)
        if len(case.models) > 1:
            yield Figure(
                f"{name}: worst error of a probability", probabilities, None, PROBABILITY_TARGET
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.raw_data", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", nargs=2, type=int, default=(1, 3), metavar=("FIRST", "LAST"))
    options = parser.parse_args()
    show(measure(tuple(options.names), range(options.seeds[0], options.seeds[1] + 1)))
