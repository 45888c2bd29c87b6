import numpy as np
import pytest
from scipy import stats

from abcdist.stats.distributions import FAMILIES
from tests.models.runs import LEVEL, chance_of, seeds

EXACT = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": stats.loguniform,
    "integer": lambda low, high: stats.randint(low, high + 1),
    "normal": stats.norm,
    "truncnormal": lambda m, s, low, high: stats.truncnorm((low - m) / s, (high - m) / s, m, s),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    "exponential": lambda scale: stats.expon(scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": stats.beta,
    "chisquare": stats.chi2,
    "rayleigh": lambda scale: stats.rayleigh(scale=scale),
    "laplace": stats.laplace,
    "loglaplace": lambda location, scale: stats.loglaplace(1 / scale, scale=np.exp(location)),
    "studentt": stats.t,
    "cauchy": stats.cauchy,
    "poisson": stats.poisson,
    "binomial": lambda n, p: stats.binom(int(n), p),
    "negbinomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
}
CASES = [
    ("uniform", -1, 3),
    ("loguniform", 0.01, 50),
    ("integer", -2, 7),
    ("normal", 3, 0.5),
    ("truncnormal", 1, 2, 0, np.inf),
    ("truncnormal", 1, 2, -1, 1.5),
    ("truncnormal", 0, 1, 40, 41),
    ("truncnormal", 0, 1, -np.inf, np.inf),
    ("lognormal", 1, 0.7),
    ("exponential", 3),
    ("gamma", 0.05, 2),
    ("gamma", 1, 2),
    ("gamma", 1e6, 2),
    ("beta", 0.5, 0.7),
    ("beta", 20, 3),
    ("chisquare", 3),
    ("rayleigh", 2),
    ("laplace", -1, 0.3),
    ("loglaplace", 1, 0.7),
    *[("studentt", df, 2, 0.5) for df in (0.5, 4, 1e6)],
    ("cauchy", 1, 3),
    *[("poisson", mean) for mean in (0.3, 9.9, 10, 47.3, 1e6)],
    *[("binomial", n, p) for n, p in [(1, 0.3), (12, 0.8), (20, 0.5), (1000, 0.004)]],
    *[("binomial", n, p) for n, p in [(1000, 0.011), (1000, 0.7), (1e7, 1e-5)]],
    ("negbinomial", 20, 0.5),
    ("negbinomial", 3, 100),
]


def noise(name, arguments):
    made, possible = FAMILIES[name].as_noise([np.asarray(float(value)) for value in arguments])
    assert possible
    return made


def draw(name, arguments, count=100_000):
    return noise(name, arguments).draw(seeds(count))


def test_every_family_has_a_case():
    assert {name for name, *_ in CASES} == set(FAMILIES)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_draws_and_densities_match_scipy(case):
    name, *arguments = case
    exact, drawn = EXACT[name](*arguments), draw(name, arguments)
    discrete = hasattr(exact.dist, "logpmf")
    assert chance_of(drawn, exact.cdf) > LEVEL
    assert not discrete or (drawn == np.rint(drawn)).all()
    density = noise(name, arguments).log_likelihood(drawn[:50])
    expected = (exact.logpmf if discrete else exact.logpdf)(drawn[:50])
    np.testing.assert_allclose(density, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("case", "mean", "variance"),
    [(("poisson", 1e13), 1e13, 1e13), (("binomial", 1e15, 0.25), 2.5e14, 1.875e14)],
)
def test_huge_counts_keep_their_spread(case, mean, variance):
    assert chance_of((draw(case[0], case[1:]) - mean) / variance**0.5, stats.norm.cdf) > LEVEL


@pytest.mark.parametrize(
    ("case", "value"),
    [
        (("poisson", 0), 0),
        (("binomial", 0, 0.5), 0),
        (("binomial", 7, 0), 0),
        (("binomial", 7, 1), 7),
        (("negbinomial", 0, 2), 0),
        (("integer", 4, 4), 4),
    ],
)
def test_a_certain_count_is_drawn_and_has_probability_one(case, value):
    name, *arguments = case
    assert (draw(name, arguments, 100) == value).all()
    with np.errstate(all="ignore"):
        density = noise(name, arguments).log_likelihood(np.array([value, value + 1.0]))
    assert density.tolist() == pytest.approx([0, -np.inf])


@pytest.mark.parametrize("name", ["gamma", "beta", "poisson", "binomial", "negbinomial"])
def test_rejection_sampling_ends_for_extreme_arguments(name):
    family, extremes = FAMILIES[name], [0, 5e-324, 1e-300, 1e-17, 1, 2.0**53, 1e300, 1.7e308]
    grids = np.meshgrid(*[extremes] * len(family.arguments()))
    made, possible = family.as_noise([grid.ravel() for grid in grids])
    assert not (made.draw(seeds(possible.size)) < 0).any()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_name_means_the_same_as_a_prior_and_as_noise(case):
    name, *arguments = case
    prior, drawn = FAMILIES[name].as_prior([*map(float, arguments)]), draw(name, arguments, 50)
    expected = noise(name, arguments).log_likelihood(drawn)
    np.testing.assert_allclose(prior.log_density(drawn), expected, rtol=1e-7, atol=1e-7)
