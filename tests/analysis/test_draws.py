"""Resampled, smoothed and adjusted draws, against exact posteriors."""

import math

import numpy as np
import pytest
from scipy import stats

import abcdist
from abcdist.stats.bounds import Bounds
from tests.problems import SIGMAS, example, fit, noisy_problem

DRAWS = 5000
REFINED = [{"smooth": True}, {"adjust": True}, {"smooth": True, "adjust": True}]
EXACT = stats.norm(1.2, math.sqrt(0.2))  # of `noisy_problem`


def problem_of(simulate, priors, observed):
    return abcdist.Problem(abcdist.Model(simulate, priors, vectorized=True), observed)


def gap(values, law):
    return stats.kstest(values, law.cdf).statistic


def allowed(result):
    """Kolmogorov's statistic exceeds this once in 1,000 samples of the population's worth."""
    return 1.95 * math.sqrt(1 / result.populations[-1].ess + 1 / DRAWS)


def test_plain_draws_are_particles_in_proportion_to_their_weights():
    result = fit(noisy_problem(), particles=200, target=0.5, kernel="gaussian")
    rows = result.to_pandas(draws=DRAWS)
    counts = rows["mu"].value_counts().reindex(result.parameters()["mu"], fill_value=0)
    assert np.abs(counts.to_numpy() - DRAWS * result.weights()).max() <= 1
    assert (rows["weight"] == 1 / DRAWS).all() and rows.equals(result.to_pandas(draws=DRAWS))


@pytest.mark.parametrize("smooth", [False, True])
def test_adjustment_takes_a_wide_tolerance_to_the_exact_posterior(smooth):
    result = fit(noisy_problem(), target=1.5)
    assert gap(result.to_pandas(draws=DRAWS)["mu"], EXACT) > 3 * allowed(result)
    adjusted = result.to_pandas(draws=DRAWS, adjust=True, smooth=smooth)
    assert gap(adjusted["mu"], EXACT) < 1.5 * allowed(result)  # the slope has its own error
    assert adjusted["distance"].isna().all()


@pytest.mark.parametrize("options", REFINED, ids=str)
def test_a_good_posterior_is_not_made_worse(options):
    result = fit(noisy_problem(), target=0.03)
    assert gap(result.to_pandas(draws=DRAWS, **options)["mu"], EXACT) < allowed(result)


@pytest.mark.parametrize("distance", ["adaptive", pytest.param("learned", marks=pytest.mark.slow)])
def test_rejected_simulations_make_adjustment_better_than_the_particles_alone_could(distance):
    def simulate(theta, rng):
        return rng.normal(np.column_stack(list(theta.values())))

    priors, observed = {f"m{k}": "normal(0, 1)" for k in range(8)}, np.linspace(-2, 2, 8)
    result = fit(
        problem_of(simulate, priors, observed),
        distance=distance,
        particles=200,
        max_simulations=20_000,
    )
    draws = result.to_pandas(draws=DRAWS, smooth=True, adjust=True)[list(priors)].to_numpy()
    errors = np.linalg.eigvalsh(np.cov(draws.T) / 0.5) - 1
    assert np.abs(errors).max() < 0.25  # 200 exact draws would give about 2 √(8 / 200) = 0.4
    assert np.abs(draws.mean(axis=0) - observed / 2).max() < SIGMAS * math.sqrt(0.5 / 200)


@pytest.mark.parametrize("options", REFINED, ids=str)
def test_a_posterior_that_leans_on_a_bound_keeps_its_shape_inside_it(options):
    result = fit(noisy_problem("uniform(1.4, 6)"), target=0.1)
    values = result.to_pandas(draws=DRAWS, **options)["mu"]
    assert values.min() > 1.4 and values.max() < 6
    assert gap(values, stats.truncnorm(-0.2, 9, 1.5, 0.5)) < allowed(result)


@pytest.mark.parametrize("options", REFINED, ids=str)
def test_separate_modes_keep_their_shares_and_the_space_between_stays_empty(options):
    def simulate(theta, rng):
        x = theta["x"]
        return rng.normal(np.where(x > 0, x, -4 * x), 0.2)  # slopes of opposite signs

    result = fit(problem_of(simulate, {"x": "uniform(-6, 6)"}, 4.0), target=0.6)
    x = result.to_pandas(draws=DRAWS, **options)["x"]
    assert abs((x > 0).mean() - 0.8) < SIGMAS * 0.4 / math.sqrt(result.populations[-1].ess)
    assert ((x > -0.5) & (x < 2)).mean() < 0.002
    if "adjust" in options:
        assert x[x > 0].std() == pytest.approx(0.2, rel=0.15)
        assert x[x < 0].std() == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("distance", ["euclidean", "adaptive"])
def test_whole_numbers_stay_whole_and_keep_their_link_with_the_rest(distance):
    def simulate(theta, rng):
        return rng.normal(theta["n"] + theta["x"], 0.1)

    problem = problem_of(simulate, {"n": "integer(0, 3)", "x": "normal(0, 1)"}, 1.0)
    result = fit(problem, distance=distance, max_simulations=5000)
    rows = result.to_pandas(draws=DRAWS, smooth=True, adjust=True)
    assert set(rows["n"]) == {0, 1, 2, 3}
    assert (rows["n"] + rows["x"]).std() == pytest.approx(0.1, rel=0.15)
    exact = stats.norm.pdf(1 - np.arange(4), scale=math.sqrt(1.01))
    shares = rows["n"].value_counts(normalize=True).sort_index()
    error = 0.5 / math.sqrt(result.populations[-1].ess)
    np.testing.assert_allclose(shares, exact / exact.sum(), atol=SIGMAS * error)


@pytest.mark.parametrize("distance", ["euclidean", "adaptive"])
def test_each_model_keeps_its_probability_and_its_own_parameters(distance):
    def model(name, prior):
        return abcdist.Model(lambda theta, rng: rng.normal(theta[name], 0.5), {name: prior})

    problem = abcdist.Problem(
        {"a": model("mu", "normal(0, 1)"), "b": model("nu", "beta(2, 2)")}, 1.5
    )
    result = fit(problem, distance=distance, max_simulations=4000)
    rows, last = result.to_pandas(draws=DRAWS, smooth=True, adjust=True), result.populations[-1]
    first = rows["model"] == "a"
    assert abs(first.sum() - DRAWS * last.weights[last.models == 0].sum()) <= 1
    assert rows["nu"][first].isna().all() and rows["nu"][~first].between(0, 1).all()
    assert gap(rows["mu"][first], EXACT) < 2 * allowed(result)


def test_a_model_without_noise_is_not_adjusted_and_that_is_said(caplog):
    result = fit(example("lotka_volterra"), particles=200, target=4.3)
    np.testing.assert_array_equal(result.to_pandas(adjust=True)["a"], result.parameters()["a"])
    assert "not adjusted" in caplog.text


def test_too_few_particles_are_left_as_they_are_and_that_is_said(caplog):
    result = fit(noisy_problem(), particles=10, target=1)
    rows = result.to_pandas(draws=100, smooth=True, adjust=True)
    assert set(rows["mu"]) <= set(result.parameters()["mu"]) and "too few, 10," in caplog.text


def test_whole_numbers_alone_are_left_as_they_are_and_that_is_said(caplog):
    rows = fit(noisy_problem("integer(0, 3)"), target=1).to_pandas(draws=100, smooth=True)
    assert set(rows["mu"]) <= {0, 1, 2, 3} and "all whole numbers" in caplog.text


@pytest.mark.parametrize(
    "bounds", [Bounds(1, 3), Bounds(1, np.inf), Bounds(-np.inf, 3), Bounds(1, 3, logarithmic=True)]
)
def test_bounds_map_to_the_real_line_and_back_and_nothing_leaves_them(bounds):
    values = np.array([1, 1 + 1e-9, 2, 3 - 1e-9, 3])
    np.testing.assert_allclose(
        bounds.from_unbounded(bounds.to_unbounded(values)), values, rtol=1e-10
    )
    far = bounds.from_unbounded(np.array([-500.0, 500.0]))
    assert ((far >= bounds.low) & (far <= bounds.high)).all()
