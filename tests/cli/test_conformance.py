import argparse
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from abcdist.cli import conformance
from abcdist.errors import InputError
from abcdist.models.language.sbml.conformance import find_models, judge
from tests.models.language.sbml import documents as d

PARTS = (d.compartment(), d.species("X", initialAmount=50), d.reaction("R", "X", "", "X"))
TIMES = np.linspace(0, 2, 5)


def write_case(folder, settings, header, *columns, parts=PARTS):
    folder.mkdir(parents=True)
    (folder / "1-sbml-l3v2.xml").write_bytes(d.document(*parts))
    (folder / "1-settings.txt").write_text(f"variables: X\namount: X\n{settings}")
    table = np.column_stack([TIMES, *columns])
    np.savetxt(folder / "1-results.csv", table, delimiter=",", header=header, comments="")


def command(folder):
    parser = argparse.ArgumentParser()
    conformance.register(parser.add_subparsers())
    arguments = parser.parse_args(["conformance", str(folder)])
    return arguments.handler(arguments)


def test_right_wrong_and_refused_cases_are_told_apart(tmp_path, capsys):
    settings, left = "absolute: 1e-6\nrelative: 1e-4", 50 * np.exp(-TIMES)
    write_case(tmp_path / "semantic/right", settings, "X,X", left)  # the time's header is free
    rule = d.element("algebraicRule", d.math("cell - 1"))
    write_case(tmp_path / "semantic/rule", settings, "time,X", left, parts=(*PARTS, rule))
    assert command(tmp_path) == 0
    write_case(tmp_path / "semantic/off", settings, "time,X", left * 1.0003)
    assert command(tmp_path) == 1
    report = capsys.readouterr().out
    assert "semantic/rule: refused: uses what is not supported: algebraic rules" in report
    assert report.endswith("semantic: 1 of 3 passed, 1 refused with a reason, 1 wrong\n")


@pytest.mark.parametrize(("speed", "noise", "status"), [(1, 1, 0), (1.02, 1, 1), (1, 1.1, 1)])
def test_a_small_error_in_a_stochastic_mean_or_spread_is_caught(tmp_path, speed, noise, status):
    chance = np.exp(-speed * TIMES)
    moments = 50 * chance, noise * np.sqrt(50 * chance * (1 - chance))
    settings = "meanRange: (-3, 3)\nsdRange: (-5, 5)"
    write_case(tmp_path / "stochastic/1", settings, "time,X-mean,X-sd", *moments)
    assert command(tmp_path) == status


def test_a_folder_without_cases_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="holds no cases"):
        command(tmp_path)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("group", "least_share", "others"),
    [
        ("semantic", 0.99, {"refused"}),
        ("stochastic", 1, set()),
        ("unsupported", 0, {"refused", "unchecked"}),
    ],
)
def test_the_sbml_test_suite(group, least_share, others):
    if not (data := os.environ.get("ABCDIST_TEST_DATA")):
        pytest.skip("ABCDIST_TEST_DATA does not name a folder with the SBML Test Suite")
    models = find_models(Path(data) / "sbml" / group)
    verdicts = Counter(judge(model, 10_000).word for model in models)
    assert set(verdicts) <= {"passed", *others}
    assert verdicts["passed"] >= least_share * len(models)


@pytest.mark.slow
def test_a_sample_of_the_suites_events_and_submodels():
    """Each case is compiled, so this takes every eighth, and those that once went wrong."""
    if not (data := os.environ.get("ABCDIST_TEST_DATA")):
        pytest.skip("ABCDIST_TEST_DATA does not name a folder with the SBML Test Suite")
    models = find_models(Path(data) / "sbml" / "further")
    once_wrong = "00374", "01400", "01406", "01780"
    chosen = models[::8] + [model for model in models if model.parent.name in once_wrong]
    for model in chosen + find_models(Path(data) / "sbml" / "further_stochastic"):
        verdict = judge(model, 10_000)
        by_name = re.search("algebraic rules|fast reactions|history that varies", verdict.detail)
        assert verdict.word == "passed" or (verdict.word == "refused" and by_name), model.name
