"""The tutorials, followed to the letter: files saved, commands run, and quoted output sought."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import abcdist

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(?:as `([^`]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page, folder, cli):
    """Returns what the page's Python printed."""
    script, printed = "", ""
    for name, language, text in BLOCK.findall((DOCS / page).read_text()):
        if name:
            (folder / name).write_text(text)
        elif language == "sh":
            for program, *words in map(shlex.split, text.splitlines()):
                ran = cli(*words)
                assert (program, ran.status) == ("abcdist", 0), ran.err
                printed = ran.out
        elif language == "python":
            script += text
        else:
            assert " ".join(text.split()) in " ".join(printed.split())
    (folder / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_recovers(archive, truth):
    summary = abcdist.load(archive).summary().to_dict()
    assert summary["warnings"] == []
    (model,) = summary["models"].values()
    for name, value in truth.items():
        figures = model["parameters"][name]
        assert abs(figures["mean"] - value) < 3 * figures["sd"] < value / 2


def test_from_a_csv_file_to_a_report(cli, tmp_path):
    assert follow("tutorial.md", tmp_path, cli).startswith("Day 40: ")
    assert_recovers(tmp_path / "second.zarr", {"beta": 0.6, "gamma": 0.2})
    assert "New simulations from the posterior" in (tmp_path / "report.html").read_text()
    assert len((tmp_path / "draws.csv").read_text().splitlines()) == 1001


@pytest.mark.slow
def test_a_python_simulator(cli, tmp_path):
    printed = follow("tutorial-python.md", tmp_path, cli)
    assert_recovers(tmp_path / "queue.zarr", {"gap": 2.0, "service": 1.0})
    assert "Passed" in printed
    assert "def queue(theta, rng)" in (tmp_path / "queue.html").read_text()


@pytest.mark.slow
def test_a_dose_response_study(cli, tmp_path):
    assert follow("tutorial-doses.md", tmp_path, cli).startswith("Resistance: ")
    assert_recovers(tmp_path / "wells.zarr", {"growth": 0.03, "kill": 0.09})


@pytest.mark.slow
def test_a_petab_problem(cli, tmp_path):
    shutil.copytree(DOCS.parent / "examples/petab_receptor", tmp_path, dirs_exist_ok=True)
    assert "reversible" in follow("tutorial-petab.md", tmp_path, cli)
    assert_recovers(tmp_path / "receptor.zarr", {"k_on": 0.4, "k_off": 0.5})
    assert abcdist.load(tmp_path / "choice.zarr").probabilities()["reversible"] > 0.999
