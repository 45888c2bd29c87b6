"""Problems whose answers are known exactly, and the means to compare a run with them."""

import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special, stats

import abcdist

EXAMPLES = Path(__file__).parent.parent / "examples"
SIGMAS = 4  # standard errors that a seeded estimate may be off by


def fit(problem, **settings):
    return abcdist.run(problem, **{"workers": 0, "progress": False, "seed": 1, **settings})


def example(name):
    return abcdist.Problem.from_file(EXAMPLES / name / "problem.toml")


def exported(result):
    """Every population, as the bytes that a user would get."""
    text = io.StringIO()
    for population in result.populations:
        result.export(text, population=population.number)
    return text.getvalue()


def log_evidence(result, model=None):
    models = result.summary().to_dict()["models"]
    return models[model or next(iter(models))]["log_evidence"]


def assert_mean(values, weights, exact, sd, slack=0.0):
    """``slack`` is for an exact figure that is rounded.

    The standard error is that of equal weights, or more where the weights go with the values.
    """
    estimate = weights @ values
    error = max(sd * np.linalg.norm(weights), np.linalg.norm(weights * (values - estimate)))
    assert abs(estimate - exact) < SIGMAS * error + slack, (estimate, exact, error)


def assert_moments(result, name, mean, sd, model=None, slack=0.0):
    values, weights = result.parameters(model)[name], result.weights(model)
    assert_mean(values, weights, mean, sd, slack)
    # The squared deviation of a normal variable has sd √2 times its mean.
    assert_mean((values - mean) ** 2, weights, sd**2, math.sqrt(2) * sd**2, 2 * sd * slack)


def assert_share(flags, weights, exact):
    assert_mean(flags, weights, exact, math.sqrt(exact * (1 - exact)))


def assert_evidence(result, exact, model=None, slack=0.0):
    error = math.sqrt((result.weights(model) ** 2).sum())
    assert abs(log_evidence(result, model) - math.log(exact)) < SIGMAS * error + slack


def assert_unbiased(estimates, exact):
    """Over independent runs."""
    estimates = np.asarray(estimates, dtype=float)
    error = estimates.std(axis=0, ddof=1) / math.sqrt(len(estimates))
    scores = (estimates.mean(axis=0) - exact) / error
    assert np.all(abs(scores) < stats.t.ppf(stats.norm.cdf(SIGMAS), len(estimates) - 1)), scores


def noisy(theta, rng):
    return theta["mu"] + 0.5 * rng.standard_normal(np.shape(theta["mu"]))


@dataclass
class Exact:
    evidence: float
    mean: float
    sd: float


def noisy_problem(prior="normal(0, 1)", observed=1.5, **options):
    """One observation with noise of sd 0.5, which the default prior pulls well towards 0."""
    return abcdist.Problem(
        abcdist.Model(noisy, {"mu": prior}, **{"vectorized": True, **options}), observed
    )


def noisy_exact(tolerance, law=None, *, noise=0.5, points=200_000):
    """The ABC posterior of `noisy_problem`, summed over a fine grid of the prior's quantiles."""
    mu = (law or stats.norm).ppf((np.arange(points) + 0.5) / points)
    chance = special.ndtr((1.5 + tolerance - mu) / noise) - special.ndtr(
        (1.5 - tolerance - mu) / noise
    )
    mean = np.average(mu, weights=chance)
    return Exact(chance.mean(), mean, math.sqrt(np.average((mu - mean) ** 2, weights=chance)))


def assert_exact(result, exact):
    assert_moments(result, "mu", exact.mean, exact.sd)
    assert_evidence(result, exact.evidence)


def assert_lotka_volterra(result):
    assert result.state == "finished" and result.populations[-1].tolerance == 4.3
    assert_moments(result, "a", 1.0606, 0.0363, slack=1e-4)
    assert_moments(result, "b", 0.9833, 0.0751, slack=1e-4)
    assert_evidence(result, 7.068e-5)


TRISTAN_PROBABILITIES = {"basic": 0.145, "delay": 0.530, "latent": 0.324, "reinfection": 0.001}
TRISTAN_MOMENTS = {
    "basic": {"gamma": (0.0205, 0.0013), "v": (0.270, 0.020), "S0": (40.4, 1.6)},
    "delay": {"gamma": (0.054, 0.017), "v": (0.269, 0.025), "S0": (37.8, 0.9), "tau": (2.86, 1.27)},
    "latent": {
        "gamma": (0.038, 0.021),
        "v": (0.278, 0.024),
        "S0": (38.5, 1.3),
        "delta": (2.14, 1.44),
    },
}
