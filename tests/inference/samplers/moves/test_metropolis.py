"""Each proposal leaves the posterior as it is, even under a reference that fits it badly."""

import numpy as np
import pytest
from scipy import stats

from abcdist.inference.proposals.mixture import Components
from abcdist.inference.samplers.moves import metropolis
from abcdist.inference.samplers.moves.logits import worth_logits
from abcdist.inference.samplers.moves.metropolis import Density, Moves, evaluate, move
from abcdist.inference.samplers.moves.optimiser import folded
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.inference.samplers.moves.reference import Reference
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.runs import settings_for
from abcdist.stats.streams import derive
from tests.inference.samplers.moves.cases import line

COUNT, OPTIONS = 20_000, len(metropolis.untuned()["frequencies"])
EXACT = stats.norm(0.8, 0.2**0.5)
LOPSIDED = Reference(
    Components(np.array([0.7, 0.3]), np.array([[0.2], [0.3]]), np.array([[[0.2]], [[0.1]]])),
    np.array([[False], [True]]),
    np.array([[-9.0], [9.0]]),
)


def chance_of_no_change(option):
    rng, stated = np.random.default_rng(1), line()
    posterior = Posterior(BoundProblem(stated, settings_for(stated, {})), 0, np.arange(COUNT))
    keys = derive(7, np.arange(COUNT))
    start = evaluate(posterior, None, keys, {"points": EXACT.rvs((COUNT, 1), rng)})
    moves = Moves(Density(0, 1, 1), LOPSIDED, rng.random((50, 1)), np.eye(OPTIONS)[option], 10)
    moved = move(posterior, moves, keys, start)["points"]
    assert (moved != start["points"]).mean() > 0.5
    return stats.kstest(moved.ravel(), EXACT.cdf).pvalue


@pytest.mark.parametrize("option", range(OPTIONS))
def test_a_proposal_keeps_the_posterior(option):
    assert chance_of_no_change(option) > 1e-4


def test_that_test_fails_if_the_reference_is_left_out_of_the_ratio(monkeypatch):
    monkeypatch.setattr(Reference, "log_density", lambda reference, x: np.zeros(len(x)))
    assert chance_of_no_change(2) < 1e-4


@pytest.mark.parametrize("size", [2, 3])
def test_the_reference_draws_from_its_own_density(size):
    factor = np.tril(np.ones((size, size)))
    reference = Reference(
        Components(np.ones(1), np.ones((1, size)), factor[None]),
        np.zeros((1, size), bool),
        np.zeros((2, size)),
    )
    exact = stats.multivariate_t(np.ones(size), factor @ factor.T, reference.freedom)
    points = reference.draw(derive(3, np.arange(COUNT)))
    np.testing.assert_allclose(reference.log_density(points), exact.logpdf(points), rtol=1e-10)
    marginal = stats.t(reference.freedom, 1, size**0.5)
    assert stats.kstest(points[:, -1], marginal.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("bounds", "mean"), [((1, 3), -1.0), ((1, np.inf), -1.0), ((-np.inf, 3), 1.0)]
)
def test_in_logits_it_does_so_too(bounds, mean):
    parts = Components(np.ones(1), np.full((1, 1), mean), np.full((1, 1, 1), 0.3))
    reference = Reference(parts, np.ones((1, 1), bool), np.array(bounds, float)[:, None])
    grid = np.linspace(1, 3, 20_001)[1:-1]
    below = np.cumsum(np.exp(reference.log_density(grid[:, None]))) * 1e-4
    points = reference.draw(derive(3, np.arange(COUNT)))
    assert below[-1] == pytest.approx(1, abs=1e-3)
    assert stats.kstest(points[:, 0], lambda x: np.interp(x, grid, below)).pvalue > 1e-4


def test_a_free_coordinate_gets_a_logit_but_a_ridge_and_a_peak_do_not():
    free, along, noise, peak = np.random.default_rng(1).random((4, 2000))
    points = np.column_stack([free, along, 0.6 * along + 0.001 * noise, 0.5 + 0.01 * peak])
    flags = worth_logits(points, np.full(2000, 1 / 2000), np.array([[0.0] * 4, [1.0] * 4]))
    assert flags.tolist() == [True, False, False, False]


def test_points_are_reflected_into_a_box_with_or_without_sides():
    bounds = np.array([[0, 0, -np.inf, -np.inf], [1, np.inf, 1, np.inf]])
    points = np.array([[2.25, -2, 3, 5], [-0.25, 2, -3, -5]])
    assert folded(points, bounds).tolist() == [[0.25, 2, -1, 5], [0.25, 2, -3, -5]]
