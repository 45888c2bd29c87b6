import numpy as np

from abcdist.inference.samplers.emulation.ridge import ridge_regressions

COUNT = 40


def fitted(covariates, points):
    moments = np.cov(np.vstack([covariates, points]), bias=True)[None]
    slopes, errors, _ = ridge_regressions(moments, len(covariates), np.array([COUNT]), 2.0)
    return slopes[0], errors[0]


def test_a_thin_direction_stays_thin_beside_a_noisy_one():
    """A fixed penalty would leave errors of 0.2 across it."""
    x, noise, slight = np.random.default_rng(1).standard_normal((3, COUNT))
    slopes, errors = fitted(x[None], [x + noise + 0.01 * slight, -noise])
    assert abs(slopes.sum() - 1) < 4 * 0.01 / np.sqrt(COUNT)
    assert 0.005 < np.sqrt(errors.sum()) < 0.015


def test_a_slope_that_explains_nothing_gets_the_whole_penalty():
    x, y = np.random.default_rng(2).standard_normal((2, COUNT))
    y -= x * (np.polyfit(x, y, 1)[0] - 0.02)
    slopes, _ = fitted(x[None], y[None])
    np.testing.assert_allclose(slopes, 0.02 * x.var() / (x.var() + 2 / COUNT))
