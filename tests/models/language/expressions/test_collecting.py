import numpy as np
import pytest

from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.collecting import collected
from abcdist.models.language.expressions.parser import parse
from abcdist.models.language.expressions.tree import Call, Name, Number, walk
from abcdist.models.solvers.differential.jumps import dependents
from tests.models.solvers.differential.systems import solve, system

STATES = {Name("x"), Name("y")}


def rearranged(*trees):
    return collected(trees, dependents(trees, STATES))


def operations(*trees):
    """Those that a solver repeats at every stage."""
    return sorted(node.operator for node in dependents(trees, STATES) if isinstance(node, Call))


@pytest.mark.parametrize("seed", range(20))
def test_random_formulas_that_share_parts_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    nodes = [*map(Name, "xyab"), Number(0.0), Number(-1.0), Number(2.5)]
    for _ in range(60):
        operator = rng.choice(["add", "add", "sub", "sub", "mul", "div", "neg", "tanh"])
        count = 1 if operator in ("neg", "tanh") else 2
        first, second = nodes[-rng.integers(1, 4)], nodes[rng.integers(len(nodes))]
        if operator == "div":
            second = Call("add", (Number(1.5), Call("tanh", (second,))))
        nodes.append(Call(str(operator), (first, second)[:count]))
    values = dict(zip("xyab", rng.uniform(0.5, 1.5, (4, 10)), strict=True))
    trees = nodes[-3:]
    largest = max(np.abs(evaluate(node, values)).max() for node in walk(*trees))
    for tree, new in zip(trees, rearranged(*trees), strict=True):
        assert np.abs(evaluate(new, values) - evaluate(tree, values)).max() < 1e-11 * largest


def test_fixed_factors_and_divisors_leave_one_multiplication():
    assert operations(*rearranged(parse("cell * k * x / K / cell"))) == ["mul"]


def test_a_catalyst_and_a_rate_of_zero_cost_nothing():
    assert rearranged(parse("-k*x*y + y + k*x*y + 0*x*y")) == [Name("y")]


def test_zero_times_what_is_undefined_stays_undefined():
    (tree,) = rearranged(parse("y + 0*sqrt(x)"))
    assert np.isnan(evaluate(tree, {"x": -1.0, "y": 1.0}))


def test_a_step_keeps_its_exact_argument():
    (tree,) = rearranged(parse("floor(x / a)"))
    assert evaluate(tree, {"x": 49.0, "a": 49.0}) == 1  # 49 * (1 / 49) is less than 1


def test_a_fast_exchange_conserves_its_total_for_a_long_time():
    model = system({"x": "-a*x/3 + b*y", "y": "a*x/3 - b*y"}, [1, 0], "a b")
    found = solve(model, [1e6], [[7e9, 1.1e9], [1.3e8, 3.7e9]], max_steps=500)
    np.testing.assert_allclose(found.sum(axis=2), 1, rtol=1e-9)
