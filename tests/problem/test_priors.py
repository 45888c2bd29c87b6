import numpy as np
import pytest
from scipy import integrate, stats

from abcdist import InputError
from abcdist.problem.joint.stated import stored_prior
from abcdist.problem.marginals import as_distribution, stored_distribution

EXACT = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "loguniform(1e-3, 10)": stats.loguniform(1e-3, 10),
    "integer(37, 100)": stats.randint(37, 101),
    "normal(mean=2, sd=3)": stats.norm(2, 3),
    "truncnormal(1, 2, 0, 4)": stats.truncnorm(-0.5, 1.5, 1, 2),
    "truncnormal(0, 1, 40, inf)": stats.truncnorm(40, np.inf),
    "truncnormal(0, 1, -inf, -9)": stats.truncnorm(-np.inf, -9),
    "lognormal(log(0.4), 0.5)": stats.lognorm(0.5, scale=0.4),
    "exponential(2)": stats.expon(scale=2),
    "gamma(3, 0.5)": stats.gamma(3, scale=0.5),
    "beta(0.5, 2)": stats.beta(0.5, 2),
    "chisquare(3)": stats.chi2(3),
    "rayleigh(2)": stats.rayleigh(scale=2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "loglaplace(log(3), 0.5)": stats.loglaplace(2, scale=3),
    "studentt(3, 1, scale=2)": stats.t(3, 1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "truncated(cauchy(0, 2), 0, inf)": stats.halfcauchy(scale=2),
    "truncated(normal(1, 2), low=0, high=4)": stats.truncnorm(-0.5, 1.5, 1, 2),
    "truncated(normal(0, 1), 40, inf)": stats.truncnorm(40, np.inf),
    "truncated(normal(0, 1), -inf, -100)": stats.truncnorm(-np.inf, -100),
    "truncated(truncnormal(0, 1, 1, 5), 0, 2)": stats.truncnorm(1, 2),
    "truncated(laplace(0, 1), 5000, 5003)": stats.truncexpon(3, 5000),
    "truncated(gamma(1, 2), 4000, inf)": stats.expon(4000, 2),
    "truncated(loguniform(1e-9, 1e9), 1e-20, 10)": stats.loguniform(1e-9, 10),
    "truncated(uniform(0, 9), 2, 20)": stats.uniform(2, 7),
    "poisson(7.5)": stats.poisson(7.5),
    "binomial(12, 0.3)": stats.binom(12, 0.3),
    "negbinomial(6, 2)": stats.nbinom(2, 0.25),
}
U = np.array([1e-6, 0.013, 0.3, 0.51, 0.87, 1 - 1e-6])


@pytest.mark.parametrize("text", EXACT)
def test_quantiles_and_densities_agree_with_scipy(text):
    frozen = EXACT[text]
    for given in (text, frozen):
        prior = stored_distribution(as_distribution(given).describe())
        np.testing.assert_allclose(prior.quantile(U), frozen.ppf(U), rtol=1e-8)
        low, high = frozen.support()
        x = np.append(frozen.ppf(U), [low - 1, high + 1, frozen.median() + 0.5])
        x = x[np.isfinite(x)]
        exact = frozen.logpmf(x) if prior.discrete else frozen.logpdf(x)
        np.testing.assert_allclose(prior.log_density(x), exact, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "truncated(lognormal(0, 5), 1e-5, 1e5)",
        "truncated(loglaplace(0, 3), 1e-5, 1e5)",
        "truncated(loglaplace(0, 1), 1e-30, 1e-20)",
        "truncated(lognormal(0, 0.1), 1e3, 1e13)",
        "truncated(gamma(3, 1), 2000, 2010)",
        "truncated(gamma(400, 1), 1, 2)",
        "truncated(chisquare(4), 1, 9)",
        "truncated(beta(2, 900), 0.9, 0.95)",
        "truncated(studentt(900, 0, 1), 200, 210)",
        "truncated(studentt(3, 0, 1), 1e6, 1e8)",
        "truncated(rayleigh(1), 50, 51)",
        "truncated(exponential(1), 1e-12, 1e-9)",
    ],
)
def test_a_truncated_density_integrates_to_its_quantiles_however_far_out(text):
    prior = stored_distribution(as_distribution(text).describe())
    assert prior.log_scale == ("(log" in text)
    shares = np.array([0.001, 0.3, 0.51, 0.999])
    for share, end in zip(shares, prior.quantile(shares), strict=True):
        x = np.geomspace(prior.low, end, 20_001)
        mass = integrate.simpson(np.exp(prior.log_density(x)) * x, x=np.log(x))
        assert mass == pytest.approx(share, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ("uniform(10, -10)", "bounds are reversed"),
        ("integer(5, 1)", "bounds are reversed"),
        ("uniform(1, 1)", "constants"),
        ("unifrom(0, 1)", "Did you mean 'uniform'"),
        ("uniform(0)", r"should be uniform\(low, high\)"),
        ("normal(0, sigma=1)", r"should be normal\(mean, sd\)"),
        ("uniform(0, inf)", "must be finite"),
        ("loguniform(-3, 2)", "not their logarithms"),
        ("integer(0.5, 3)", "whole numbers"),
        ("normal(0, 0)", "sd must be above 0"),
        ("normal(0, a)", "only numbers"),
        ("truncated(normal(0, 1), 2, 1)", "bounds are reversed"),
        ("truncated(normal(0, 1), 2)", "should be truncated"),
        ("truncated(0, 1, 2, 3)", "should be truncated"),
        ("truncated(gamma(2, 1), -2, -1)", "lies between 0 and inf"),
        ("truncated(poisson(2), 1, 5)", "discrete"),
        ("truncated(normal(0, 1e20), 0, 1)", r"write uniform\(0, 1\)"),
        (3.0, "constants"),
        (stats.norm, "frozen scipy distribution"),
        (stats.multivariate_normal([0, 0]), "one variable"),
        (stats.norm([0, 1], 1), "several distributions"),
        (stats.uniform(1, -1), "impossible arguments"),
    ],
)
def test_a_bad_prior_says_what_is_wrong(given, complaint):
    with pytest.raises(InputError, match=complaint):
        as_distribution(given)


def test_a_stored_prior_that_is_code_stays_unknown_beside_the_others():
    priors = {"a": "loguniform(1, 9)", "b": {"custom": {"attachment": "1"}}}
    prior = stored_prior({"priors": priors}).prior
    assert (prior.marginal(0).support, prior.marginal(1)) == ((1, 9), None)
    assert prior.log_scale.tolist() == [True, False]
    with pytest.raises(InputError, match="never runs"):
        prior.log_density(np.ones((1, 2)))
