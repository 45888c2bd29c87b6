import numpy as np
import pytest
from scipy import special, stats

from abcdist.inference.proposals.mixture import Components
from abcdist.inference.samplers.moves.reference import FRESH, Reference
from abcdist.stats.streams import derive

COUNT = 100_003
BOUNDS = np.array([[-1, 2, -np.inf], [3, np.inf, 5]])
FACTOR = np.array([[0.5, 0, 0], [0.3, 0.4, 0], [-0.2, 0.1, 0.7]])
PARTS = Components(
    np.array([0.3, 0.7]), np.array([[0.5, -1, 0], [1, 3, 2]]), np.array([FACTOR, FACTOR / 4])
)
MIXTURE = Reference(PARTS, np.array([[True] * 3, [False] * 3]), BOUNDS)


def logits(points):
    a, b, c = points.T
    return np.column_stack([special.logit((a + 1) / 4), np.log(b - 2), -np.log(5 - c)])


def law(k):
    factor = PARTS.factors[k]
    return stats.multivariate_t(PARTS.means[k], factor @ factor.T, MIXTURE.freedom, seed=k)


def exact_draws():
    a, b, c = law(0).rvs(int(0.3 * COUNT)).T
    bent = np.column_stack([4 * special.expit(a) - 1, 2 + np.exp(b), 5 - np.exp(-c)])
    return np.vstack([bent, law(1).rvs(COUNT - len(bent))])


def test_the_density_and_the_shares_are_those_of_the_mixture():
    points = exact_draws()[:1001]
    a, b, c = points.T
    first = 0.3 * law(0).pdf(logits(points)) * 4 / ((a + 1) * (3 - a) * (b - 2) * (5 - c))
    total = first + 0.7 * law(1).pdf(points)
    np.testing.assert_allclose(MIXTURE.log_density(points), np.log(total), atol=1e-9)
    np.testing.assert_allclose(MIXTURE.shares(points)[0], first / total, atol=1e-9)


@pytest.mark.parametrize("size", [FRESH, 1, 0.6, 0.08])
def test_a_step_leaves_the_mixture_as_it_is_and_is_reversible(size):
    start = exact_draws()
    moved = MIXTURE.step(start, np.full(COUNT, float(size)), derive(1, np.arange(COUNT)))
    for view in (*np.eye(3), [1, -1, 0], [1, 1, 1]):
        assert stats.ks_2samp(moved @ view, start @ view).pvalue > 1e-3
    before, after = MIXTURE.log_density(start), MIXTURE.log_density(moved)
    assert stats.ks_2samp(before, after).pvalue > 1e-3
    assert stats.binomtest(int((after > before).sum()), COUNT).pvalue > 1e-3


def test_a_point_moves_alike_beside_any_others():
    start, keys = exact_draws()[::2000], derive(2, np.arange(51))
    sizes = np.resize([FRESH, 0.5, FRESH], 51)
    alone = [MIXTURE.step(start[[k]], sizes[[k]], keys[[k]]) for k in range(51)]
    assert np.vstack(alone).tobytes() == MIXTURE.step(start, sizes, keys).tobytes()


def test_many_dimensions_have_the_right_radius():
    size = 75
    parts = Components(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    wide = Reference(parts, np.zeros((1, size), bool), np.tile([[-np.inf], [np.inf]], size))
    squares = (wide.draw(derive(3, np.arange(20_000))) ** 2).mean(axis=1)
    assert stats.kstest(squares, stats.f(size, wide.freedom).cdf).pvalue > 1e-3
