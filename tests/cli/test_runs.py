"""The commands, as a user types them."""

import json
import os
import pty
import shutil
from pathlib import Path

import pytest

from abcdist.cli.main import main, parser
from tests.problems import EXAMPLES


@pytest.fixture
def problem(tmp_path):
    shutil.copytree(
        EXAMPLES / "lotka_volterra", tmp_path / "fit", ignore=shutil.ignore_patterns("*.zarr")
    )
    return tmp_path / "fit" / "problem.toml"


def test_a_new_problem_runs_and_never_overwrites(cli):
    assert cli("new", "my fit").status == 0
    assert cli("new", "my fit").status == 2
    ran = cli("run", "my fit/problem.toml")
    assert ran.status == 0 and "the exact posterior" in ran.out
    assert "it chose the likelihood" in ran.out and "it chose the likelihood" in ran.err
    assert "population 1:" in ran.err and "\r" not in ran.err
    assert "problem-2.zarr" in cli("run", "my fit/problem.toml").err
    assert cli("run", "my fit/problem.toml", "--archive", "problem.zarr").status == 2
    assert json.loads(cli("summary", "problem.zarr", "--json").out)["state"] == "finished"


def test_set_takes_toml_or_text_and_an_empty_value_unsets(cli, problem):
    flags = ["inference.tolerances=[40, 30]", "inference.kernel=uniform", "inference.seed="]
    flags += ["models.predator_prey.priors.a=uniform(0, 2)", "inference.particles=1e2"]
    assert cli("run", problem, *(word for flag in flags for word in ("--set", flag))).status == 0
    summary = json.loads(cli("summary", "problem.zarr", "--json").out)
    assert [one["tolerance"] for one in summary["populations"]] == [40, 30]
    assert summary["seed"] != 1 and summary["populations"][-1]["particles"] == 100
    assert summary["models"]["predator_prey"]["parameters"]["a"]["q025"] > 0


def test_a_limit_before_the_tolerance_is_status_3_and_without_one_status_0(cli, problem):
    assert cli("run", problem, "--set", "inference.max_populations=2").status == 3
    flags = ["--set", "inference.max_populations=2", "--set", "inference.tolerances="]
    assert cli("run", problem, *flags).status == 0


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "particles",
            "particels",
            "inference.particels is not a known key. Did you mean 'particles'?",
        ),
        ("[inference]", "[inferense]", "inferense is not a known key. Did you mean 'inference'?"),
        (
            "priors",
            "prior",
            "models.predator_prey.prior is not a known key. Did you mean 'priors'?",
        ),
        ("ode =", "odes =", "models.predator_prey.odes is not a known key. Did you mean 'ode'?"),
        ("a*x -", "aa*x -", "models.predator_prey.ode.x uses 'aa'"),
        (
            'a = "uniform(-10, 10)"',
            'a = "uniform(10, -10)"',
            "priors.a is uniform(10, -10), but its bounds are reversed",
        ),
        ("[30, 16,", "[16, 30,", "inference.tolerances rises from 16 to 30"),
        ("[30, 16, 6, 5, 4.3]", "4.3", "set 'target'"),
        ('"sse"', '"see"', "Did you mean 'sse'?"),
        ("seed = 1", "seed = -1", "inference.seed is -1"),
        ("seed = 1", "target = 4", "inference.target and 'tolerances' are both set"),
        (
            "seed = 1",
            'kernel = "uniform"\nkernel_width = {aa = 1}',
            "kernel_width.aa is not a known key",
        ),
        ("seed = 1", "kernel_width = {a = 1}", "Set kernel = 'uniform'"),
        ("= 1000", "= 1e12", "the most allowed is 10,000,000"),
        (
            "initial =",
            "vectorized = true\ninitial =",
            "vectorized does not apply to a model given by 'ode'",
        ),
        ("initial =", "# initial =", "predator_prey.initial is missing"),
        ("initial =", 'python = "a.py:f"\ninitial =', "exactly one of"),
        ("[data]", "seed = 1\n[data]", "seed stands outside any table"),
        ("y = 0.5 }", "y = 0.5", "line"),
    ],
)
def test_a_mistake_in_the_file_names_its_place_and_leaves_no_archive(
    cli, problem, old, new, complaint
):
    text = problem.read_text()
    assert old in text
    problem.write_text(text.replace(old, new))
    ran = cli("run", problem)
    assert ran.status == 2 and ran.err.startswith(f"error: {problem}") and complaint in ran.err
    assert not Path("problem.zarr").exists()


def test_a_data_column_that_the_model_does_not_produce_is_refused(cli, problem):
    (data,) = problem.parent.glob("*.csv")
    data.write_text(data.read_text().replace("t,x,y", "t,x,wolves"))
    ran = cli("run", problem)
    assert ran.status == 2 and "wolves" in ran.err


@pytest.mark.parametrize(
    "words", [["--set", "seed=2"], ["--set", "inferenc.seed=2"], ["--workers", "-1"]]
)
def test_a_bad_flag_is_status_2(cli, problem, words):
    assert cli("run", problem, *words).status == 2


def test_a_file_that_is_not_there_is_status_2(cli):
    assert cli("run", "nothing.toml").status == cli("resume", "nothing.zarr").status == 2


def test_every_command_and_flag_has_help(capsys):
    commands = parser()._subparsers._group_actions[0].choices
    assert {"new", "run", "resume", "summary", "export", "simulate"} <= commands.keys()
    for name, command in commands.items():
        assert command.description and all(action.help for action in command._actions), name
        with pytest.raises(SystemExit):
            main([name, "--help"])
        assert f"abcdist {name}" in capsys.readouterr().out


def test_a_terminal_shows_live_progress(spawn, problem, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    ours, theirs = pty.openpty()
    flags = ["--set", "inference.method=rejection", "--set", "inference.particles=10000"]
    spawn("run", problem, "--workers", "0", *flags, stderr=theirs)
    os.close(theirs)
    shown = ""
    while " left" not in shown:
        shown += os.read(ours, 4096).decode()
    os.close(ours)
    line = next(line for line in shown.split("\r") if " left" in line)
    parts = "generation 1", "tolerance 4.3", "/10000 particles", "% accepted", "sims/s"
    assert all(part in line for part in parts)
