import csv
import io
import json

import pytest

import abcdist

PROBLEM = """
[data]
values = [1.0]

[models."=a<b>"]
python = "model.py:simulate"
vectorized = true
priors = { mean = "normal(0, 2)" }

[inference]
particles = 100
tolerances = [1, 0.2]
seed = 1
"""
MODEL = """
def simulate(theta, rng):
    return rng.normal(theta["mean"], %s)
"""


@pytest.fixture
def problem(cli, tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    (tmp_path / "model.py").write_text(MODEL % 1)


@pytest.fixture
def archive(cli, problem):
    assert cli("run", "problem.toml", "--archive", "run.zarr", "--workers", 0).status == 0
    return "run.zarr"


def test_the_summary_and_the_export_agree(cli, archive):
    summary = json.loads(cli("summary", archive, "--json").out)
    rows = list(csv.DictReader(io.StringIO(cli("export", archive, "-").out)))
    mean = sum(float(row["weight"]) * float(row["mean"]) for row in rows)
    assert summary["models"]["=a<b>"]["parameters"]["mean"]["mean"] == pytest.approx(mean)
    assert {row["model"] for row in rows} == {"'=a<b>"}
    assert cli("summary", archive).out.startswith("Finished: reached tolerance 0.2.")


def test_reading_a_run_unpacks_no_stored_code(cli, archive, tmp_path, monkeypatch):
    from abcdist.models.external import usercode

    monkeypatch.setattr(usercode, "unpack", lambda *_: pytest.fail("stored code was unpacked"))
    for words in (["summary"], ["export", "out.csv"], ["report", "out.html"]):
        assert cli(words[0], archive, *words[1:]).status == 0
    assert "=a&lt;b&gt;" in (tmp_path / "out.html").read_text()
    with pytest.raises(pytest.fail.Exception):
        abcdist.load(archive).predict()


def test_bad_requests_are_bad_input(cli, archive):
    for words, expected in [
        (["summary", "nothing.zarr"], "nothing.zarr"),
        (["export", archive, "out.csv", "--population", 3], "populations 1 to 2"),
        (["export", archive, "out.csv", "--smooth"], "--draws"),
        (["report", archive, "nowhere/out.html"], "no folder"),
    ]:
        ran = cli(*words)
        assert (ran.status, ran.out) == (2, "")
        assert expected in ran.err


def test_calibrate_fails_only_when_the_truth_is_another_model(cli, problem, tmp_path):
    (tmp_path / "noisy.py").write_text(MODEL % 5)
    (tmp_path / "noisy.toml").write_text(PROBLEM.replace("model.py", "noisy.py"))
    common = ("calibrate", "problem.toml", "--fits", 30, "--workers", 0)
    budget = ("--set", "inference.max_simulations=20000")
    assert cli(*common, *budget).status == 0
    wrong = cli(*common, *budget, "--truth", "noisy.toml", "--json")
    assert wrong.status == 1
    assert json.loads(wrong.out)["findings"][0]["verdict"] == "too narrow"
