import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from abcdist.models.base import Outcome
from abcdist.models.solvers.differential.sparsity import eliminate
from tests.models.solvers.differential.systems import run, solve, system

ROBERTSON = system(
    {"x": "-0.04*x + 1e4*y*z", "y": "0.04*x - 1e4*y*z - 3e7*y^2", "z": "3e7*y^2"}, [1, 0, 0]
)


@pytest.mark.parametrize("solver", ["stiff", "auto"])
def test_robertson_matches_scipy(solver):
    def rates(t, state):
        x, y, z = state
        return [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y * y, 3e7 * y * y]

    times = np.logspace(-4, 9, 14)
    exact = solve_ivp(rates, (0, 1e9), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-22).y.T
    found = solve(ROBERTSON, times, solver=solver, rtol=1e-9, atol=1e-20, max_steps=10_000)
    np.testing.assert_allclose(found[0], exact, rtol=1e-7)


def test_the_explicit_solver_alone_gives_up_on_robertson():
    assert run(ROBERTSON, [1e5], solver="rk45").outcomes[0] == Outcome.TOO_MANY_STEPS


@pytest.mark.parametrize("solver", ["stiff", "auto"])
def test_van_der_pol_matches_scipy_whether_stiff_or_not(solver):
    model = system({"x": "mu * v", "v": "mu * (mu * (1 - x^2) * v - x)"}, [2, 0], "mu")
    times, strengths = [0.5, 1, 2, 3], [1.0, 30.0, 1000.0]
    found = solve(model, times, np.c_[strengths], solver=solver, rtol=1e-9, atol=1e-12)
    for mu, row in zip(strengths, found, strict=True):

        def rates(t, state, mu=mu):
            x, v = state
            return [mu * v, mu * (mu * (1 - x * x) * v - x)]

        exact = solve_ivp(rates, (0, 3), [2, 0], "LSODA", times, rtol=1e-12, atol=1e-14).y.T
        np.testing.assert_allclose(row, exact, rtol=1e-6)


def test_auto_solves_every_degree_of_stiffness_in_few_steps():
    model = system({"x": "-k * (x - cos(t)) - sin(t)"}, [2], "k")
    rates, times = np.logspace(-2, 12, 57)[:, None], np.array([1.0, 10.0])
    found = solve(model, times, rates, max_steps=2000)[..., 0]
    np.testing.assert_allclose(found, np.cos(times) + np.exp(-rates * times), atol=1e-5)


def test_an_infinite_slope_in_the_jacobian_is_no_failure():
    model = system({"x": "1", "y": "sqrt(x)"}, [0, 0])
    assert solve(model, [4], solver="stiff")[0, 0, 1] == pytest.approx(16 / 3, 1e-5)


@pytest.mark.parametrize(("species", "reactions"), [(9, 20), (50, 100), (40, 400)])
def test_a_sparse_network_matches_the_matrix_exponential(species, reactions):
    rng = np.random.default_rng(species)
    matrix = np.zeros((species, species))
    for _ in range(reactions):
        (source, product), rate = rng.choice(species, 2, replace=False), 10 ** rng.uniform(-2, 5)
        matrix[[source, product], source] += [-rate, rate]
    ode = {
        f"x{i}": " + ".join(["0", *(f"{row[j]} * x{j}" for j in np.flatnonzero(row))])
        for i, row in enumerate(matrix)
    }
    found = solve(system(ode, [1] * species), [0.01, 20], rtol=1e-8, max_steps=3000)[0]
    exact = [expm(matrix * time).sum(axis=1) for time in (0.01, 20)]
    np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-8)


def test_a_hub_is_eliminated_last_so_that_nothing_fills_in():
    spokes = range(1, 40)
    pattern = [(i, i) for i in range(40)] + [(0, i) for i in spokes] + [(i, 0) for i in spokes]
    assert len(eliminate(40, pattern).entries) == len(pattern)


def test_a_solution_that_explodes_is_given_up_at_its_pole():
    """If a lane crawled on there, this allowance of steps would last for hours."""
    rates = np.geomspace(0.6, 100, 400)[:, None]
    result = run(system({"x": "k*x^2"}, [1], "k"), [2], rates, solver="stiff", max_steps=10**11)
    assert (result.outcomes == Outcome.TOO_MANY_STEPS).all()
