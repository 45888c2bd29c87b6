"""Joint priors alone: their draws, their densities, and what is said of a bad one."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import abcdist
from abcdist import InputError
from abcdist.inference.proposals.product import fit_product
from abcdist.problem.bound import BoundProblem
from abcdist.problem.definition import definition_of, problem_of
from abcdist.problem.joint.stated import stored_prior
from abcdist.problem.keys import keys_of, model_from
from abcdist.problem.settings import checked
from abcdist.stats.distributions import FAMILIES
from abcdist.stats.distributions.multivariate import GaussianMixture
from abcdist.stats.streams import derive
from tests.models.language.sbml.test_simulator import decay

KEYS = derive(5, np.arange(4000))
UNIT = {"a": "uniform(0, 1)", "b": "uniform(0, 1)"}
COVARIANCE = [[2.0, -0.9], [-0.9, 1.0]]


def model_of(priors, **options):
    return abcdist.Model(lambda theta, rng: 0.0, priors, **options)


def prior_of(priors, **options):
    """As a worker or a later run would rebuild it."""
    return model_from(keys_of(model_of(priors, **options)))._prior


def assert_drawn_from(values, law):
    assert stats.kstest(values, law.cdf).pvalue > 1e-4


def test_a_hierarchy_may_be_written_in_any_order():
    prior = prior_of(
        {"z": "normal(mu, 2*tau)", "mu": "normal(1, s)", "tau": "gamma(3, 1)"}, constants={"s": 4}
    )
    z, mu, tau = (theta := prior.sample(KEYS)).T
    assert_drawn_from((z - mu) / tau, stats.norm(0, 2))
    assert_drawn_from(mu, stats.norm(1, 4))
    exact = (
        stats.norm.logpdf(z, mu, 2 * tau) + stats.norm.logpdf(mu, 1, 4) + stats.gamma.logpdf(tau, 3)
    )
    np.testing.assert_allclose(prior.log_density(theta), exact)


ARGUMENTS = {
    "uniform": "a, 9", "loguniform": "a, 9", "integer": "0, a", "normal": "a, a",
    "truncnormal": "0, a, a, inf", "lognormal": "a, 1", "exponential": "a", "gamma": "a, a",
    "beta": "a, 2", "chisquare": "a", "rayleigh": "a", "laplace": "a, a", "loglaplace": "a, 1",
    "studentt": "a, 0, a", "cauchy": "a, a", "poisson": "a", "binomial": "a, 0.3",
    "negbinomial": "a, a",
}  # fmt: skip


@pytest.mark.parametrize(
    "text", [*(f"{name}({ARGUMENTS[name]})" for name in FAMILIES), "truncated(cauchy(0, a), a, 9)"]
)
def test_any_distribution_may_depend_on_a_parameter(text):
    prior = prior_of({"a": "integer(2, 3)", "x": text})
    cube = np.random.default_rng(1).random((300, 2))
    theta = prior.transform(cube)
    for a in (2, 3):
        rows, fixed = theta[:, 0] == a, prior_of({"x": text}, constants={"a": a})
        np.testing.assert_allclose(theta[rows, 1:], fixed.transform(cube[rows, 1:]))
        exact = fixed.log_density(theta[rows, 1:]) - math.log(2)
        np.testing.assert_allclose(prior.log_density(theta[rows]), exact)
        assert prior.discrete[1] == fixed.discrete[0]
        assert prior.marginal(1).low <= fixed.marginal(0).low
        assert prior.marginal(1).high >= fixed.marginal(0).high


@pytest.mark.parametrize(
    ("given", "law", "first"),
    [
        ("dirichlet(0.5, 3)", stats.dirichlet([0.5, 3]), stats.beta(0.5, 3)),
        (None, stats.dirichlet([2, 1]), stats.beta(2, 1)),
        (None, stats.multivariate_normal([1, 2], COVARIANCE), stats.norm(1, 2**0.5)),
        (None, stats.multivariate_t([1, 2], COVARIANCE, df=3), stats.t(3, 1, 2**0.5)),
    ],
)
def test_a_joint_prior_agrees_with_scipy(given, law, first):
    prior = prior_of({("a", "b"): given or law})
    theta = prior.sample(KEYS)
    assert_drawn_from(theta[:, 0], first)
    points = theta.T if prior.simplexes.groups else theta
    np.testing.assert_allclose(prior.log_density(theta), law.logpdf(points), atol=1e-9)
    own = law.rvs(4000, random_state=1)
    assert stats.ks_2samp(theta @ [1, 2], own @ [1, 2]).pvalue > 1e-4


def test_a_kernel_density_is_a_prior():
    kde = stats.gaussian_kde(np.random.default_rng(1).gamma(2, size=(2, 40)))
    prior = prior_of({"a, b": kde})
    theta = prior.sample(KEYS[:500])
    np.testing.assert_allclose(prior.log_density(theta), kde.logpdf(theta.T))
    assert stats.ks_2samp(theta.sum(axis=1), kde.resample(4000, seed=1).sum(axis=0)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("constraints", "mass"),
    [(["a < b"], 0.5), (["a^2 + b^2 < 1"], math.pi / 4), (["a < b and b < 0.1"], 0.005)],
)
def test_constraints_cut_the_prior_and_normalise_it_again(constraints, mass):
    prior = prior_of(UNIT, constraints=constraints)
    theta = prior.sample(KEYS)
    np.testing.assert_allclose(prior.log_density(theta), -math.log(mass), atol=0.003)
    assert prior.log_density(np.array([[0.9, 0.8]])) == -np.inf
    assert np.array_equal(prior.sample(KEYS[7:9]), theta[7:9])  # whatever shares the call


def test_draws_under_a_constraint_are_exact():
    a, b = prior_of(UNIT, constraints="a < b").sample(KEYS).T
    assert_drawn_from(b, stats.beta(2, 1))
    assert_drawn_from(a / b, stats.uniform())


def test_a_constraint_may_rule_out_impossible_arguments():
    prior = prior_of({"s": "normal(0, 1)", "x": "normal(0, s)"}, constraints=["s > 0"])
    assert_drawn_from(prior.sample(KEYS)[:, 0], stats.halfnorm())


@pytest.mark.parametrize(
    ("priors", "constraints", "complaint"),
    [
        (
            {"mu": "normal(0, 1)", "z": "normal(mu1, 1)"},
            None,
            "priors.z uses 'mu1'.*Did you mean 'mu'",
        ),
        ({"a": "normal(b, 1)", "b": "normal(a, 1)"}, None, "depends on itself"),
        ({"s": "normal(0, 1)", "x": "normal(0, s)"}, None, "priors.x is impossible in 50%.*s = -"),
        ({"a": "normal(0, 1)", "x": "normal(a, -1)"}, None, "sd must be"),
        ({"p, q": "dirichlet(1, 1, 1)"}, None, "one number for each"),
        ({"p, q": "dirichlet(1, 0)"}, None, "above 0"),
        ({"p, q": "dirichlett(1, 1)"}, None, "Did you mean 'dirichlet'"),
        ({"p, q": "dirichlet(1, 1)", "q": "beta(1, 1)"}, None, "second prior"),
        ({"a": stats.multivariate_normal([0, 0])}, None, "2 variables, but names 1"),
        ({"a, b": stats.multinomial(3, [0.5, 0.5])}, None, "state it as a hierarchy"),
        ({"a": "posterior(run.zarr)"}, None, "with the quotes"),
        ({"a": 'posterior("nowhere.zarr")'}, None, "cannot be read"),
        (UNIT, ["a < c"], "constraints uses 'c'"),
        (UNIT, ["a - b"], "no condition"),
        (UNIT, ["a > 2"], "leave nothing of the prior"),
        (UNIT, ["a + b == 1"], "dirichlet"),
        (UNIT, ["a < 0.00001"], "too little of the prior"),
        (UNIT, [lambda a, b: a < b], "as text"),
    ],
)
def test_a_bad_joint_prior_says_what_is_wrong(priors, constraints, complaint):
    with pytest.raises(InputError, match=complaint):
        model_of(priors, constraints=constraints)


def test_a_name_with_a_comma_stays_one_parameter():
    assert prior_of({"k[1,2]": "uniform(0, 1)"}).names == ("k[1,2]",)


HISTOGRAM = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False)
TABLE = stats.rv_discrete(values=([1, 2, 7], [0.2, 0.3, 0.5]))


@pytest.mark.parametrize("given", [HISTOGRAM, HISTOGRAM(loc=3), TABLE, TABLE(loc=1)])
def test_histograms_and_tables_are_priors_that_are_stored_as_numbers(given):
    keys = json.loads(json.dumps({"priors": keys_of(model_of({"a": given}))["priors"]}))
    prior, u = stored_prior(keys).prior, np.linspace(0.01, 0.99, 20)
    values = prior.marginal(0).quantile(u)
    assert np.array_equal(values, given.ppf(u))
    exact = given.logpmf(values) if prior.discrete[0] else given.logpdf(values)
    assert np.array_equal(prior.log_density(values[:, None]), exact)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="this scipy has no random variables")
def test_scipys_random_variables_are_priors():
    normal = stats.Normal(mu=1, sigma=2)
    mixture = stats.Mixture([normal, normal + 9], weights=[0.3, 0.7])
    for given in (stats.Normal(), normal, stats.Uniform(a=1, b=3), stats.exp(normal), mixture):
        problem = abcdist.Problem(model_of({"a": given}), 0.0)
        stored = definition_of(problem, checked({"target": 1, "seed": 1}), with_code=True)
        (model,) = problem_of(stored)[0].models.values()
        prior = model._prior
        assert_drawn_from(values := prior.sample(KEYS[:300])[:, 0], given)
        np.testing.assert_allclose(prior.log_density(values[:, None]), given.logpdf(values))


def test_a_mixtures_quantiles_are_exact_between_far_modes_and_in_the_tails():
    means, sds, masses = np.array([-40.0, 0, 3]), np.array([0.01, 1, 5]), np.array([0.2, 0.7, 0.1])
    mixture = GaussianMixture(masses, means[:, None], sds[:, None, None])
    u = np.array([1e-15, 1e-4, 0.1, 0.19999, 0.20001, 0.5, 0.9, 1 - 1e-9])
    with np.errstate(all="ignore"):
        x = mixture.transform(u[None])[0, :, None]
    np.testing.assert_allclose(stats.norm.cdf(x, means, sds) @ masses, u, rtol=1e-8)
    np.testing.assert_allclose(stats.norm.sf(x, means, sds) @ masses, 1 - u, rtol=1e-8)


def test_a_kernel_in_a_funnel_has_the_density_of_its_draws():
    """Then the prior over that density has the mean 1."""
    priors = {"k": "lognormal(z, 0.3*tau)", "z": "normal(0, tau)", "tau": "loguniform(0.01, 1)"}
    prior = prior_of(priors | {"p, q, r": "dirichlet(3, 4, 5)"})
    theta = prior.sample(KEYS[:300])
    kernel = fit_product(prior, theta, np.full(300, 1 / 300), boxes=False, fixed={})
    assert [one.power for one in kernel.coordinates.substitutes] == [1, 1]
    drawn = kernel.draw(derive(6, np.arange(10_000)))
    inside, ratios = prior.allows(drawn), np.zeros(len(drawn))
    ratios[inside] = np.exp(prior.log_density(drawn[inside]) - kernel.log_density(drawn[inside]))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 100 < 0.1


def test_sbml_and_commands_need_not_use_what_only_other_priors_do():
    priors = {"k": "lognormal(mu, s)", "mu": "normal(0, 1)"}
    for simulator in (abcdist.SBML(decay()), abcdist.Command(["echo", "{k}"])):
        model = abcdist.Model(simulator, priors, constants={"s": 0.5})
        problem = abcdist.Problem(model, {"time": [1.0], "X": [3.0]})
        assert BoundProblem(problem, checked({"target": 1})).parameters == ("k", "mu")
