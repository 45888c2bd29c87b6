"""The archive's promises, as a user of the command line meets them."""

import json

import numpy as np
import pytest

import abcdist
from tests.deploy import problems

RUN = "run", "paced.toml", "--workers=0", "--set=inference.particles=50", "--archive"


def test_resuming_a_damaged_run_recomputes_the_same_bits(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    problems.write(tmp_path)
    assert cli(*RUN, "run.zarr").status == 0
    whole = cli("export", "run.zarr", "-").out
    (tmp_path / "run.zarr/populations/3/parameters/c.0.0").unlink()

    summary = cli("summary", "run.zarr", "--json")
    assert "population 3 is damaged (parameters/c.0.0 is missing)" in summary.err
    assert json.loads(summary.out)["state"] == "interrupted"
    assert cli("resume", "run.zarr", "--workers=0").status == 0
    again = cli("export", "run.zarr", "-")
    assert (again.out, again.err) == (whole, "")


def test_what_was_lost_is_recomputed_with_the_latest_settings(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    problems.write(tmp_path)
    assert cli(*RUN, "run.zarr", "--set=inference.tolerances=[4, 2, 1]").status == 0
    longer = "--set=inference.tolerances=[4, 2, 1, 0.5]"
    assert cli("resume", "run.zarr", "--workers=0", longer).status == 0
    assert cli(*RUN, "straight.zarr", longer).status == 0
    whole = cli("export", "straight.zarr", "-").out
    (tmp_path / "run.zarr/populations/2/zarr.json").write_text("")
    assert cli("resume", "run.zarr", "--workers=0").status == 0
    assert cli("export", "run.zarr", "-").out == whole


@pytest.mark.slow
def test_populations_of_huge_outputs_have_the_manuals_sizes_and_are_still_checked(tmp_path):
    def simulate(theta, rng):
        return rng.normal(theta["a"], 1, size)

    size = 50_000  # too many for 32 MB to hold 200 of them
    times = np.linspace(0, 2, size)
    bent = np.random.default_rng(1).normal((times - 1) ** 3, 1)
    problem = abcdist.Problem(abcdist.Model(simulate, {"a": "normal(0, 0.01)"}), bent, times=times)
    settings = {"particles": 210, "tolerances": [450, 350], "seed": 1, "progress": False}
    result = abcdist.run(problem, archive=tmp_path, workers=0, **settings)
    sizes = [
        sum(file.stat().st_size for file in (tmp_path / f"populations/{number}").rglob("*"))
        for number in (1, 2)
    ]
    assert sizes == pytest.approx([50 * 8 * size, 200 * 8 * size], rel=0.05)
    assert "misfit" in result.summary().to_dict()["verdict"]["message"]
