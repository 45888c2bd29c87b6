"""Automatic schedules and kernels on posteriors that are awkward in known ways."""

import math

import numpy as np
import pytest
from scipy import stats

import abcdist
from tests.problems import (
    assert_evidence,
    assert_lotka_volterra,
    assert_moments,
    assert_share,
    assert_unbiased,
    example,
    fit,
    log_evidence,
    noisy_exact,
    noisy_problem,
)

KERNELS = ["auto", "local", "gaussian", "uniform"]


def vectorized(simulate, priors, observed):
    return abcdist.Problem(abcdist.Model(simulate, priors, vectorized=True), observed)


def test_a_target_is_met_exactly_by_a_population_of_the_full_size():
    result = fit(example("lotka_volterra"), target=4.3, particles=1500)
    assert_lotka_volterra(result)
    sizes = [len(population) for population in result.populations]
    assert sizes[-1] == 1500 and max(sizes[:-1]) < 1500
    assert np.all(np.diff([population.tolerance for population in result.populations]) < 0)


def two_modes():
    """Two small discs, far apart, the first with four times the area of the second."""

    def simulate(theta, rng):
        first = np.hypot(theta["x"] + 3, theta["y"] - 1) / 2
        return np.minimum(first, np.hypot(theta["x"] - 3, theta["y"] + 2))

    return vectorized(simulate, {"x": "uniform(-10, 10)", "y": "uniform(-10, 10)"}, 0.0)


@pytest.mark.parametrize("kernel", ["auto", "local"])
@pytest.mark.parametrize("seed", range(3))
def test_two_separate_modes_keep_their_ratio_of_80_to_20(kernel, seed):
    result = fit(two_modes(), target=0.005, kernel=kernel, seed=seed)
    assert_share(result.parameters()["x"] < 0, result.weights(), 0.8)
    assert_evidence(result, 5 * math.pi * 0.005**2 / 400)


@pytest.mark.parametrize("kernel", ["auto", "local"])
def test_a_thin_ring_is_covered_evenly(kernel):
    priors = {"x": "uniform(-2, 2)", "y": "uniform(-2, 2)"}
    ring = vectorized(lambda theta, rng: np.hypot(theta["x"], theta["y"]), priors, 1.0)
    result = fit(ring, target=0.01, kernel=kernel)
    angles = np.arctan2(*result.parameters().values())
    for low in np.arange(-3, 3) * math.pi / 3:
        assert_share((angles > low) & (angles < low + math.pi / 3), result.weights(), 1 / 6)
    assert_evidence(result, 2 * math.pi * 0.02 / 16)


@pytest.mark.parametrize("floor", [pytest.param("flat", marks=pytest.mark.slow), "bowl"])
def test_a_narrow_well_is_found_beyond_a_plateau(floor):
    def simulate(theta, rng):
        x = theta["x"]
        elsewhere = 1 + ((x - 5) ** 2 if floor == "bowl" else 0 * x)
        return np.where(abs(x + 7) < 0.002, abs(x + 7) * 500, elsewhere)

    result = fit(vectorized(simulate, {"x": "uniform(-10, 10)"}, 0.0), target=0.1)
    assert result.state == "finished"
    assert_moments(result, "x", -7, 0.0002 / math.sqrt(3))
    assert_evidence(result, 0.0004 / 20)


def test_tied_distances_still_lead_down_to_tolerance_zero():
    coin = vectorized(lambda theta, rng: rng.binomial(20, theta["p"]), {"p": "beta(2, 2)"}, 3)
    result = fit(coin, target=0)
    posterior = stats.beta(5, 19)
    assert result.populations[-1].tolerance == 0 and len(result.populations) < 10
    assert_moments(result, "p", posterior.mean(), posterior.std())
    assert_evidence(result, stats.betabinom(20, 2, 2).pmf(3))


def test_with_no_target_the_run_goes_on_until_a_limit_and_counts_as_finished():
    result = fit(noisy_problem(), particles=300)
    assert result.state == "finished" and "min_acceptance" in result.reason
    last = result.populations[-1]
    assert len(last) == 300 and last.tolerance < 0.05
    assert_evidence(result, noisy_exact(last.tolerance).evidence)


def test_with_no_target_a_deterministic_model_ends_at_its_floor():
    result = fit(example("lotka_volterra"), tolerances=None, particles=300)
    assert result.state == "finished" and "stopped falling" in result.reason
    assert result.populations[-1].distances.min() == pytest.approx(3.747, abs=2e-3)


def decay(observe="normal(x, 0.1)", **priors):
    times, data = np.array([0.5, 1, 2, 3]), np.array([1.62, 1.15, 0.81, 0.38])
    equations = abcdist.ODE({"x": "-k*x"}, initial={"x": 2}, observe={"x": observe})
    model = abcdist.Model(equations, {"k": "uniform(0, 20)", **priors})
    return abcdist.Problem(model, {"t": times, "x": data}), times, data


def decay_exact(sigmas):
    """The evidence, and the posterior's means and sds, with ``sigmas`` equally likely."""
    _, times, data = decay()
    k = (np.arange(20_000) + 0.5) / 1000
    squares = ((2 * np.exp(-k[:, None] * times) - data) ** 2).sum(axis=1)
    likelihood = np.exp(-squares[:, None] / (2 * sigmas**2)) / (2 * math.pi * sigmas**2) ** 2
    moments = {}
    for name, values, weights in [
        ("k", k, likelihood.sum(1)),
        ("sigma", sigmas, likelihood.sum(0)),
    ]:
        mean = np.average(values, weights=weights)
        moments[name] = mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))
    return likelihood.mean(), moments


@pytest.mark.parametrize("kernel", KERNELS)
def test_tempering_the_likelihood_gives_the_exact_posterior_and_evidence(kernel):
    result = fit(decay()[0], distance="likelihood", kernel=kernel)
    evidence, moments = decay_exact(np.array([0.1]))
    assert result.state == "finished" and result.populations[-1].tolerance == 1
    assert_moments(result, "k", *moments["k"])
    assert_evidence(result, evidence)


def test_the_likelihood_infers_the_noise_too():
    problem = decay("normal(x, sigma)", sigma="uniform(0.02, 0.2)")[0]
    result = fit(problem, distance="likelihood", particles=3000)
    evidence, moments = decay_exact(0.02 + 0.18 * (np.arange(200) + 0.5) / 200)
    assert_moments(result, "sigma", *moments["sigma"])
    assert_evidence(result, evidence)
    assert result.populations[-1].ess > 2400


def test_the_likelihood_is_refused_for_a_model_that_has_none():
    with pytest.raises(abcdist.InputError, match=r"inference\.distance is 'likelihood', but model"):
        fit(noisy_problem(), distance="likelihood")


def estimates(result, name, centre):
    """Integrals of the unnormalised posterior, which unlike their ratios are exactly unbiased."""
    evidence, gaps = math.exp(log_evidence(result)), result.parameters()[name] - centre
    return evidence * np.array([1, result.weights() @ gaps, result.weights() @ gaps**2])


SCHEDULES = {
    "fixed": {"tolerances": [2, 0.7, 0.2]},
    "target": {"target": 0.2},
    "budget": {"max_simulations": 4000},
    "open": {"max_populations": 4},
}


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_and_schedule_is_unbiased_over_many_seeds(kernel, schedule):
    problem, relative = noisy_problem(), []
    for seed in range(300):
        result = fit(problem, kernel=kernel, particles=100, seed=seed, **SCHEDULES[schedule])
        exact = noisy_exact(result.populations[-1].tolerance, points=4000)
        relative.append(estimates(result, "mu", exact.mean) / exact.evidence - [1, 0, exact.sd**2])
    assert_unbiased(relative, 0)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_tempering_is_unbiased_over_many_seeds(kernel):
    (evidence, moments), problem = decay_exact(np.array([0.1])), decay()[0]
    mean, sd = moments["k"]
    runs = [
        fit(problem, distance="likelihood", kernel=kernel, particles=100, seed=s)
        for s in range(200)
    ]
    assert_unbiased([estimates(run, "k", mean) / evidence for run in runs], [1, 0, sd**2])
