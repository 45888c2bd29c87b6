import numpy as np
import pytest
from scipy import stats

from abcdist.analysis.calibration import FALSE_ALARMS, Calibration, Trial, rank_of


def judged(seed, shift=0.0, scale=1.0, fits=200):
    """The truth is a standard normal, and each posterior claims N(shift, scale²)."""
    truths = np.random.default_rng(seed).normal(size=fits)
    ranks = stats.norm.cdf(truths, shift, scale)
    return Calibration([Trial("only", {"a": rank}) for rank in ranks.tolist()], seed)


def test_right_posteriors_are_seldom_flagged():
    alarms = sum(not judged(seed, fits=50).passed for seed in range(300))
    assert alarms <= stats.binom.isf(0.001, 300, FALSE_ALARMS)


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        ({"scale": 0.6}, "too narrow"),
        ({"scale": 2.0}, "too wide"),
        ({"shift": 0.6}, "too high"),
        ({"shift": -0.6}, "too low"),
        ({"shift": -9.0}, "too low"),
    ],
)
def test_wrong_posteriors_are_flagged_with_their_fault(fault, verdict):
    for seed in range(5):
        calibration = judged(seed, **fault)
        assert not calibration.passed
        assert f"Not calibrated: a is {verdict}." in str(calibration)


def test_coverage_is_that_of_central_intervals():
    (finding,) = judged(0, scale=0.5, fits=4000).to_dict()["findings"]
    exact = 2 * stats.norm.cdf(0.5 * stats.norm.ppf(0.975)) - 1
    assert finding["coverage"]["0.95"] == pytest.approx(exact, abs=4 * 0.5 / 4000**0.5)


def test_ranks_of_whole_numbers_are_uniform():
    rng, weights = np.random.default_rng(0), np.array([0.1, 0.7, 0.2])
    ranks = [rank_of(x, np.arange(3), weights, rng) for x in rng.choice(3, 2000, p=weights)]
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_fits_without_a_posterior_are_counted_and_never_pass():
    calibration = Calibration([Trial("only", {}, None, "max_simulations")] * 20, 1)
    assert not calibration.passed
    assert "20 of 20 fits did not finish" in str(calibration)
