"""The analysis on runs of the real sampler."""

from pathlib import Path

import numpy as np
import pytest

import abcdist
from abcdist.analysis.sensitivity import relative_ranges

EXAMPLES = Path(__file__).parents[2] / "examples"
QUIET = {"seed": 1, "workers": 0, "progress": False}
WIDE = {"a": "uniform(-5, 5)"}
BUDGET = {"target": None, "max_simulations": 20_000}


def noisy(theta, rng):
    return rng.normal(theta["a"], 0.3)


def fragile(theta, rng):
    return np.where(rng.random(len(theta["a"])) < 0.3, np.nan, noisy(theta, rng))


def capped(theta, rng):
    return np.outer(1 / (1 + theta["a"] ** 2), [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("simulator", "priors", "observed", "settings", "expected"),
    [
        (noisy, WIDE, 1.0, {}, []),
        (noisy, WIDE, 1.0, {"particles": 25}, ["low_ess"]),
        (noisy, {"a": "uniform(-5, 0.8)"}, 1.0, {}, ["prior_bound"]),
        (noisy, {**WIDE, "unused": "normal(0, 1)"}, 1.0, {}, ["uninformed"]),
        (fragile, WIDE, 1.0, {}, ["many_failures", "prior_cut"]),
        (capped, WIDE, [11, 12, 13, 14], {"target": 20.5}, ["outside_band"]),
        (capped, {"a": "uniform(0, 5)"}, [0.6, 0.8, 1.7, 1.9], BUDGET, ["collapsed"]),
        (capped, {"a": "uniform(0, 5)"}, [0.6, 0.8, 1.7, 1.9], {"target": 0.4}, []),
        (noisy, WIDE, 1.0, BUDGET, []),
        (noisy, WIDE, 1.0, {**BUDGET, "max_populations": 2}, ["unfinished"]),
    ],
)
def test_a_run_gets_just_the_warning_it_deserves(simulator, priors, observed, settings, expected):
    problem = abcdist.Problem(abcdist.Model(simulator, priors, vectorized=True), observed)
    result = abcdist.run(problem, **{"particles": 400, "target": 0.1, **QUIET, **settings})
    assert [warning["kind"] for warning in result.summary().to_dict()["warnings"]] == expected


def test_the_repressilator_determines_n_best_and_alpha_worst():
    problem = abcdist.Problem.from_file(EXAMPLES / "repressilator" / "problem.toml")
    result = abcdist.run(problem, **QUIET)
    names, ranges = list(result.parameters()), relative_ranges(result._record, "repressilator")[-1]
    assert (names[ranges.argmin()], names[ranges.argmax()]) == ("n", "alpha")
    summary = result.summary().to_dict()
    stiff = summary["models"]["repressilator"]["components"][-1]
    assert stiff["variance_share"] < 0.01
    assert stiff["loadings"]["n"] ** 2 + stiff["loadings"]["beta"] ** 2 > 0.8
    assert summary["warnings"] == []  # though its narrow band misses most of the noisy data
