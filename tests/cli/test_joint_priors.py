"""The manual's joint priors, through the commands."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcdist
from tests.problems import exported
from tests.test_docs import blocks

SECOND = """
[data]
file = "../later.csv"
[models.again]
ode = { x = "-k1*x" }
initial = { x = "10*p" }
observe = { y = "normal(x, 0.3)" }
priors = { "k1, k2" = 'posterior("../first.zarr")', "p, q" = "dirichlet(c, 1)" }
constants = { c = 8 }
[inference]
distance = "likelihood"
seed = 2
"""


@pytest.fixture
def study(cli):
    Path("patients.csv").write_text("t,y1,y2\n1,7.2,6.3\n2,5.6,3.5\n4,2.9,1.5\n")
    Path("first.toml").write_text(blocks("docs/priors.md", "toml")[0] + "seed = 1\n")


def test_simulate_draws_the_rest_given_the_chosen_values(cli, study):
    shown = ("--set", "models.clearance.observe={y1 = 'k1', y2 = 'k2'}")
    ran = cli("simulate", "first.toml", "--at", "mu=0,tau=0.1", "--runs", "500", *shown)
    runs = pd.read_csv(io.StringIO(ran.out)).drop_duplicates("run")
    assert (runs["y1"] < runs["y2"]).all()
    gaps = np.log(runs["y2"] / runs["y1"])
    assert stats.kstest(gaps, stats.halfnorm(0, 0.1 * 2**0.5).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_a_study_that_builds_on_another_resumes_without_it(cli, study):
    assert cli("run", "first.toml", "--archive", "first.zarr", "--workers", "0").status == 0
    Path("later.csv").write_text("t,y\n1,6.9\n3,3.6\n")
    Path("next").mkdir()
    Path("next/second.toml").write_text(SECOND)
    whole = abcdist.run(abcdist.Problem.from_file("next/second.toml"), workers=0, progress=False)
    limit = ("--set", "inference.max_populations=2", "--workers", "0")
    cli("run", "next/second.toml", "--archive", "second.zarr", *limit)
    for change in (
        SECOND.replace("c = 8", "c = 2"),
        SECOND.replace("constants", "constraints = ['p > q']\nconstants"),
    ):
        Path("next/changed.toml").write_text(change)
        refused = cli("resume", "second.zarr", "--problem", "next/changed.toml")
        assert "must stay as in the run" in refused.err
    shutil.rmtree("first.zarr")
    resumed = abcdist.resume("second.zarr", max_populations=50, workers=2, progress=False)
    assert exported(resumed) == exported(whole)
    resumed.report("report.html")
    assert "first.zarr" in Path("report.html").read_text()
