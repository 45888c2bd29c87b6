"""Joint priors under every sampler, beside exact posteriors and evidences."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import abcdist
from abcdist import InputError
from tests.problems import SIGMAS, assert_moments, fit

SAMPLERS = {
    "moves": {"distance": "likelihood"},
    "chains": {"distance": "likelihood", "method": "mcmc"},
}


@dataclass
class Exact:
    moments: dict[str, tuple[float, float]]
    log_evidence: float


def kinds(result):
    return {warning["kind"] for warning in result.summary().to_dict()["warnings"]}


def assert_exact(result, exact, slack=0.0):
    """``slack`` is in posterior sds. The evidence is held to the error that the run states."""
    summary = next(iter(result.summary().to_dict()["models"].values()))
    slack += SIGMAS * max(0.0, summary["ess"] ** -0.5 - summary["particles"] ** -0.5)
    for name, (mean, sd) in exact.moments.items():
        assert_moments(result, name, mean, sd, slack=slack * sd)
    if result.populations[-1].chains is None:  # chains give no evidence
        error = summary["log_evidence_error"]
        assert abs(summary["log_evidence"] - exact.log_evidence) < SIGMAS * error + slack


def assert_roughly(draws, exact):
    """The bounds that `auto` is held to."""
    for name, (mean, sd) in exact.moments.items():
        assert abs(np.mean(draws[name]) - mean) < 0.35 * sd, name
        assert 0.7 < np.std(draws[name]) / sd < 1.3, name


def measured(priors, data, sd, *, black_box=False, **options):
    """Each parameter that ``data`` names is measured once, with normal noise."""

    def simulate(theta, rng):
        noise = sd * black_box
        return {f"y{k}": theta[k] + noise * rng.standard_normal(len(theta[k])) for k in data}

    observe = None if black_box else {f"y{k}": f"normal(y{k}, {sd})" for k in data}
    return abcdist.Model(simulate, priors, vectorized=True, observe=observe, **options)


def problem_of(priors, data, sd, **options):
    observed = {f"y{name}": value for name, value in data.items()}
    return abcdist.Problem(measured(priors, data, sd, **options), observed)


GROUPS = {"z1": -1.1, "z2": 0.4, "z3": 2.3, "z4": 1.0}
HIERARCHY = {"mu": "normal(0, 5)", "tau": "loguniform(0.01, 10)"} | dict.fromkeys(
    GROUPS, "normal(mu, tau)"
)


def hierarchy_exact(sd=0.7):
    """Given tau all is normal, so one sum over tau remains."""
    y, taus = np.array(list(GROUPS.values())), 0.01 * 1000 ** ((np.arange(2000) + 0.5) / 2000)
    logs, means, variances = [], [], []
    for tau in taus:
        covariance = 25 + (tau**2 + sd**2) * np.eye(4)
        logs.append(stats.multivariate_normal.logpdf(y, cov=covariance))
        cross = np.array([np.full(4, 25.0), 25 + tau**2 * np.eye(4)[0]])
        gain = cross @ np.linalg.inv(covariance)
        means.append([*gain @ y, tau])
        variances.append([*([25, 25 + tau**2] - (gain * cross).sum(axis=1)), 0])
    weights, means = special.softmax(logs), np.array(means)
    mean = weights @ means
    sds = np.sqrt(weights @ (variances + (means - mean) ** 2))
    moments = dict(zip(("mu", "z1", "tau"), zip(mean, sds, strict=True), strict=True))
    return Exact(moments, special.logsumexp(logs) - math.log(len(taus)))


@pytest.mark.parametrize("sampler", ["moves", pytest.param("chains", marks=pytest.mark.slow)])
def test_a_normal_hierarchy(sampler):
    result = fit(problem_of(HIERARCHY, GROUPS, 0.7), **SAMPLERS[sampler])
    assert_exact(result, hierarchy_exact(), slack=0.05)  # tau's tail is long


@pytest.mark.slow
def test_a_normal_hierarchy_as_a_black_box():
    problem = problem_of(HIERARCHY, GROUPS, 0.7, black_box=True)
    result = fit(problem, distance="auto", max_simulations=10_000)
    assert_roughly(result.parameters(), hierarchy_exact())


ALPHA, COUNTS = np.array([1.0, 2.0, 0.5]), np.array([6, 1, 3])
SHARES = Exact(
    {
        name: (law.mean(), law.std())
        for name, own in zip("pqr", ALPHA + COUNTS, strict=True)
        for law in [stats.beta(own, (ALPHA + COUNTS).sum() - own)]
    },
    float(stats.dirichlet_multinomial.logpmf(COUNTS, ALPHA, COUNTS.sum())),
)


def multinomial():
    def simulate(theta, rng):
        return rng.multinomial(COUNTS.sum(), np.column_stack([theta[k] for k in "pqr"]))

    model = abcdist.Model(simulate, {"p, q, r": "dirichlet(1, 2, 0.5)"}, vectorized=True)
    return abcdist.Problem(model, COUNTS)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kernel": "uniform"},
        {"kernel": "gaussian"},
        {"method": "rejection"},
        {"method": "mcmc"},
    ],
    ids=str,
)
def test_a_dirichlet_multinomial(settings):
    result = fit(multinomial(), target=0, **settings)
    assert_exact(result, SHARES)
    np.testing.assert_allclose(sum(result.parameters().values()), 1)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_dirichlet_multinomial_by_its_likelihood(sampler):
    """A multinomial is a chain of binomials."""
    model = abcdist.ODE(
        {"x": "0"},
        initial={"x": 0},
        observe={"first": "binomial(10, p)", "second": "binomial(4, q/(q + r))"},
    )
    data = {"t": [1], "first": [6], "second": [1]}
    problem = abcdist.Problem(abcdist.Model(model, {"p, q, r": "dirichlet(1, 2, 0.5)"}), data)
    assert_exact(fit(problem, **SAMPLERS[sampler]), SHARES)


@pytest.mark.parametrize(
    "settings",
    [{"distance": "auto", "max_simulations": 3000}, {"target": 3, "distance": "l1"}],
    ids=str,
)
def test_shares_still_sum_to_one_when_regressed_or_adjusted(settings):
    draws = fit(multinomial(), **settings).to_pandas(draws=3000, adjust=True, smooth=True)
    np.testing.assert_allclose(sum(draws[name] for name in "pqr"), 1)
    assert_roughly(draws, SHARES)


NORMALS, CROSSED = {"a": "normal(0, 1)", "b": "normal(0, 1)"}, {"a": 0.5, "b": 0.3}


def ordered_exact(data=CROSSED, sd=0.5):
    """The sum and the difference are independent, and the constraint truncates the difference."""
    ya, yb = data.values()
    gain, spread = 1 / (1 + sd**2), math.sqrt(2 * sd**2 / (1 + sd**2))
    gap = stats.truncnorm(-gain * (yb - ya) / spread, np.inf, gain * (yb - ya), spread)
    each = math.hypot(spread, gap.std()) / 2
    total = gain * (ya + yb)
    moments = {"a": ((total - gap.mean()) / 2, each), "b": ((total + gap.mean()) / 2, each)}
    uncut = stats.norm.logpdf([ya, yb], 0, math.hypot(1, sd)).sum()
    return Exact(moments, uncut + stats.norm.logcdf(gain * (yb - ya) / spread) + math.log(2))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_constraint(sampler):
    result = fit(problem_of(NORMALS, CROSSED, 0.5, constraints=["a < b"]), **SAMPLERS[sampler])
    assert_exact(result, ordered_exact())
    assert kinds(result) == {"prior_bound"}


def only_ordered(theta, rng):
    assert np.all(theta["a"] < theta["b"])
    return np.column_stack([theta["a"], theta["b"]]) + 0.5 * rng.standard_normal(
        (len(theta["a"]), 2)
    )


def any_order(theta, rng):
    return np.column_stack([theta["a"], theta["b"]]) + 0.5 * rng.standard_normal(
        (len(theta["a"]), 2)
    )


@pytest.mark.parametrize(
    ("settings", "slack"),
    [
        ({"target": 0.1}, 0.0),
        pytest.param({"distance": "auto", "max_simulations": 5000}, 0.1, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_constraint_in_a_model_choice_costs_no_simulation_outside_it(settings, slack):
    models = {
        "ordered": abcdist.Model(only_ordered, NORMALS, constraints=["a < b"], vectorized=True),
        "free": abcdist.Model(any_order, NORMALS, vectorized=True),
    }
    data = {"a": 0.0, "b": 0.6}
    result = fit(abcdist.Problem(models, list(data.values())), particles=2000, **settings)
    exact = ordered_exact(data)
    free = stats.norm.logpdf([0.0, 0.6], 0, math.hypot(1, 0.5)).sum()
    bound = slack or SIGMAS * 0.5 / math.sqrt(result.populations[-1].ess)
    assert abs(result.probabilities()["ordered"] - special.expit(exact.log_evidence - free)) < bound
    draws = result.to_pandas(draws=6000, adjust=True, smooth=True)
    draws = draws[draws["model"] == "ordered"]
    assert (draws["a"] < draws["b"]).all()
    assert_roughly(draws, exact)
    if "max_simulations" in settings:
        assert sum(one.simulations.sum() for one in result.populations) == 5000


def test_returning_nan_for_a_constraint_earns_a_hint():
    def by_nan(theta, rng):
        return np.where((theta["a"] < theta["b"])[:, None], any_order(theta, rng), np.nan)

    model = abcdist.Model(by_nan, NORMALS, vectorized=True)
    alone = fit(abcdist.Problem(model, [-1.5, 1.5]), target=0.2, particles=300)
    assert 'constraints = ["a < b"]' in str(alone.summary())
    rivals = {"nan": model, "free": abcdist.Model(any_order, NORMALS, vectorized=True)}
    choice = fit(abcdist.Problem(rivals, [-1.5, 1.5]), target=0.2, particles=300)
    assert "Not earned" in str(choice.summary())


FIRST, SECOND = {"a": 0.9, "b": 0.4}, {"a": 0.2, "b": 0.7}


@pytest.mark.parametrize("constraints", [None, ["a < b"]], ids=str)
def test_two_data_sets_fitted_one_after_the_other(constraints):
    settings = {"distance": "likelihood", "particles": 4000}
    first = fit(problem_of(NORMALS, FIRST, 0.5, constraints=constraints), **settings)
    second = fit(problem_of({"a, b": first}, SECOND, 0.5), **settings)
    # Together they are their mean, measured twice as precisely, and their difference.
    mean, sd = {k: (FIRST[k] + SECOND[k]) / 2 for k in FIRST}, 0.5 / math.sqrt(2)
    apart = sum(stats.norm.logpdf(FIRST[k] - SECOND[k], 0, 0.5 * math.sqrt(2)) for k in FIRST)
    if constraints:
        both, alone = ordered_exact(mean, sd), ordered_exact(FIRST).log_evidence
        assert (second.parameters()["a"] < second.parameters()["b"]).all()
    else:
        moments = {k: (y / (1 + sd**2), sd / math.hypot(1, sd)) for k, y in mean.items()}
        both = Exact(moments, stats.norm.logpdf(list(mean.values()), 0, math.hypot(1, sd)).sum())
        alone = stats.norm.logpdf(list(FIRST.values()), 0, math.hypot(1, 0.5)).sum()
    exact = Exact(both.moments, both.log_evidence + apart - alone)
    assert_exact(second, exact, slack=SIGMAS / math.sqrt(4000))  # the first run's error
    assert "earlier_run" not in kinds(second)


def test_an_earlier_posterior_keeps_its_shares_and_whole_numbers():
    priors = {"p, q, r": "dirichlet(2, 3, 4)", "n": "integer(0, 9)", "k": "loguniform(0.1, 10)"}
    first = fit(problem_of(priors, {"p": 0.4, "n": 3.0, "k": 1.0}, 0.6), distance="likelihood")
    prior = measured({"k, n, p, q, r": first}, {}, 1)._prior
    theta = prior.transform(np.random.default_rng(1).random((4000, 5)))
    np.testing.assert_allclose(theta[:, 2:].sum(axis=1), 1)
    for name, values in zip(prior.names, theta.T, strict=True):
        assert stats.ks_2samp(values, first.parameters()[name]).pvalue > 1e-4
    # The density is that of these draws: weighed by it, they give another density's mass.
    other = measured(
        {"k": "uniform(0.7, 1.3)", "n": "integer(3, 3 + 1)", "p, q, r": "dirichlet(6, 6, 8)"}, {}, 1
    )
    ratios = np.exp(other._prior.log_density(theta) - prior.log_density(theta))
    assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / math.sqrt(len(ratios)) < 0.25


def test_misuse_of_an_earlier_posterior_is_named():
    first = fit(problem_of(NORMALS, FIRST, 0.5), distance="likelihood")
    again = fit(problem_of({"a, b": first}, FIRST, 0.5), distance="likelihood")
    assert "count twice" in str(again.summary())
    far = fit(problem_of({"a": first}, {"a": 4.0}, 0.3), distance="likelihood")
    assert "extrapolation" in str(far.summary())
    with pytest.raises(InputError, match="names 'c', which that run did not fit"):
        measured({"a, c": first}, {}, 1)


@pytest.mark.slow
def test_calibration_draws_its_truths_from_the_joint_prior():
    priors = {"a": "normal(0, 1)", "b": "normal(a, 1)"}
    model = abcdist.Model(only_ordered, priors, constraints=["a < b"], vectorized=True)
    problem = abcdist.Problem(model, [0.0, 0.0])
    found = abcdist.calibrate(
        problem, fits=40, target=0.4, particles=100, workers=0, progress=False, seed=1
    )
    assert found.passed


def test_auto_keeps_to_its_budget_and_to_a_constraint_far_in_the_priors_tail():
    seen = []

    def simulate(theta, rng):
        seen.extend(theta["a"])
        return theta["a"] + 0.1 * rng.standard_normal(len(theta["a"]))

    model = abcdist.Model(simulate, {"a": "normal(0, 1)"}, constraints=["a < 4.9"], vectorized=True)
    result = fit(abcdist.Problem(model, 4.0), distance="auto", max_simulations=600)
    assert sum(one.simulations.sum() for one in result.populations) == 600
    assert max(seen) < 4.9
