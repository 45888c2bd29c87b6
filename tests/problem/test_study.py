"""Studies of several experiments, from a table to exact answers."""

import logging
import math
import sys

import numpy as np
import pytest
from scipy import integrate, stats

import abcdist
from abcdist import ODE, InputError, Model, Problem, Reactions
from abcdist.models.base import Cutoff, Outcome
from abcdist.problem.model import runner_of

RATES = {"k_control": "uniform(0, 2)", "k_drug": "uniform(0, 2)"}
CONDITIONS = {"control": {"k": "k_control"}, "drug": {"k": "k_drug"}}
ASSAY = {
    "time": [1, 2, 4, 1, 3, 3, 2],
    "group": ["drug", "drug", "drug", "control", "control", "control", "drug"],
    "dose": [10, 10, 10, 10, 10, 10, 5],
    "y": [4.4, 2.1, 0.3, 8.0, 5.6, 5.2, 1.1],
    "sd": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8],
}
AT = {"k_control": 0.2, "k_drug": 0.8}


def expected(table=ASSAY):
    rates = np.array([AT[f"k_{label}"] for label in table["group"]])
    return np.array(table["dose"]) * np.exp(-rates * table["time"])


def decay(observe="normal(x, sd)", **keys):
    simulator = ODE({"x": "-k*x"}, initial={"x": "dose"}, observe={"y": observe})
    return Model(simulator, RATES, **{"conditions": CONDITIONS, **keys})


def function(theta, rng):
    return {"x": theta["dose"] * np.exp(-theta["k"] * theta["times"])}


def many(theta, rng):
    return {"x": theta["dose"] * np.exp(-np.outer(theta["k"], theta["times"]))}


PROGRAM = """import math, sys
dose, k = map(float, sys.argv[1:3])
print("x")
for time in sys.argv[3].split(","):
    print(dose * math.exp(-k * float(time)))
"""


def outputs(problem, theta, cutoff=None, seeds=None):
    (model,) = problem.models.values()
    theta = np.array(theta, dtype=float, ndmin=2)
    seeds = np.arange(len(theta), dtype=np.uint64) if seeds is None else seeds
    return runner_of(model, problem.measurements)(theta, seeds, cutoff)


@pytest.mark.parametrize("kind", ["ode", "reactions", "function", "vectorized", "command"])
def test_every_kind_of_model_has_the_same_likelihood(kind):
    observe, keys = {"y": "normal(x, sd)"}, {}
    command = [sys.executable, "-c", PROGRAM, "{dose}", "{k}", "{times}"]
    model = {
        "ode": decay,
        "reactions": lambda: Model(
            Reactions(["x -> ; k*x"], initial={"x": "dose"}, observe=observe, solver="auto"),
            RATES,
            conditions=CONDITIONS,
        ),
        "function": lambda: Model(function, RATES, conditions=CONDITIONS, observe=observe),
        "vectorized": lambda: Model(
            many, RATES, conditions=CONDITIONS, observe=observe, vectorized=True
        ),
        "command": lambda: Model(
            abcdist.Command(command, observe=observe), RATES, conditions=CONDITIONS
        ),
    }[kind]()
    if kind in ("function", "vectorized"):
        keys = {"inputs": ["dose"]}
    problem = Problem(model, ASSAY, condition="group", **keys)
    exact = stats.norm.logpdf(ASSAY["y"], expected(), ASSAY["sd"]).sum()
    assert problem.log_likelihood(AT) == pytest.approx(exact, abs=1e-4)


def test_a_linear_model_in_two_conditions_has_the_exact_posterior_and_evidence(tmp_path):
    times, groups = np.array([1.0, 2, 3, 1.5, 4]), ["a", "a", "a", "b", "b"]
    y, sd = np.array([1.9, 3.1, 3.8, -0.2, -2.9]), 0.4
    design = np.column_stack([np.ones(5), times * [1, 1, 1, 0, 0], times * [0, 0, 0, 1, 1]])
    covariance = np.linalg.inv(design.T @ design / sd**2 + np.eye(3) / 4)
    mean, sds = covariance @ design.T @ y / sd**2, np.sqrt(np.diag(covariance))
    evidence = stats.multivariate_normal.logpdf(y, cov=4 * design @ design.T + sd**2 * np.eye(5))
    model = Model(
        ODE({"x": "slope"}, initial={"x": "x0"}, observe={"y": f"normal(x, {sd})"}),
        dict.fromkeys(["x0", "slope_a", "slope_b"], "normal(0, 2)"),
        conditions={label: {"slope": f"slope_{label}"} for label in "ab"},
    )
    problem = Problem(model, {"t": times, "group": groups, "y": y}, condition="group")
    abcdist.run(problem, distance="likelihood", seed=1, workers=0, archive=tmp_path / "run.zarr")
    summary = abcdist.load(tmp_path / "run.zarr").summary().to_dict()
    own = summary["models"]["model"]
    found = np.array([[each["mean"], each["sd"]] for each in own["parameters"].values()])
    assert np.abs((found[:, 0] - mean) / sds).max() < 0.13  # 4 errors of 1,000 draws
    assert np.abs(found[:, 1] / sds - 1).max() < 0.09
    assert own["log_evidence"] == pytest.approx(evidence, abs=0.1)
    assert summary["warnings"] == []


def censored_decay(k):
    mean = 10 * np.exp(-k * np.array([0.25, 2, 3, 4]))
    return stats.norm.pdf(9.0, mean[0]) * stats.norm.cdf(2, mean[1:]).prod() / 2


@pytest.mark.parametrize("settings", [{"distance": "likelihood"}, {"target": 0.1}])
def test_a_censored_decay_has_the_exact_posterior(settings):
    evidence = integrate.quad(censored_decay, 0, 2)[0]
    mean = integrate.quad(lambda k: k * censored_decay(k), 0, 2)[0] / evidence
    assert mean == pytest.approx(1.067, abs=1e-3)
    simulator = ODE({"x": "-k*x"}, initial={"x": 10}, observe={"y": "normal(x, 1)"})
    data = {"t": [0.25, 2, 3, 4], "y": [9.0, "<2", "<2", "<2"]}
    problem = Problem(Model(simulator, {"k": "uniform(0, 2)"}), data)
    result = abcdist.run(problem, seed=1, workers=0, particles=2000, **settings)
    own = result.summary().to_dict()["models"]["model"]
    assert own["parameters"]["k"]["mean"] == pytest.approx(mean, abs=0.03)  # the sd is 0.28
    if "distance" in settings:
        assert own["log_evidence"] == pytest.approx(math.log(evidence), abs=0.05)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("poisson(x)", stats.poisson(6)),
        ("binomial(20, x/20)", stats.binom(20, 0.3)),
        ("negbinomial(x, 3)", stats.nbinom(3, 1 / 3)),
        ("lognormal(log(x), 0.5)", stats.lognorm(0.5, scale=6)),
        ("truncnormal(x, 2, 0, 12)", stats.truncnorm(-3, 3, 6, 2)),
        ("studentt(4, x, 2)", stats.t(4, 6, 2)),
        ("laplace(x, 2)", stats.laplace(6, 2)),
    ],
)
def test_a_censored_cell_counts_by_its_tail(noise, law):
    model = Model(
        lambda theta, rng: {"x": np.full(5, theta["a"])},
        {"a": "uniform(0, 9)"},
        observe={"y": noise},
    )
    problem = Problem(model, {"t": [1, 2, 3, 4, 5], "y": ["<4", "≤ 4", ">8", ">=8", 4]})
    discrete = hasattr(law, "pmf")
    exact = law.logcdf(4 - discrete) + law.logcdf(4) + law.logsf(8) + law.logsf(8 - discrete)
    exact += law.logpmf(4) if discrete else law.logpdf(4)
    assert problem.log_likelihood({"a": 6}) == pytest.approx(exact, abs=1e-9)


def test_a_tail_far_from_the_mean_is_still_finite():
    model = Model(
        lambda theta, rng: {"x": theta["a"]}, {"a": "uniform(0, 9)"}, observe={"y": "poisson(x)"}
    )
    found = Problem(model, {"t": [1], "y": ["<4"]}).log_likelihood({"a": 2000})
    terms = stats.poisson.logpmf(np.arange(4), 2000)
    assert found == pytest.approx(np.logaddexp.reduce(terms), abs=1e-4)


def test_a_row_does_not_depend_on_its_neighbours_and_a_cutoff_drops_only_what_is_beyond():
    data = {"t": [1, 2] * 7, "dose": np.repeat(np.arange(1, 8) * 20, 2), "X": np.full(14, 20.0)}
    simulator = Reactions(["X -> ; k*X"], initial={"X": "dose"})
    problem = Problem(Model(simulator, {"k": "uniform(0, 2)"}), data)
    theta, seeds = np.linspace(0.1, 2, 70)[:, None], np.arange(70, dtype=np.uint64)
    whole = outputs(problem, theta).outputs
    assert np.array_equal(outputs(problem, theta[5:8], seeds=seeds[5:8]).outputs, whole[5:8])
    distances = ((whole - 20) ** 2).sum(axis=1)
    limit = np.median(distances)
    cut = outputs(problem, theta, Cutoff(np.full(14, 20.0), np.ones(14), 2, limit))
    assert np.array_equal(cut.outcomes == Outcome.DROPPED, distances > limit)
    assert np.array_equal(cut.outputs[distances <= limit], whole[distances <= limit])


def test_experiments_draw_their_own_random_numbers():
    simulator = Reactions(["-> X; k"], initial={"X": 0})
    model = Model(simulator, {"k": "uniform(0, 99)"}, conditions={"a": {}, "b": {}})
    problem = Problem(model, {"t": [1, 1], "g": ["a", "b"], "X": [1, 2]}, condition="g")
    counts = outputs(problem, np.full((2000, 1), 50)).outputs
    assert abs(np.corrcoef(counts.T)[0, 1]) < 4 / math.sqrt(2000)


def test_a_condition_starts_from_the_steady_state_of_another():
    simulator = ODE({"x": "u - k*x", "z": "x - z"}, initial={"x": 0, "z": 0})
    conditions = {
        "rest": {"u": 2},
        "step": {"u": 6, "equilibrate": "rest"},
        "washed": {"u": 2, "x": 0, "equilibrate": "REST"},
        "fresh": {"u": 2},
    }
    data = {
        "t": [0, 1, "inf", 0, 1, 1],
        "group": ["step"] * 3 + ["washed"] * 2 + ["fresh"],
        "x": [1] * 6,
        "z": [None] * 3 + [1, None, None],
    }
    model = Model(simulator, {"k": "uniform(0, 1)"}, conditions=conditions)
    problem = Problem(model, data, condition="group")
    rise = 1 - math.exp(-0.5)
    exact = [4 * rise, 4, 4 + 8 * rise, 12, 0, 4, 4 * rise]  # fresh, step, washed
    assert outputs(problem, [0.5]).outputs[0] == pytest.approx(exact, rel=1e-5, abs=1e-9)
    runner = simulator.bind(model._binding(problem.measurements))._signals
    assert len(runner._before.numbers) == 1  # both start from one steady state


def test_a_condition_may_set_an_initial_value_that_others_depend_on():
    simulator = ODE({"S": 0, "I": "k"}, initial={"S": "N - I", "I": 1})
    model = Model(
        simulator,
        {"k": "uniform(0, 1)"},
        constants={"N": 100},
        conditions={"town": {}, "city": {"I": "10*k", "N": "2*N"}},
    )
    problem = Problem(model, {"t": [0, 0], "g": ["town", "city"], "S": [1, 1]}, condition="g")
    assert outputs(problem, [0.5]).outputs[0].tolist() == [195, 99]


def test_increases_count_from_each_experiments_own_previous_time():
    simulator = ODE({"C": "k*rate"}, initial={"C": 0}, observe={"new": "increase(C)"})
    data = {"t": [1, 3, 2, 7], "rate": [1, 1, 10, 10], "new": [0] * 4}
    problem = Problem(Model(simulator, {"k": "uniform(0, 2)"}), data)
    assert outputs(problem, [1]).outputs[0] == pytest.approx([1, 2, 20, 50])


def test_a_failure_names_its_experiment():
    simulator = ODE({"x": "k*dose*x^2"}, initial={"x": 1})
    data = {"t": [1, 1], "dose": [0.1, 50], "x": [1, 1]}
    ran = outputs(Problem(Model(simulator, {"k": "uniform(0, 2)"}), data), [[1], [0.001]])
    assert ran.outcomes[0] > Outcome.DROPPED and ran.outcomes[1] == Outcome.OK
    assert "dose = 50" in ran.messages[0]


@pytest.mark.parametrize(
    ("conditions", "reading", "message"),
    [
        (CONDITIONS, {}, "conditions needs data whose rows name their condition.*'group'"),
        (
            {"contrl": {"k": 1}, "drug": {"k": 1}},
            None,
            "contrl has no data.*Did you mean 'control'",
        ),
        ({"drug": {"k": "k_drug + k_control"}}, None, "conditions.control gives no value for 'k'"),
        ({**CONDITIONS, "drug": {"k": "k_drug", "kk": 1}}, None, "drug.kk is not a prior"),
        ({**CONDITIONS, "drug": {"k": "k_durg"}}, None, "Did you mean 'k_drug'"),
        ({**CONDITIONS, "drug": {"k": "k_drug*t"}}, None, "uses t"),
        ({**CONDITIONS, "drug": {"k": "k_drug", "x": "x + 1"}}, None, "event at the start"),
        ({**CONDITIONS, "drug": {"k": "k_drug", "equilibrate": "ctrl"}}, None, "not an entry"),
    ],
)
def test_a_slip_in_the_conditions_is_named(conditions, reading, message):
    with pytest.raises(InputError, match=message):
        Problem(
            decay(conditions=conditions), ASSAY, **{"condition": "group"} if reading is None else {}
        )


@pytest.mark.parametrize(
    ("sd", "message"), [(None, "give none for y at time 4"), (0, "sd must be")]
)
def test_an_error_bar_that_cannot_be_used_is_named(sd, message):
    with pytest.raises(InputError, match=message):
        Problem(decay(), ASSAY | {"sd": [1, 1, sd, 1, 1, 1, 1]}, condition="group")


def test_an_input_that_changes_with_time_is_not_taken_for_a_forcing_in_silence(caplog):
    simulator = ODE({"x": "k*temperature"}, initial={"x": 0})
    data = {"t": [1, 2, 3, 4], "temperature": [12, 14, 17, 15], "x": [1, 2, 3, 4]}
    with caplog.at_level(logging.WARNING, "abcdist"):
        Problem(Model(simulator, {"k": "uniform(0, 1)"}), data)
    assert "'temperature' changes from one time to the next" in caplog.text


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    archive = tmp_path_factory.mktemp("study") / "run.zarr"
    conditions = CONDITIONS | {"both": {"k": "k_control + k_drug"}}
    problem = Problem(decay(conditions=conditions), ASSAY, condition="group")
    abcdist.run(problem, distance="likelihood", particles=300, seed=1, workers=0, archive=archive)
    return abcdist.load(archive)


def test_a_condition_that_was_not_measured_is_predicted(fitted):
    exact = {"draws": 50, "seed": 1, "columns": "x", "inputs": {"dose": [1, 3]}}
    parts = fitted.predict([2], **exact, condition=["control", "drug"]).outputs[:, :, 0, 0]
    both = fitted.predict([0, 2], **exact, condition="Both")
    assert both.outputs.shape == (50, 2, 2, 1)
    assert [str(each) for each in both.experiments] == ["both, dose = 1", "both, dose = 3"]
    assert both.outputs[:, 1, 1, 0] == pytest.approx(3 * parts[:, 0] * parts[:, 2], rel=1e-4)
    stated = fitted.predict([0, 2], **exact, condition={"k": "k_control + k_drug"})
    assert stated.outputs == pytest.approx(both.outputs)
    assert fitted.predict(draws=5).outputs.shape == (5, 7)
    with pytest.raises(InputError, match="Did you mean 'drug'"):
        fitted.predict(condition="durg")


def test_a_study_has_a_panel_for_each_experiment_and_labelled_exports(fitted, tmp_path):
    titles = [axes.get_title("left") for axes in abcdist.plots.bands(fitted).axes]
    assert titles == ["control, dose = 10", "drug, dose = 10", "time 2"]
    observed = fitted.to_xarray()["observed"]
    assert observed.where(observed.condition == "control", drop=True).values.tolist() == [
        8,
        5.2,
        5.6,
    ]
    fitted.report(tmp_path / "report.html")
    assert "in 3 experiments" in (tmp_path / "report.html").read_text()


def test_doses_at_one_time_make_a_curve_and_many_courses_make_sheets():
    doses = np.geomspace(0.01, 100, 30)
    simulator = ODE({"x": "-k*dose*x"}, initial={"x": 1}, observe={"y": "normal(x, 0.1)"})
    model, figures = Model(simulator, {"k": "uniform(0, 2)"}), []
    for times in ([1], [1, 2]):
        data = {"t": np.tile(times, 30), "dose": doses.repeat(len(times))}
        data["y"] = np.exp(-data["dose"] * data["t"])
        result = abcdist.run(Problem(model, data), target=1e3, particles=50, seed=1, workers=0)
        figures.append(abcdist.plots.bands(result))
    (curve,) = figures[0].axes
    assert (curve.get_xlabel(), curve.get_xscale()) == ("dose", "log")
    assert (len(figures[1].subfigs), len(figures[1].axes)) == (2, 30)


def draws_by_group(theta, rng):
    return {"y": rng.normal(theta["mu"], 1, size=8)}


@pytest.mark.parametrize(
    "settings",
    [
        {"distance": "wasserstein", "target": 0.55},
        pytest.param({"distance": "auto", "max_simulations": 3000}, marks=pytest.mark.slow),
        pytest.param({"distance": "adaptive", "max_simulations": 8000}, marks=pytest.mark.slow),
        pytest.param({"distance": "learned", "max_simulations": 8000}, marks=pytest.mark.slow),
        pytest.param({"method": "mcmc", "target": 5.5}, marks=pytest.mark.slow),
        {"summary": lambda y: [y[y["condition"] == g].mean() for g in "ab"], "target": 0.3},
    ],
    ids=lambda settings: str(next(iter(settings.values())))[:11],
)
def test_each_distance_and_sampler_tells_the_conditions_of_a_random_function_apart(settings):
    spread = stats.norm.ppf((np.arange(8) + 0.5) / 8)[[3, 6, 0, 5, 2, 7, 1, 4]]
    data = {"group": ["b"] * 8 + ["a"] * 8, "y": np.append(spread + 2, spread - 1)}
    model = Model(
        draws_by_group,
        dict.fromkeys(["mu_a", "mu_b"], "uniform(-4, 5)"),
        conditions={label: {"mu": f"mu_{label}"} for label in "ab"},
    )
    problem = Problem(model, data, condition="group")
    result = abcdist.run(problem, particles=200, seed=1, workers=0, **settings)
    found = result.summary().to_dict()["models"]["model"]["parameters"]
    # By symmetry, any of these posteriors is centred on the groups' means. Its sd is 0.35 or more.
    assert [found[name]["mean"] for name in ("mu_a", "mu_b")] == pytest.approx([-1, 2], abs=0.25)
