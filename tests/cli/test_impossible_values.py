"""An impossible rate, delay or count is an error in a file, and a counted failure in a proposal."""

import json
import math
from pathlib import Path

import pytest

from tests.problems import SIGMAS


def run(cli, model, priors, inference="max_populations = 1"):
    Path("data.csv").write_text("t,X\n1,12\n2,6\n")
    Path("problem.toml").write_text(
        f'data.file = "data.csv"\n[models.m]\n{model}\npriors = {{ {priors} }}\n'
        f"[inference]\nseed = 1\nparticles = 300\n{inference}\n"
    )
    return cli("run", "problem.toml", "--archive", "run.zarr", "--workers", 0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ('reactions = ["X -> ; k*X", "X -> ; c*X"]\ninitial.X = 20', "reactions[2] has the rate -"),
        ('reactions = ["X -> ; k*X"]\ninitial.X = "2 - c"', "initial.X is 2.5"),
        ('reactions = ["X => ; k*X - c"]\ninitial.X = 20', "reactions[1] is 'X => ; k*X - c'"),
        ('reactions = ["X -> "]\ninitial.X = 20', "reactions[1] is 'X -> ', but needs ';'"),
        ('ode.X = "-k*delay(X, c)"\ninitial.X = 20', "ode.X has a delay of -0.5"),
    ],
)
def test_in_the_file_it_is_refused_with_its_place(model, message, cli):
    ran = run(cli, f"{model}\nconstants.c = -0.5", 'k = "uniform(0, 1)"')
    assert ran.status == 2 and f"problem.toml: models.m.{message}" in ran.err
    assert not Path("run.zarr").exists()


HALF_IMPOSSIBLE = {
    "rate": ('reactions = ["X -> ; k*X"]\ninitial.X = 20', 'k = "uniform(-1, 1)"'),
    "delay": ('ode.X = "-0.5*delay(X, k)"\ninitial.X = 20', 'k = "uniform(-1, 1)"'),
    "count": ('reactions = ["X -> ; 0.5*X"]\ninitial.X = "k/2"', 'k = "integer(31, 60)"'),
}


@pytest.mark.parametrize("case", HALF_IMPOSSIBLE)
@pytest.mark.parametrize("method", ["rejection", "mcmc"])
def test_from_a_proposal_it_is_counted_and_never_kept(case, method, cli):
    ran = run(cli, *HALF_IMPOSSIBLE[case], f'method = "{method}"\ntarget = 1000')
    assert ran.status == 0 and "an invalid rate, delay, count" in " ".join(ran.out.split())
    populations = json.loads(cli("summary", "run.zarr", "--json").out)["populations"]
    failed, simulations = populations[0]["failed"], populations[0]["simulations"]
    assert abs(failed - simulations / 2) < SIGMAS * math.sqrt(simulations) / 2
    assert populations[-1]["failed"] > 0
    cli("export", "run.zarr", "kept.csv")
    kept = [float(row.split(",")[-1]) for row in Path("kept.csv").read_text().split()[1:]]
    assert len(kept) == 300 and min(kept) >= 0
    assert case != "count" or all(value % 2 == 0 for value in kept)


def test_a_prior_that_is_all_impossible_ends_the_run_with_the_remedy(cli):
    ran = run(cli, HALF_IMPOSSIBLE["count"][0], 'k = "uniform(30, 60)"')
    assert ran.status == 1 and "Give its parameter an integer prior" in ran.err
