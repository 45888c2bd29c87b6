import numpy as np
import pandas as pd
import pytest

import abcdist
from abcdist.analysis import plots

TIMES = np.array([1.0, 2.0, 3.0])


@pytest.fixture(scope="module")
def decay():
    """Two models, both near the data: exponential decay, and a constant."""
    falling = abcdist.ODE({"x": "-k*x", "gone": "k*x"}, initial={"x": 1, "gone": 0})
    level = abcdist.ODE({"x": "0", "gone": "0"}, initial={"x": "c", "gone": 0})
    models = {
        "falling": abcdist.Model(falling, {"k": "uniform(0, 1)"}),
        "level": abcdist.Model(level, {"c": "uniform(0, 1)"}),
    }
    problem = abcdist.Problem(models, {"x": np.exp(-0.2 * TIMES)}, times=TIMES)
    return abcdist.run(problem, tolerances=[0.6, 0.3], particles=400, seed=1, workers=0)


def test_predictions_follow_the_closed_form_at_new_times_and_in_unobserved_states(decay):
    prediction = decay.predict([0, 10], columns=["x", "gone"], model="falling", draws=4000)
    exact = np.average(np.exp(-10 * decay.parameters("falling")["k"]), 0, decay.weights("falling"))
    late = prediction.outputs[:, 1]
    assert prediction.quantiles()[:, 0].tolist() == [[1, 0]] * 3
    assert late[:, 0].mean() == pytest.approx(exact, abs=4 * late[:, 0].std() / 4000**0.5)
    assert late.sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert [axes.get_title("left") for axes in plots.bands(decay, prediction=prediction).axes] == [
        "x",
        "gone",
    ]


def test_models_are_drawn_by_their_probabilities(decay):
    prediction = decay.predict(draws=4000)
    constant = np.ptp(prediction.outputs, axis=(1, 2)) == 0
    assert np.array_equal(constant, prediction.models == "level")
    assert 0.1 < constant.mean() < 0.9
    assert constant.mean() == pytest.approx(decay.probabilities()["level"], abs=2 / 4000**0.5)


def normal(theta, rng):
    return rng.normal(theta["mean"], 1.0)


def test_a_stored_function_gives_the_conjugate_predictive_law(tmp_path):
    model = abcdist.Model(normal, {"mean": "normal(0, 1)"}, vectorized=True)
    archive = tmp_path / "run.zarr"
    abcdist.run(abcdist.Problem(model, 2.0), target=0.05, seed=1, workers=0, archive=archive)
    result = abcdist.load(archive)
    outputs = result.predict(draws=5000).outputs
    error = np.sqrt(0.5 / result.populations[-1].ess + 1.5 / 5000)
    assert outputs.mean() == pytest.approx(1.0, abs=4 * error)
    assert outputs.var() == pytest.approx(1.5, abs=4 * error * 3**0.5)
    assert np.array_equal(outputs, result.predict(draws=5000).outputs)
    assert not np.array_equal(outputs, result.predict(draws=5000, seed=2).outputs)


def test_failed_draws_are_marked_and_left_out_of_quantiles(caplog):
    growth = abcdist.ODE({"x": "k*x^2"}, initial={"x": 1})  # infinite at time 1 / k
    problem = abcdist.Problem(
        abcdist.Model(growth, {"k": "uniform(0, 1)"}), {"x": [1]}, times=[0.1]
    )
    result = abcdist.run(problem, tolerances=[9], particles=400, seed=1, workers=0)
    prediction = result.predict([2.0], draws=400)
    assert prediction.failed.sum() == pytest.approx(np.sum(result.parameters()["k"] > 0.5), abs=2)
    assert np.isfinite(prediction.quantiles()).all()
    assert "predictions failed" in caplog.text


CALENDAR = [
    np.array([1, 2], dtype="M8[D]"),
    np.array([1, 2], dtype="m8[ns]"),
    pd.date_range("2024-01-01", periods=2, tz="UTC"),
]


@pytest.mark.parametrize("times", [[], [2, 1], [np.nan], "soon", [[1, 2]], *CALENDAR])
def test_bad_times_are_refused(decay, times):
    with pytest.raises(abcdist.InputError, match="rising order"):
        decay.predict(times)


def test_a_function_is_not_pretended_to_run_at_other_times():
    model = abcdist.Model(lambda theta, rng: {"x": theta["a"] * TIMES}, {"a": "uniform(0, 2)"})
    problem = abcdist.Problem(model, {"x": TIMES}, times=TIMES)
    result = abcdist.run(problem, tolerances=[1], particles=20, seed=1, workers=0)
    assert result.predict(TIMES, draws=5).outputs.shape == (5, 3, 1)
    with pytest.raises(abcdist.InputError, match="chooses its own times"):
        result.predict(TIMES + 1)


def test_a_function_that_returns_nan_gives_failed_draws_and_finite_quantiles():
    def patchy(theta, rng):
        return np.nan if rng.random() < 0.2 else theta["mean"]

    problem = abcdist.Problem(abcdist.Model(patchy, {"mean": "uniform(0, 1)"}), 0.5)
    result = abcdist.run(problem, tolerances=[1], particles=50, seed=1, workers=0)
    prediction = result.predict(draws=400)
    assert prediction.failed.mean() == pytest.approx(0.2, abs=4 * 0.4 / 400**0.5)
    assert np.isfinite(prediction.quantiles()).all()
