import json
import re

import numpy as np
import pytest

from abcdist.errors import InputError
from abcdist.models.base import Binding
from abcdist.models.language.equations import ODE
from abcdist.models.measurements import Measurements
from tests.models.runs import binding, simulate

SIR = {
    "ode": {"S": "-gamma*S*I", "I": "gamma*S*I - v*I", "R": "v*I"},
    "initial": {"S": 40, "I": 1, "R": 0},
}


def sir(**changes):
    return ODE(**(SIR | changes))


def test_parameters_constants_start_and_observe_give_the_closed_form():
    model = ODE(
        {"N": "-lambda*N", "E": "lambda*N"},
        initial={"E": "total - N", "N": "N0"},
        start=2,
        observe={"scaled by t": "β*t*N"},
    )
    values, _ = simulate(
        model,
        [2, 3, 3, 5],
        columns=["E", "scaled by t"],
        constants={"total": 100, "β": "1/4"},
        **{"lambda": 0.5, "N0": 80},
    )
    times = np.array([2, 3, 3, 5])
    left = 80 * np.exp(-0.5 * (times - 2))
    np.testing.assert_allclose(values[0], np.column_stack([100 - left, times * left / 4]), 1e-5)


def test_a_model_may_take_the_names_t_and_pi_for_itself():
    values, _ = simulate(ODE({"t": "pi"}, initial={"t": 1}), [2], pi=3)
    assert values.item() == pytest.approx(7)


def test_the_description_is_strict_json_that_rebuilds_the_model():
    model = sir(start=np.float32(1), observe={"y": "poisson(I)"}, rtol=1e-8, max_steps=1e4)
    described = json.loads(json.dumps(model.describe(), allow_nan=False))
    assert next(iter(described)) == "ode"
    assert ODE(**described).describe() == model.describe()
    assert described.items() >= {**SIR, "start": 1, "rtol": 1e-8, "max_steps": 10_000}.items()


def test_generated_code_can_be_printed_and_holds_none_of_the_users_names():
    model = ODE({"prey": "-__import__*prey"}, initial={"prey": 1}, observe={"y": "poisson(prey)"})
    source = model.source(binding(["__import__"], [1], ["y"]))
    assert "def " in source
    assert not re.search("prey|__import__", source)


def test_columns_match_exactly_first_and_then_blind_to_case_and_spacing():
    model = ODE({"S": 0, "s": 0, "x_1": 0}, initial={"S": 1, "s": 2, "x_1": 3}, observe={"A b": 4})
    values, _ = simulate(model, [1], columns=["s", "S", " X 1", "ab"])
    assert values.ravel().tolist() == [2, 1, 3, 4]
    assert [model.produces(name) for name in ("X1", "A  B", "x", "")] == [True, True, False, False]
    with pytest.raises(InputError, match="both 'S' and 's'"):
        model.bind(binding([], [1], [" s"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ode": "-k*x"}, "ode should be a table"),
        ({"ode": {}}, "ode is empty"),
        ({"ode": {"dS/dt": "1"}}, "ode has the key 'dS/dt', which cannot be a state's name"),
        ({"ode": {1: "1"}}, "ode has the key 1"),
        ({"ode": {"S": ["1"]}}, "ode.S should be a number, or a formula in quotes"),
        ({"ode": {"S": "2 S"}}, "ode.S has an unexpected 'S', at character 3"),
        ({"ode": {f"x{n}": 0 for n in range(2001)}}, "the limit is 2,000"),
        ({"initial": {"S": 1, "I": 1}}, "initial gives no value for 'R'"),
        ({"initial": {"s": 1}}, "initial.s is not a state of ode. Did you mean 'S'?"),
        ({"initial": {"S": True}}, "initial.S should be a number"),
        ({"initial": {"S": np.nan}}, "initial.S should be finite"),
        ({"initial": {"S": 10**400}}, "initial.S should be finite"),
        ({"start": "0"}, "start should be a number"),
        ({"observe": ["I"]}, "observe should be a table"),
        ({"observe": {"y": None}}, "observe.y should be a number, or a formula"),
        ({"solver": "rk54"}, "Did you mean 'rk4"),
        ({"solver": ["auto"]}, "which is not a solver"),
        ({"solver": "gillespie"}, "State the model as reactions"),
        ({"solver": "rk4"}, "needs a step size"),
        ({"solver": "rk4", "step": 0.1, "rtol": 1e-3}, "rtol has no effect with solver 'rk4'"),
        ({"step": 0}, "step is 0, but should be above 0"),
        ({"rtol": 1}, "rtol is 1"),
        ({"rtol": 1e-20}, "rtol is 1e-20"),
        ({"atol": -1}, "atol is -1"),
        ({"max_steps": 2.5}, "max_steps is 2.5"),
    ],
)
def test_a_bad_statement_is_refused_at_once(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        sir(**changes)


def slope(text):
    return {"ode": SIR["ode"] | {"I": text}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            slope("gama*S*I - v*I"),
            "ode.I uses 'gama', which is not a state, a prior or a constant. Did you mean 'gamma'?",
        ),
        (slope("time"), "Time is called t"),
        (slope("amount(S)"), "only SBML models"),
        (slope("delay(I, -2)"), "ode.I has a delay of -2"),
        (slope("delay(v, 2)"), "delays 'v', but only a state"),
        (slope("I*log(-1)"), "ode.I has a part that is undefined"),
        ({"initial": {"S": "1/0", "I": 1, "R": 0}}, "initial.S is infinite"),
        ({"initial": {"S": "S0", "I": 1, "R": 0}}, "initial.S uses 'S0'"),
        ({"initial": {"S": "I", "I": "S", "R": 0}}, "depends on itself"),
        ({"initial": {"S": "delay(I, 1)", "I": 1, "R": 0}}, "nothing precedes the start"),
        ({"observe": {"unused": "Q"}}, "observe.unused uses 'Q'"),
        ({"start": 2}, "start is 2, which is after the first time asked for. Set start = 1"),
    ],
)
def test_a_bad_formula_is_refused_when_it_is_bound(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        sir(**changes).bind(binding(["gamma", "v"], [1, 2], ["I"]))


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (binding(["gamma", "v", "w"], [1], ["I"]), "priors.w is not used by the model"),
        (
            Binding(
                ("gamma", "v", "sd"), Measurements.from_array(np.ones((1, 1)), np.ones(1), ["I"])
            ),
            "priors.sd is used only by observe.cases",
        ),
        (binding(["gamma", "v", "S"], [1], ["I"]), "priors.S has the name of a state"),
        (binding(["gamma"], [1], ["I"], v=1, R=1), "constants.R has the name of a state"),
        (binding(["gamma"], [1], ["I"], v=[1]), "constants.v should be a number"),
        (binding(["gamma"], [1], ["I"], v="gamma"), "constants.v uses 'gamma'"),
        (binding(["gamma"], [1], ["I"], v="inf", gamma=1), "constants.gamma also has a prior"),
        (binding(["gamma", "v"], [1], ["case"]), "column 'case'. Did you mean 'cases'?"),
        (binding(["gamma", "v"], [2, 1], ["I"]), "in rising order"),
        (Binding(("gamma", "v"), Measurements.blank((3,))), "the data has no times"),
        (
            Binding(("gamma", "v"), Measurements.blank((1, 2), np.ones(1))),
            "does not name its columns",
        ),
    ],
)
def test_priors_constants_and_data_must_fit_the_model(wanted, message):
    noise = "normal(I, sd)" if "sd" in wanted.parameters else "I"
    with pytest.raises(InputError, match=re.escape(message)):
        sir(observe={"cases": noise}).bind(wanted)


def test_many_functions_of_time_in_an_output_are_tabulated_and_right():
    terms = " + ".join(f"x*cos({k}*t)" for k in range(1, 15))
    model = ODE({"x": "-k*x"}, initial={"x": 1}, observe={"y": terms, "z": "increase(x)"})
    wanted, times = binding(["k"], [0.5, 1, 1, 3], ["y", "z"]), np.array([0.5, 1, 1, 3])
    assert "cos" not in model.source(wanted)
    rates = np.linspace(0.1, 2, 19)[:, None]
    found = model.bind(wanted)(rates, np.zeros(19, np.uint64)).outputs.reshape(19, 4, 2)
    x, before = np.exp(-rates * times), np.exp(-rates * [0, 0.5, 0.5, 1])
    cosines = np.cos(np.outer(np.arange(1, 15), times)).sum(axis=0)
    assert found == pytest.approx(np.stack([x * cosines, x - before], axis=-1), abs=1e-5)
