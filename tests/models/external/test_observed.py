"""Noise around the named outputs of functions and programs, and the likelihood that it gives."""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import abcdist
from abcdist.problem.model import runner_of
from abcdist.stats.streams import derive
from tests.problems import assert_moments, fit

TIMES = np.array([1.0, 2.0, 2.0, 4.0])
Y = np.array([0.9, 1.9, 2.2, 3.8])
NOISE = {"y": "normal(x, sd)"}
AT = {"a": 1.1}
EXACT = stats.norm.logpdf(Y, 1.1 * TIMES, 0.3).sum()
AWK = (
    'BEGIN { n = split(t, s, ","); print "x"; for (i = 1; i <= n; i++) printf "%.17g\\n", a*s[i] }'
)


def line(theta, rng):
    return {"x": np.multiply.outer(theta["a"], TIMES), "unused": rng.normal()}


def problem(simulator=line, data=None, times=TIMES, observe=NOISE, **options):
    options = {"constants": {"sd": 0.3}, "observe": observe, **options}
    model = abcdist.Model(simulator, {"a": "normal(0, 2)"}, **options)
    return abcdist.Problem(model, {"y": Y} if data is None else data, times=times)


def runner(made):
    return runner_of(made.models["model"], made.measurements)


def why_not(made):
    return runner(made).why_no_likelihood(made.measurements.values)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vectorized": True},
        {"timeout": 60},
        {"data": Y, "observe": {"x": "normal(x, sd)"}},
        {"data": Y, "times": None},
        {"data": {"y": Y}, "times": None},
        {"data": {"Y": Y}},
        {"simulator": lambda theta, rng: theta["a"] * TIMES},
        {"simulator": lambda theta, rng: {"t": TIMES[::-1], "x": theta["a"] * TIMES[::-1]}},
        {"simulator": lambda theta, rng: {"x": theta["a"] * TIMES, "sd": 0.3}, "constants": {}},
        {
            "simulator": lambda theta, rng: {"a": theta["a"] * TIMES},
            "observe": {"y": "normal(a, sd)"},
        },
        {"simulator": lambda theta, rng: np.ones(4), "observe": {"y": "normal(a*t*one, sd)"}},
        {"constants": {"sd": [0.3] * 4}},
        {
            "simulator": abcdist.Command(["awk", "-va={a}", "-vt={times}", AWK], observe=NOISE),
            "observe": None,
        },
    ],
)
def test_every_way_of_giving_the_outputs_has_the_same_likelihood(options):
    assert problem(**options).log_likelihood(AT) == pytest.approx(EXACT, rel=1e-12)


def test_an_array_of_the_datas_own_columns_needs_no_names():
    made = problem(
        lambda theta, rng: np.column_stack([theta["a"] * TIMES, TIMES]),
        {"y": Y, "n": [1, np.nan, 3, 4]},
        observe={"n": "poisson(n)", "y": "normal(y, sd)"},
    )
    counts = stats.poisson.logpmf([1, 3, 4], [1, 2, 4]).sum()
    assert made.log_likelihood(AT) == pytest.approx(EXACT + counts)


def test_the_columns_of_a_bare_array_take_the_entries_in_order():
    both = np.column_stack([Y, Y])
    made = problem(
        lambda theta, rng: np.column_stack([theta["a"] * TIMES, Y]),
        both,
        observe={"v": "normal(v, sd)", "u": "normal(u, 1)"},
    )
    assert made.log_likelihood(AT) == pytest.approx(EXACT + 4 * stats.norm.logpdf(0))


def test_one_number_serves_for_independent_draws():
    made = problem(lambda theta, rng: 2 * theta["a"], Y, None)
    assert made.log_likelihood(AT) == pytest.approx(stats.norm.logpdf(Y, 2.2, 0.3).sum())


def test_noise_is_drawn_for_each_measurement_and_a_column_without_an_entry_is_exact():
    made = problem(data={"y": Y, "x": Y})
    theta, seeds = np.ones((1000, 1)), derive(1, np.arange(1000))
    outputs = runner(made)(theta, seeds).outputs
    assert_array_equal(outputs[:, 1::2], np.tile(TIMES, (1000, 1)))
    assert_allclose(np.cov(outputs[:, ::2].T), 0.09 * np.eye(4), atol=4 * 0.09 * math.sqrt(2e-3))
    assert_array_equal(runner(made)(theta[7:8], seeds[7:8]).outputs, outputs[7:8])
    assert "'x' has no noise" in why_not(made)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"y": "normal(x, sdd)"}}, "no output 'sdd'.* Did you mean 'sd'"),
        ({"data": {"cases": Y}}, "observe.y is not a column of the data"),
        ({"observe": {"y": "normal(x, -1)"}}, "observe.y is impossible"),
        ({"observe": {"y": "normal(a, sd)"}}, "none of which observe uses"),
        ({"constants": {"sd": "wide"}}, "constants.sd is used in observe"),
        ({"simulator": lambda theta, rng: 1.0}, "one number for each output"),
        ({"simulator": lambda theta, rng: {"x": [1, 2]}}, r"shape \(2,\) for 'x'"),
        ({"simulator": lambda theta, rng: np.ones((4, 2)), "constants": {}}, "without names"),
        ({"simulator": lambda theta, rng: {"x": Y * np.nan}}, "failed at these values"),
        ({"simulator": abcdist.Command(["true"])}, r"Write Command\(..., observe"),
        ({"data": Y, "times": None, "observe": {"y": "x", "z": "x"}}, "does not name its columns"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(abcdist.AbcdistError, match=message):
        problem(**options).log_likelihood(AT)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta, rng: rng.normal(theta["a"] * TIMES, 1e-6),
        lambda theta, rng: np.random.default_rng().normal(theta["a"] * TIMES),
        lambda theta, rng: TIMES * (rng.random() < 0.5),
        abcdist.Command(["echo", "{seed}", "{a}", "2", "3"], observe=NOISE),
    ],
)
def test_a_random_simulator_has_no_likelihood_but_keeps_its_noise(simulator):
    made = problem(simulator, observe=NOISE if callable(simulator) else None)
    with pytest.raises(abcdist.InputError, match="it is random: two seeds gave different outputs"):
        fit(made, distance="likelihood")
    assert fit(made, tolerances=[math.inf], particles=5).state == "finished"


def test_finding_that_out_takes_four_calls_however_often_it_is_asked():
    calls = []
    made = problem(lambda theta, rng: calls.append(1) or theta["a"] * TIMES)
    assert [why_not(made), why_not(made), len(calls)] == [None, None, 4]


def test_randomness_that_only_shows_in_the_posterior_stops_the_run():
    made = problem(lambda theta, rng: rng.normal(theta["a"] * TIMES, 0.1 * (0.9 < theta["a"] < 1)))
    assert why_not(made) is None
    with pytest.raises(abcdist.SimulatorError, match="it is random"):
        fit(made, distance="likelihood", particles=3000)


def test_the_posterior_is_exact():
    variance = 1 / (1 / 4 + TIMES @ TIMES / 0.09)
    result = fit(problem(vectorized=True), distance="likelihood")
    assert_moments(result, "a", variance * TIMES @ Y / 0.09, math.sqrt(variance))
    assert result.predict(draws=400).outputs[:, 0, 0].std() == pytest.approx(0.3, rel=0.2)


@pytest.mark.slow
def test_a_problem_file_gives_the_same_bits_anywhere_and_after_resuming(cli):
    Path("line.py").write_text("def f(theta, rng):\n    return {'x': [theta['a'], 2*theta['a']]}")
    Path("line.toml").write_text(
        "[data]\nvalues = [1.0, 2.2]\n[models.m]\npython = 'line.py:f'\n"
        "observe = { y = 'normal(x, 0.3)' }\npriors = { a = 'normal(0, 2)' }\n"
        "[inference]\ndistance = 'likelihood'\nseed = 1\nparticles = 200"
    )
    places = {"here": ["--workers=0"], "isolated": [], "dask": ["--workers=1"]}
    for name, flags in places.items():
        assert cli("run", "line.toml", "--archive", name, *flags).status == 0
    stop = ["--set", "inference.max_populations=1", "--workers=0"]
    assert cli("run", "line.toml", "--archive", "resumed", *stop).status == 3
    Path("line.py").unlink()
    assert cli("resume", "resumed", "--set", "inference.max_populations=").status == 0
    first, *others = (abcdist.load(name).parameters()["a"] for name in [*places, "resumed"])
    for other in others:
        assert_array_equal(other, first)
