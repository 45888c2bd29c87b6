import numpy as np
import pytest

import abcdist
from abcdist import calibrate

QUICK = {"particles": 100, "tolerances": [1.0, 0.15], "seed": 1, "progress": False}


def measuring(noise=1.0, offset=0.0, prior="normal(0, 2)"):
    def simulate(theta, rng):
        return rng.normal(theta["mean"] + offset, noise)

    return abcdist.Model(simulate, {"mean": prior}, vectorized=True)


def problem_of(models):
    return abcdist.Problem(models, 0.0)


def verdicts(calibration):
    return [finding["verdict"] for finding in calibration.to_dict()["findings"]]


def test_a_right_set_up_passes():
    calibration = calibrate(problem_of(measuring()), fits=100, workers=0, **QUICK)
    assert calibration.passed
    (finding,) = calibration.to_dict()["findings"]
    assert finding["coverage"]["0.8"] == pytest.approx(0.8, abs=4 * 0.04)


@pytest.mark.parametrize(
    ("truth", "verdict"),
    [(measuring(noise=2.5), "too narrow"), (measuring(offset=1.5), "too high")],
)
def test_a_wrong_model_is_flagged(truth, verdict):
    found = calibrate(problem_of(measuring()), fits=60, truth=problem_of(truth), workers=0, **QUICK)
    assert not found.passed
    assert verdicts(found) == [verdict]


def test_a_model_without_noise_is_told_why_it_looks_too_wide():
    model = abcdist.Model(abcdist.ODE({"x": "-k*x"}, initial={"x": 1}), {"k": "uniform(0, 2)"})
    problem = abcdist.Problem(model, {"x": [0.5, np.nan]}, times=[1, 2])
    found = calibrate(problem, fits=30, workers=0, **{**QUICK, "tolerances": [0.02]})
    assert verdicts(found) == ["too wide"]
    assert "have no noise" in str(found)


@pytest.mark.slow
def test_model_choice_and_integer_parameters_are_calibrated():
    models = {"whole": measuring(prior="integer(0, 3)"), "real": measuring(offset=-1)}
    assert verdicts(calibrate(problem_of(models), fits=200, workers=0, **QUICK)) == ["ok"] * 3
    impostor = {"whole": measuring(offset=-4, prior="integer(0, 3)")}
    found = calibrate(problem_of(models), fits=40, truth=problem_of(impostor), workers=0, **QUICK)
    assert verdicts(found)[-1] == "too confident"


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_the_result_is_the_same_on_any_workers(workers):
    here, there = (
        calibrate(problem_of(measuring()), fits=10, workers=each, **QUICK) for each in (0, workers)
    )
    assert here.to_dict() == there.to_dict()


def test_a_simulator_that_always_fails_is_reported():
    problem = problem_of(abcdist.Model(lambda theta, rng: np.nan, {"a": "uniform(0, 1)"}))
    with pytest.raises(abcdist.SimulatorError, match="failed in a row"):
        calibrate(problem, workers=0, **QUICK)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"fits": 3}, "fits"),
        ({"truth": measuring()}, "must be a Problem"),
        ({"truth": problem_of(abcdist.Model(lambda t, r: 0, {"b": "normal(0, 1)"}))}, "in common"),
    ],
)
def test_bad_arguments_are_explained(options, expected):
    with pytest.raises(abcdist.InputError, match=expected):
        calibrate(problem_of(measuring()), workers=0, **options, **QUICK)
