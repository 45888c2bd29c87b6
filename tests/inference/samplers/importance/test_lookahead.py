"""Generations that start early give what they would have given in turn, and give it sooner."""

import numpy as np
import pytest

import abcdist
from tests.problems import (
    assert_exact,
    assert_unbiased,
    exported,
    fit,
    noisy_exact,
    noisy_problem,
)
from tests.runtime.clockwork import on_clockwork, takes


def uneven(theta, rng):
    takes(rng.lognormal(0, 1))
    return rng.normal(theta["mu"], 0.5)


def problem_of(simulate=uneven, prior="normal(0, 1)", observed=1.5):
    return abcdist.Problem(abcdist.Model(simulate, {"mu": prior}), observed)


def facts(result):
    told = result.summary().to_dict()
    return exported(result), [told[key] for key in ("state", "reason", "simulations", "progress")]


@pytest.mark.parametrize(
    "settings",
    [
        {"target": 0.3},
        {"tolerances": [2, 1, 1, 0.5], "lookahead": 0.5, "replicates": 2, "kernel": "uniform"},
        {"max_populations": 3, "lookahead": 7},
        {"max_simulations": 1600, "particles": 150, "_longer_steps": True},
        {"target": 0.4, "distance": "adaptive"},
        {"target": 0.01, "max_simulations": 330},
    ],
    ids=["target", "listed", "open-ended", "budget", "adaptive", "limit"],
)
def test_the_bits_are_those_of_one_generation_after_another(settings, monkeypatch):
    settings = {"particles": 60, **settings}
    if settings.pop("_longer_steps", False):  # as a budget of 10,000 would have
        monkeypatch.setattr("abcdist.inference.samplers.importance.budget._MOST_STEPS", 2)
    result, cluster = on_clockwork(problem_of(), 200, **settings)
    assert cluster.most_contexts > 1
    assert facts(result) == facts(fit(problem_of(), **settings))


def test_a_generation_that_ran_past_the_budget_is_cut_where_it_would_have_stopped(monkeypatch):
    monkeypatch.setattr("abcdist.inference.samplers.importance.sampler._likely_cost", lambda _: 0)
    settings = {"particles": 60, "target": 0.01, "max_simulations": 200}
    result, _ = on_clockwork(problem_of(), 200, **settings)
    assert result.summary().to_dict()["simulations_run"] > 250
    assert facts(result) == facts(fit(problem_of(), **settings))


def test_an_error_in_a_later_generation_lets_the_earlier_ones_end(tmp_path):
    first = set(fit(problem_of(), particles=60, max_populations=1).parameters()["mu"])

    def simulate(theta, rng):
        takes(1000 if theta["mu"] == slow else 1)
        return rng.normal(theta["mu"], 0.5) / (theta["mu"] in first)

    slow = fit(problem_of(), particles=60, max_populations=1).parameters()["mu"][-1]
    with pytest.raises(abcdist.SimulatorError, match="ZeroDivisionError"):
        on_clockwork(problem_of(simulate), 100, tmp_path / "run.zarr", particles=60, target=0.3)
    assert len(abcdist.load(tmp_path / "run.zarr").populations) == 1


@pytest.mark.parametrize("distance", ["euclidean", "adaptive"])
def test_a_run_resumes_to_the_same_bits_wherever_it_stopped(tmp_path, distance):
    settings, archive = {"particles": 60, "target": 0.25, "distance": distance}, tmp_path / "a.zarr"
    whole = fit(problem_of(), **settings)
    total = whole.summary().to_dict()["simulations"]
    on_clockwork(problem_of(), 100, archive, max_simulations=30, **settings)
    for budget in (total // 2, 3 * total // 4, total - 20, 10 * total):
        resumed = abcdist.resume(archive, workers=0, progress=False, max_simulations=budget)
    assert exported(resumed) == exported(whole)


def test_the_posterior_and_the_evidence_are_exact():
    assert_exact(fit(problem_of(), target=0.1, particles=1500, lookahead=3), noisy_exact(0.1))


@pytest.mark.slow
def test_a_mode_gains_no_weight_from_being_fast():
    def simulate(theta, rng):
        takes(rng.lognormal(0, 0.5) * (10 if theta["mu"] > 0 else 1))
        return rng.normal(theta["mu"] ** 2, 0.3)

    problem, settings = problem_of(simulate, "uniform(-2, 2)", 1.0), {"particles": 100}
    settings["target"] = 0.2
    results = [fit(problem, seed=seed, **settings) for seed in range(1, 13)]
    assert exported(on_clockwork(problem, 128, **settings)[0]) == exported(results[0])
    assert_unbiased([each.weights() @ (each.parameters()["mu"] > 0) for each in results], 0.5)


@pytest.mark.slow
def test_threads_do_not_idle_behind_the_slowest_call():
    def simulate(theta, rng):
        takes(rng.uniform(1, 4))
        return rng.normal(theta["mu"], 0.5)

    def share_used(lookahead):
        settings = {"particles": 150, "tolerances": [3, 2, 1.5, 1.2, 1], "lookahead": lookahead}
        result, cluster = on_clockwork(problem_of(simulate), 32, **settings)
        return result.summary().to_dict()["simulations"] * 2.5 / 32 / cluster.now

    assert share_used(None) > 0.92 > share_used(0)


def test_it_is_on_by_default_for_calls_of_a_users_code_alone():
    def default(problem, **settings):
        result = fit(problem, **{"target": 5, "max_populations": 1, **settings})
        return result._record.definition.settings.get("lookahead")

    ode = abcdist.Model(abcdist.ODE({"x": "-k*x"}, initial={"x": 1.0}), {"k": "uniform(0, 2)"})
    assert [default(problem_of(), particles=count) for count in (100, 200, 1000)] == [4, 2, 1]
    assert default(problem_of(), lookahead=0) == 0
    assert default(problem_of(), method="rejection") is None
    assert default(noisy_problem()) is None
    assert default(abcdist.Problem(ode, {"x": [0.5]}, times=[1])) is None


def test_a_plateau_is_searched_as_without_it():
    def simulate(theta, rng):
        return min(abs(theta["mu"] - 0.5), 0.002)

    result = fit(problem_of(simulate, "uniform(0, 1)", 0.0), particles=100, target=0.001)
    assert result.state == "finished" and np.abs(result.parameters()["mu"] - 0.5).max() <= 0.001


@pytest.mark.parametrize("value", [-1, 8, "far"])
def test_a_value_out_of_range_is_refused(value):
    with pytest.raises(abcdist.InputError, match=r"inference\.lookahead"):
        fit(problem_of(), target=1, lookahead=value)
