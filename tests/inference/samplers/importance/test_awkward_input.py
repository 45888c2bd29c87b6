"""Simulators, scales and tolerances that go wrong. None may hang, or lose a population."""

import math
import re

import numpy as np
import pytest

import abcdist
from tests.problems import assert_evidence, assert_moments, example, fit, noisy_problem

UNIT = {"x": "uniform(0, 1)"}


def problem_of(simulate, priors=UNIT, observed=0.5, **options):
    return abcdist.Problem(abcdist.Model(simulate, priors, **options), observed)


def least_seen(result):
    return float(re.search(r"least distance seen was (\S+)", result.reason)[1])


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("where", ["output", "distance"])
def test_values_that_are_sometimes_not_finite_are_counted_and_rejected(bad, where):
    if where == "output":
        problem = problem_of(lambda theta, rng: bad if theta["x"] > 0.5 else theta["x"])
        settings = {}
    else:
        problem = problem_of(lambda theta, rng: theta["x"])
        settings = {"distance": lambda x, observed: abs(bad) if x > 0.5 else abs(x - observed)}
    result = fit(problem, target=0.1, particles=500, **settings)
    assert_moments(result, "x", 0.45, 0.1 / math.sqrt(12))
    assert_evidence(result, 0.1)
    first = result.populations[0]
    assert first.failed.sum() == first.simulations.sum() - len(first) > 0
    assert first.failures and all(failure.parameters[0] > 0.5 for failure in first.failures)


@pytest.mark.parametrize("settings", [{"target": 0.1}, {"tolerances": [1]}, {}])
def test_output_that_is_never_finite_ends_the_run_with_an_example(settings):
    with pytest.raises(
        abcdist.SimulatorError, match=r"(?s)All of the first .*NaN or infinite at x = 0"
    ):
        fit(problem_of(lambda theta, rng: math.nan), **settings)


def test_a_missing_value_does_not_make_its_output_matter():
    problem = problem_of(lambda theta, rng: [theta["x"], math.nan], observed=[0.5, math.nan])
    assert_evidence(fit(problem, target=0.1), 0.2)


@pytest.mark.parametrize("on_error", ["stop", "reject"])
@pytest.mark.parametrize(
    ("distance", "complaint"),
    [
        (lambda simulated, observed: simulated - observed, "cannot be negative"),
        (lambda simulated, observed: [1.0, 2.0], r"shape \(2,\), but must return one number"),
        (lambda simulated, observed: None, "None, but must return one number"),
    ],
)
def test_an_unusable_distance_stops_the_run_with_the_parameters(distance, complaint, on_error):
    with pytest.raises(abcdist.SimulatorError, match=rf"At x = 0\.\d+, the distance .*{complaint}"):
        fit(problem_of(lambda theta, rng: theta["x"]), distance=distance, on_error=on_error)


def test_output_of_the_wrong_shape_stops_the_run():
    with pytest.raises(abcdist.SimulatorError, match=r"(?s)\(3,\).*\(2,\)"):
        fit(problem_of(lambda theta, rng: np.zeros(3), observed=[1, 2]), on_error="reject")


def fragile(theta, rng):
    if theta["x"] > 0.9:
        raise ZeroDivisionError("too large")
    return theta["x"]


def test_a_simulator_that_raises_stops_the_run_with_its_traceback_and_parameters():
    with pytest.raises(abcdist.SimulatorError) as caught:
        fit(problem_of(fragile), target=0.1)
    message = str(caught.value)
    assert "in fragile" in message and "ZeroDivisionError: too large" in message
    assert float(re.search(r"at x = ([\d.]+)", message)[1]) > 0.9 and "on_error" in message


def test_a_distance_that_raises_is_treated_like_a_simulator_that_does():
    def distance(x, observed):
        return fragile({"x": x}, None)

    problem = problem_of(lambda theta, rng: theta["x"])
    with pytest.raises(abcdist.SimulatorError, match=r"(?s)In the distance function.*too large"):
        fit(problem, target=0.1, distance=distance)
    assert_evidence(fit(problem, target=0.1, distance=distance, on_error="reject"), 0.1)


def test_a_simulator_that_raises_is_rejected_and_counted_on_request():
    result = fit(problem_of(fragile, observed=0.85), tolerances=[1, 0.1], on_error="reject")
    assert_evidence(result, 0.15)
    assert "too large" in result.populations[0].failures[0].message
    assert (
        result.summary().to_dict()["failed"] == sum(p.failed.sum() for p in result.populations) > 0
    )


def test_an_error_after_the_last_acceptance_changes_nothing(monkeypatch):
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", "120")
    calls = []

    def simulate(theta, rng):
        calls.append(1)
        return 1 / (len(calls) <= 100)

    assert fit(problem_of(simulate), tolerances=[1], particles=100).state == "finished"
    assert len(calls) > 100


@pytest.mark.parametrize("schedule", [{"tolerances": [30, 6, 3]}, {"target": 3}])
def test_a_tolerance_below_the_floor_stops_inside_the_generation(schedule):
    result = fit(example("lotka_volterra"), particles=200, min_acceptance=1e-4, **schedule)
    assert result.state == "stopped" and "min_acceptance" in result.reason
    assert least_seen(result) == pytest.approx(3.747, abs=0.01)
    assert len(result.populations) >= 2


def test_the_least_distance_is_known_even_if_every_simulation_was_dropped_early():
    result = fit(example("lotka_volterra"), tolerances=[1], max_simulations=100_000)
    assert result.state == "stopped" and not result.populations
    assert 3.747 <= least_seen(result) < 6


def test_default_limits_end_a_run_that_cannot_reach_its_target():
    result = fit(problem_of(lambda theta, rng: theta["x"] + 2, vectorized=True), target=1)
    assert result.state == "stopped" and least_seen(result) == pytest.approx(1.5, abs=0.01)


def test_a_constant_distance_ends_the_run():
    problem = problem_of(lambda theta, rng: 0 * theta["x"] + 2, vectorized=True)
    assert fit(problem, target=1).state == "stopped"
    assert fit(problem).state == "finished"


@pytest.mark.parametrize("budget", [500, 2_345, 5_000])
def test_max_simulations_is_met_to_the_simulation(budget):
    result = fit(noisy_problem(vectorized=False), tolerances=[2, 1, 0.01], max_simulations=budget)
    summary = result.summary().to_dict()
    assert result.state == "stopped" and summary["simulations"] == budget
    assert summary["simulations_run"] < 1.1 * budget


def test_max_populations_and_max_seconds_stop_a_run():
    result = fit(noisy_problem(), tolerances=[3, 2, 1], max_populations=2)
    assert (result.state, len(result.populations)) == ("stopped", 2)
    result = fit(noisy_problem(), tolerances=[3, 0], max_seconds=0.3, min_acceptance=0)
    assert result.state == "stopped" and "max_seconds" in result.reason


def test_a_kernel_far_wider_than_the_prior_ends_the_run():
    result = fit(
        problem_of(fragile, {"x": "uniform(0, 0.9)"}),
        tolerances=[1, 0.5],
        kernel="uniform",
        kernel_width=1e15,
    )
    assert result.state == "stopped" and "kernel_width" in result.reason


@pytest.mark.parametrize("kernel", ["auto", "local", "gaussian", "uniform"])
def test_parameters_twenty_orders_of_magnitude_apart(kernel):
    def simulate(theta, rng):
        return np.column_stack([theta["tiny"] * 1e12, theta["huge"] * 1e-12])

    priors = {"tiny": "uniform(0, 1e-12)", "huge": "uniform(0, 1e12)"}
    result = fit(
        problem_of(simulate, priors, [0.3, 0.6], vectorized=True), target=0.01, kernel=kernel
    )
    assert_moments(result, "tiny", 0.3e-12, 0.005e-12)
    assert_moments(result, "huge", 0.6e12, 0.005e12)
    assert_evidence(result, math.pi * 1e-4)


@pytest.mark.parametrize("kernel", ["auto", "local", "gaussian", "uniform"])
@pytest.mark.parametrize("particles", [1, 2, 5])
def test_fewer_particles_than_dimensions(kernel, particles):
    priors = {f"p{k}": "normal(0, 1)" for k in range(8)}
    problem = problem_of(lambda theta, rng: sum(theta.values()), priors, vectorized=True)
    result = fit(problem, target=0.2, particles=particles, kernel=kernel)
    assert result.state == "finished" and len(result.weights()) == particles
    assert result.weights().sum() == pytest.approx(1)
    assert any("ESS" in warning["message"] for warning in result.summary().to_dict()["warnings"])


@pytest.mark.parametrize("kernel", ["auto", "local", "gaussian", "uniform"])
def test_a_population_that_collapses_onto_one_value(kernel):
    problem = problem_of(
        lambda theta, rng: theta["n"], {"n": "integer(0, 99)"}, 42, vectorized=True
    )
    result = fit(problem, tolerances=[10, 0, 0], kernel=kernel)
    assert len(result.populations) == 3 and set(result.parameters()["n"]) == {42}
    assert_evidence(result, 0.01)


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "uniform"])
@pytest.mark.parametrize("target", [1e-15, 0])
def test_tolerances_near_rounding_error(kernel, target):
    problem = problem_of(lambda theta, rng: theta["x"], observed=0.7, vectorized=True)
    result = fit(problem, target=target, particles=100, kernel=kernel)
    assert result.state == "finished" and np.isfinite(result.weights()).all()
    assert np.all(abs(result.parameters()["x"] - 0.7) <= target)
