"""The PEtab test suite, and published problems, from ABCDIST_TEST_DATA."""

import csv
import os
from pathlib import Path

import pytest
import yaml

import abcdist

DATA = Path(os.environ.get("ABCDIST_TEST_DATA", "/nowhere")) / "petab"
CASES = sorted(DATA.glob("suite/*/*/_????.yaml"))
PROBLEMS = sorted(DATA.glob("problems/*/*.yaml"))

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CASES, reason="ABCDIST_TEST_DATA names no folder with PEtab's files"),
]


def simulations(text):
    return [float(row["simulation"]) for row in csv.DictReader(text.splitlines(), delimiter="\t")]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.parts[-3]}-{case.parts[-2]}")
def test_a_case_of_the_suite(case, cli):
    solution = yaml.safe_load(case.with_name(f"{case.stem}_solution.yaml").read_text())
    problem = abcdist.Problem.from_file(case)
    assert problem.log_likelihood() == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    wanted = simulations(case.with_name(solution["simulation_files"][0]).read_text())
    found = simulations(cli("simulate", case).out)
    assert found == pytest.approx(wanted, abs=solution["tol_simulations"])
    (model,) = problem.models.values()
    for name, density in solution.get("log_prior", {}).items():
        nominal = model.simulator.statement.nominal[name]
        assert model.priors[name].log_density(nominal) == pytest.approx(density, abs=1e-12)


# That reference is the likelihood with the virus given to the controls too. It ignores a column of
# the condition table whose parameter also has an initial assignment.
WRONG = pytest.mark.xfail(strict=True, reason="the reference ignores the condition table")


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=WRONG if "Liu" in path.name else ()) for path in PROBLEMS],
    ids=lambda path: path.stem,
)
def test_a_published_problem_has_its_log_likelihood(path):
    lines = (DATA / "problems/likelihoods.tsv").read_text().splitlines()
    wanted = float(dict(map(str.split, lines))[path.parent.name])
    found = abcdist.Problem.from_file(path).log_likelihood()
    assert found == pytest.approx(wanted, abs=0.02 + 1e-4 * abs(wanted))


def test_the_condition_table_overrides_an_initial_assignment(cli):
    folder = DATA / "problems/Liu_IFACPapersOnLine2025"

    def by_point(text):
        rows = csv.DictReader(text.splitlines(), delimiter="\t")
        return {(r["simulationConditionId"], r["time"]): float(r["simulation"]) for r in rows}

    published = by_point(next(folder.glob("simulatedData*")).read_text())
    found = by_point(cli("simulate", next(folder.glob("*.yaml"))).out)
    assert found == pytest.approx(published, rel=1e-5)


def test_groups_in_a_long_table_are_not_pooled_in_silence(caplog):
    model = abcdist.Model(
        abcdist.ODE({"open_probability": "k"}, initial={"open_probability": 0}),
        {"k": "uniform(0, 1)"},
    )
    abcdist.Problem(model, next(DATA.glob("problems/Sneyd*/measurementData*")))
    assert "condition = 'simulationConditionId'" in caplog.text
