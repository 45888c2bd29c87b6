"""Resuming uses the stored problem, and says so if the user's files no longer hold it."""

from pathlib import Path

import pytest

FILES = {
    "data.csv": "t,y\n1,0.5\n2,1.0\n",
    "shape.py": "def line(a, scale):\n    return [a * scale, 2 * a * scale]\n",
    "model.py": "import shape\ndef simulate(theta, rng):\n"
    "    return shape.line(theta['a'], theta['scale'])\n",
    "problem.toml": '[data]\nfile = "data.csv"\n[models.m]\npython = "model.py:simulate"\n'
    'priors = { a = "uniform(0, 1)" }\nconstants = { scale = 1 }\n'
    "[inference]\nparticles = 20\ntolerances = [1]\nseed = 1\n",
}


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("data.csv", "", "", None),
        ("problem.toml", "[inference]", "# a remark\n[inference]", None),
        ("data.csv", "0.5", "0.6", "the data that"),
        ("shape.py", "def", "import os; os._exit(9)\ndef", "shape.py. To go on"),
        ("problem.toml", "scale = 1", "scale = 2", "models.m.constants"),
        ("problem.toml", "uniform(0, 1)", "uniform(0, 2)", "need a new run"),
        ("problem.toml", "[data]", "[data", "cannot be read"),
    ],
)
def test_resume_says_what_was_edited(cli, file, old, new, said):
    for name, text in FILES.items():
        Path(name).write_text(text)
    assert cli("run", "problem.toml", "--archive", "run.zarr", "--workers", "0").status == 0
    before = cli("export", "run.zarr", "-").out
    Path(file).write_text(FILES[file].replace(old, new))
    ran = cli("resume", "run.zarr", "--workers", "0")
    assert ran.status == 0 and cli("export", "run.zarr", "-").out == before
    warnings = [line for line in ran.err.splitlines() if line.startswith("warning:")]
    assert [said in line and "--problem" in line for line in warnings] == [True] * bool(said)
