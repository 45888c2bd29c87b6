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


@pytest.mark.parametrize("method", ["smc", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_populations_of_huge_outputs_keep_to_the_sizes_in_the_manual(tmp_path, method):
    model = abcdist.Model(lambda theta, rng: np.full(200_000, theta["a"]), {"a": "uniform(-1, 1)"})
    problem = abcdist.Problem(model, np.zeros(200_000))
    settings = {"particles": 60, "tolerances": [400, 300], "seed": 1, "method": method}
    result = abcdist.run(problem, archive=tmp_path, workers=0, progress=False, **settings)
    sizes = [
        sum(file.stat().st_size for file in (tmp_path / f"populations/{number}").rglob("*"))
        for number in (1, len(result.populations))
    ]
    assert sizes[0] < 4.2e6 and 4.2e6 < sizes[1] < 32.2e6
    assert result.summary().to_dict()["state"] == "finished"
