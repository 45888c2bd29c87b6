"""Slow simulations of one row go to many threads, and give the same bits."""

import numpy as np
import pytest

import abcdist
from abcdist.inference.samplers.moves import spreading
from tests.inference.samplers.moves.test_stage import everything
from tests.problems import fit
from tests.runtime.clockwork import on_clockwork, takes


@pytest.mark.slow
def test_spread_rows_give_the_same_particles_counts_and_failures(monkeypatch):
    def simulate(theta, rng):
        takes(10)
        return {"x": np.nan if theta["mu"] < -1 else theta["mu"]}

    spread, absorb = set(), spreading.Spread.absorb
    monkeypatch.setattr(
        spreading.Spread, "absorb", lambda *given: spread.add(given[0]) or absorb(*given)
    )
    model = abcdist.Model(simulate, {"mu": "uniform(-2, 2)"}, observe={"y": "normal(x, 0.5)"})
    problem = abcdist.Problem(model, {"y": 0.0})
    settings = {"distance": "likelihood", "particles": 50, "max_simulations": 2500}
    result, _ = on_clockwork(problem, 128, **settings)
    assert spread and result.summary().to_dict()["failed"]
    assert everything(result) == everything(fit(problem, **settings))
