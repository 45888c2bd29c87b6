"""PEtab problems of our own making."""

import math
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcdist
from abcdist import InputError, Problem
from tests.problems import EXAMPLES


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLES / "petab_receptor", tmp_path / "receptor")


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def write(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def active(start, ligand, time, k_on=0.4):
    on = 0.05 + k_on * ligand
    return on / (on + 0.5) + (start - on / (on + 0.5)) * np.exp(-(on + 0.5) * time)


def closed_form(folder, k_on=0.4):
    table = pd.read_csv(folder / "measurements.tsv", sep="\t")
    ligand = table.simulationConditionId.map({"low": 0.5, "high": 5})
    scale = table.observableParameters.map({"scale_gel1": 100, "scale_gel2": 250})
    return table.measurement, scale * active(1 / 11, ligand, table.time, k_on)


def test_simulate_gives_petabs_table_in_its_own_order_and_its_llh(folder, cli):
    table = pd.read_csv(folder / "measurements.tsv", sep="\t")
    table.sample(frac=1, random_state=1).to_csv(folder / "measurements.tsv", sep="\t", index=False)
    measured, exact = closed_form(folder, k_on=0.7)
    header, *rows = cli("simulate", folder / "problem.yaml", "--at", "k_on=0.7").out.splitlines()
    assert header.split("\t") == [name.replace("measurement", "simulation") for name in table]
    assert [float(row.split("\t")[4]) for row in rows] == pytest.approx(list(exact), rel=1e-5)
    ran = cli("simulate", folder / "problem.yaml", "--at", "k_on=0.7", "--log-likelihood")
    llh = stats.lognorm.logpdf(measured, 0.08, scale=exact).sum()
    assert float(ran.out) == pytest.approx(llh, abs=1e-2)


def test_laplace_noise_on_the_scale_of_log10(folder):
    change(folder / "observables.tsv", "Transformation\n", "Transformation\tnoiseDistribution\n")
    change(folder / "observables.tsv", "\tlog\n", "\tlog10\tlaplace\n")
    measured, exact = closed_form(folder)
    on_scale = stats.laplace.logpdf(np.log10(measured), np.log10(exact), 0.08)
    llh = (on_scale - np.log(measured * math.log(10))).sum()
    assert Problem.from_file(folder / "problem.yaml").log_likelihood() == pytest.approx(
        llh, abs=1e-3
    )


@pytest.mark.parametrize(
    ("scale", "kind", "arguments", "law"),
    [
        ("log10", "", "", stats.loguniform(0.001, 10)),
        ("lin", "", "", stats.uniform(0.001, 10)),
        ("log10", "parameterScaleUniform", "-2;3", stats.loguniform(0.01, 1000)),
        ("log10", "parameterScaleNormal", "-1;0.5", stats.lognorm(0.5 * math.log(10), scale=0.1)),
        ("log", "parameterScaleLaplace", "0;0.5", stats.loglaplace(2)),
        ("log10", "normal", "1;2", stats.norm(1, 2)),
        ("lin", "logNormal", "0;2", stats.lognorm(2)),
    ],
)
def test_priors_are_cut_at_the_bounds(folder, scale, kind, arguments, law):
    change(
        folder / "parameters.tsv",
        "estimate\n",
        "estimate\tobjectivePriorType\tobjectivePriorParameters\n",
    )
    change(
        folder / "parameters.tsv",
        "k_on\tlog10\t0.001\t10\t0.4\t1",
        f"k_on\t{scale}\t0.001\t10\t0.4\t1\t{kind}\t{arguments}",
    )
    prior = abcdist.Model(abcdist.PEtab(folder / "problem.yaml")).priors["k_on"]
    exact = law.logpdf([0.02, 3]) - math.log(law.cdf(10) - law.cdf(0.001))
    assert prior.log_density(np.array([0.02, 3, 11])) == pytest.approx([*exact, -math.inf])


def as_version_2(folder):
    (folder / "problem.yaml").write_text(
        "format_version: 2.0.0\nmodel_files: {m: {language: sbml, location: model.xml}}\n"
        + "".join(
            f"{kind}_files: [{kind}s.tsv]\n"
            for kind in (
                "parameter",
                "condition",
                "experiment",
                "observable",
                "measurement",
                "mapping",
            )
        )
    )
    write(
        folder / "mappings.tsv", ["petabEntityId", "modelEntityId", "name"], ["pR", "pR", "active"]
    )
    write(
        folder / "parameters.tsv",
        ["parameterId", "lowerBound", "upperBound", "nominalValue", "estimate"],
        ["k_on", 0, 5, 0.7, "true"],
    )
    write(
        folder / "conditions.tsv",
        ["conditionId", "targetId", "targetValue"],
        *(["rest", "ligand", 1], ["on", "ligand", 5], ["halved", "pR", "pR / 2"]),
    )
    write(
        folder / "experiments.tsv",
        ["experimentId", "time", "conditionId"],
        *(["e", "-inf", "rest"], ["e", 1, "halved"], ["e", 2, "on"], ["e", 3, "rest"]),
    )
    write(
        folder / "observables.tsv",
        ["observableId", "observableFormula", "noiseFormula"],
        ["y", "piecewise(pR, time < 9, 0) + pR", 1],
    )
    write(
        folder / "measurements.tsv",
        ["observableId", "experimentId", "time", "measurement"],
        *(["y", "e", time, 0] for time in (1, 2, 3, 4)),
    )


def test_version_2_with_periods_and_a_mapping_table(folder, cli):
    as_version_2(folder)
    total, exact = 0.7, [0.3]  # halving takes receptors away
    for ligand in (1, 5, 1):
        exact.append(total * active(exact[-1] / total, ligand, 1, k_on=0.7))
    rows = cli("simulate", folder / "problem.yaml").out.splitlines()[1:]
    assert [float(row.split("\t")[3]) / 2 for row in rows] == pytest.approx(exact, rel=1e-5)


def test_a_parameter_without_bounds_can_be_simulated_but_not_fitted(folder, cli):
    as_version_2(folder)
    change(folder / "parameters.tsv", "0\t5", "0\tinf")
    assert cli("simulate", folder / "problem.yaml").status == 0
    assert "estimates k_on without a prior" in cli("run", folder / "problem.yaml").err


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "format_version: 1", "", "no PEtab problem"),
        ("problem.yaml", "[model.xml]", "[model.xml, b.xml]", "has 2 models"),
        ("problem.yaml", "problems:", "extensions: {sciml: {}}\nproblems:", "extension sciml"),
        ("problem.yaml", "conditions.tsv", "lost.tsv", "lost.tsv"),
        ("measurements.tsv", "scale_gel2", "scale_gel3", "(?s)not valid PEtab.*scale_gel3"),
        ("measurements.tsv", "observableParameters", "measurementType", "PEtab|measurementType"),
        ("parameters.tsv", "\t", ";", "with tabs between cells"),
    ],
)
def test_what_is_wrong_or_not_supported_is_named(folder, file, old, new, message):
    change(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        Problem.from_file(folder / "problem.yaml")


def test_models_of_the_same_measurements_are_compared(folder):
    (folder / "both.toml").write_text(
        '[models.full]\npetab = "problem.yaml"\n'
        '[models.fixed]\npetab = "problem.yaml"\nconstants = { k_on = 0.4 }\n'
    )
    problem = Problem.from_file(folder / "both.toml")
    assert len(problem.models["full"].priors) == len(problem.models["fixed"].priors) + 1
    assert problem._settings == {"distance": "likelihood"}
    other = shutil.copytree(folder, folder.with_name("other"))
    change(other / "measurements.tsv", "low\t4", "low\t5")
    models = [abcdist.Model(abcdist.PEtab(each / "problem.yaml")) for each in (folder, other)]
    with pytest.raises(InputError, match="other measurements"):
        Problem(models)


def test_a_run_resumes_without_its_files_or_the_library(folder, cli, tmp_path):
    words = ["run", folder / "problem.yaml", "--set", "inference.seed=1", "--workers", "0"]
    assert cli(*words, "--archive", "a.zarr", "--set", "inference.max_populations=2").status == 3
    tables = (folder / "measurements.tsv").read_bytes()
    shutil.rmtree(folder)
    script = (
        "import sys, abcdist; sys.modules['petab'] = None\n"
        "abcdist.resume('a.zarr', max_populations=None, workers=0)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    result = abcdist.load(tmp_path / "a.zarr")
    assert tables in result._record.definition.attachments.values()
    k_on = result.summary().to_dict()["models"]["problem"]["parameters"]["k_on"]
    assert abs(k_on["mean"] - 0.4) < 3 * k_on["sd"] < 0.2
