import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from abcdist.errors import InputError
from abcdist.models.base import Cutoff, Outcome
from abcdist.models.solvers.solving import Solving
from tests.models.solvers.differential.systems import run, solve, system

PREDATION = system({"x": "a*x - x*y", "y": "b*x*y - y"}, [1, 0.5], "a b")
POWER = system({"x": "rate * x^order"}, ["x0"], "rate order x0")
TIMES = np.array([1.1, 2.4, 3.9, 5.6, 7.5, 9.6, 11.9, 14.4])
PRIOR = np.random.default_rng(1).uniform(-10, 10, (300, 2))
OPTIONS = [{"solver": name} for name in ("auto", "rk45", "stiff")]
OPTIONS.append({"solver": "rk4", "step": 0.02})


def reference(a, b):
    def rates(t, state):
        x, y = state
        return [a * x - x * y, b * x * y - y]

    return solve_ivp(rates, (0, 14.4), [1, 0.5], "DOP853", TIMES, rtol=1e-13, atol=1e-14).y.T


@pytest.mark.parametrize("solver", ["rk45", "stiff"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-10])
def test_the_error_follows_the_tolerance(solver, rtol):
    found = solve(PREDATION, TIMES, [[1.1, 0.9]], solver=solver, rtol=rtol, atol=1e-14)[0]
    np.testing.assert_allclose(found, reference(1.1, 0.9), rtol=15 * rtol)


@pytest.mark.parametrize(("solver", "order"), [("rk4", 4), ("stiff", 5), ("rk45", 5)])
def test_each_method_has_its_order_when_the_equation_uses_time(solver, order):
    model = system({"x": "cos(t) * x"}, [1])
    times = np.arange(1, 81) * 0.1

    def error(step):
        found = solve(model, times, solver=solver, step=step, rtol=0.1).ravel()
        return np.abs(found - np.exp(np.sin(times))).max()

    assert math.log2(error(0.05) / error(0.025)) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_row_does_not_depend_on_its_neighbours(options):
    whole = run(PREDATION, TIMES, PRIOR, max_steps=2000, **options)
    order = np.random.default_rng(2).permutation(len(PRIOR))
    for rows in np.split(order, [1, 2, 9, 100]):
        part = run(PREDATION, TIMES, PRIOR[rows], max_steps=2000, **options)
        finished = part.outcomes == Outcome.OK
        assert part.outcomes.tolist() == whole.outcomes[rows].tolist()
        assert part.outputs[finished].tobytes() == whole.outputs[rows][finished].tobytes()


def test_the_number_of_lanes_changes_nothing():
    assert (
        solve(PREDATION, TIMES, PRIOR).tobytes()
        == solve(PREDATION, TIMES, PRIOR, width=1).tobytes()
    )


@pytest.mark.parametrize("power", [1, 2])
def test_a_cutoff_drops_exactly_the_rows_past_it_and_changes_no_other(power):
    observed, weights = reference(1, 1).ravel(), np.tile([1.0, 0.5, 0.0, 2.0], 4)
    whole = solve(PREDATION, TIMES, PRIOR).reshape(len(PRIOR), -1)
    costs = np.abs(whole - observed) ** power @ weights
    limit = np.sort(costs)[200]
    cut = run(PREDATION, TIMES, PRIOR, Cutoff(observed, weights, power, limit))
    assert (cut.outcomes == np.where(costs <= limit, Outcome.OK, Outcome.DROPPED)).all()
    assert cut.outputs[costs <= limit].tobytes() == whole[costs <= limit].tobytes()


def test_a_dropped_row_is_not_solved_further():
    explodes_at_one = [[1, 2, 1]]
    cutoff = Cutoff(np.zeros(2), np.ones(2), 2, 1.0)
    assert run(POWER, [0.5, 2], explodes_at_one, cutoff).outcomes[0] == Outcome.DROPPED


def test_times_may_repeat_and_equal_the_start():
    times = [0, 0, 1, 1, 1, np.nextafter(1, 2), 2]
    np.testing.assert_allclose(
        solve(POWER, times, [[-1, 1, 3]]).ravel(), 3 * np.exp(-np.array(times)), rtol=2e-6
    )
    assert solve(POWER, [0], [[-1, 1, 3]]).item() == 3


@pytest.mark.parametrize("options", OPTIONS[1:], ids=str)
def test_a_system_may_have_no_states(options):
    model = system({}, [], "a", outputs=["a*t + (t >= 2)", 7], start=-1.0)
    assert solve(model, [-1, 2], [[3]], **options).tolist() == [[[-3, 7], [7, 7]]]


def test_there_may_be_no_rows():
    assert run(POWER, [1], np.empty((0, 3))).outputs.shape == (0, 1)


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_the_default_tolerances_suit_any_unit(scale):
    from_zero = solve(system({"x": "supply - x"}, [0], "supply"), [3], [[scale]]).item()
    assert from_zero / scale == pytest.approx(1 - math.exp(-3), 3e-6)
    assert solve(POWER, [3], [[-1, 1, scale]]).item() / scale == pytest.approx(math.exp(-3), 3e-6)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_failures_are_reported_and_spare_other_rows(options):
    theta = [[1, 0.5, -1], [1, 1, math.nan], [1e4, 1, 1], [1, 2, 1], [-1, 1, 1]]
    result = run(POWER, [2], theta, **options)
    assert result.outcomes[:2].tolist() == [Outcome.NOT_FINITE] * 2
    assert set(result.outcomes[2:4]) <= {Outcome.NOT_FINITE, Outcome.TOO_MANY_STEPS}
    assert result.outcomes[4] == Outcome.OK
    assert result.outputs[4, 0] == pytest.approx(math.exp(-2), 1e-5)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_max_steps_ends_a_row(options):
    result = run(PREDATION, TIMES, [[1, 1]], max_steps=10, **options)
    assert result.outcomes[0] == Outcome.TOO_MANY_STEPS


def test_an_undefined_output_fails_a_row_only_where_it_has_weight():
    model = system({}, [], outputs=["sqrt(t - 1)"])
    for weights, outcome in ([0.0, 1.0], Outcome.OK), ([1.0, 1.0], Outcome.NOT_FINITE):
        cutoff = Cutoff(np.zeros(2), np.array(weights), 2, 10.0)
        assert run(model, [0, 2], cutoff=cutoff).outcomes[0] == outcome


def test_a_runner_can_be_pickled_and_shared_by_threads():
    runner = Solving("auto").runner(PREDATION, TIMES)
    expected = runner(PRIOR, None).outputs.tobytes()
    copy = pickle.loads(pickle.dumps(runner))
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: copy(PRIOR, None).outputs.tobytes(), range(6))) == {expected}


def test_times_and_tolerances_are_not_part_of_the_source():
    other = Solving("auto", rtol=1e-3, max_steps=7).runner(PREDATION, TIMES[:2])
    assert "def derivatives(" in other.source
    assert other.source == Solving("auto").runner(PREDATION, TIMES).source


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1], {"solver": "stif"}, "Did you mean 'stiff'"),
        ([1], {"solver": "rk4"}, "needs a step size"),
        ([-1, 1], {}, "start is 0, which is after the first output time, -1"),
        ([2, 1], {}, "never fall"),
        ([math.nan], {}, "must be finite"),
    ],
)
def test_bad_settings_are_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        Solving.read(**{"solver": "auto", **options}).runner(PREDATION, np.array(times))
