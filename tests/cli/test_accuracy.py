"""A default atol that spoils a solution is warned of, and the remedy that is offered works."""

import json
import math
import re
from pathlib import Path

import pytest

DOSE = 'ode = { x = "ifelse(5 < t < 6, 1e-12, 0) - 2*x" }\ninitial = { x = 0 }'
MOLAR = 'ode = { x = "-3*x", T = "-0.01*T" }\ninitial = { x = 1e-12, T = 300 }'
TROUGH = 'ode = { x = "ifelse(t < 4, -10, 10)*x" }\ninitial = { x = 1 }'


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (DOSE, 0.5e-12 * (1 - math.exp(-2)) * math.exp(-4)),
        (MOLAR, 1e-12 * math.exp(-24)),
        (TROUGH, 1),
    ],
    ids=["dose", "molar", "trough"],
)
def test_simulate_offers_an_atol_that_gives_the_exact_answer(cli, model, exact):
    Path("m.toml").write_text(f"[models.m]\n{model}")
    words = ["simulate", "m.toml", "--times", "0:8:5"]
    offered = re.search(r"set atol = (\S+)", cli(*words).err)[1]
    ran = cli(*words, "--set", f"models.m.atol={offered}")
    assert not ran.err
    assert float(ran.out.split()[-1].split(",")[2]) == pytest.approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize(("size", "warned"), [(1e-12, True), (1, False)])
def test_a_run_checks_its_posterior(cli, size, warned):
    Path("d.csv").write_text("t,x\n0,1\n8,0\n")
    Path("m.toml").write_text(
        '[data]\nfile = "d.csv"\n[models.m]\node = { x = "-k*x", T = "-0.01*T" }\n'
        'initial = { x = "x0", T = 300 }\npriors = { k = "uniform(2, 4)" }\n'
        f'constants = {{ x0 = {size} }}\nobserve = {{ x = "normal(x/x0, 0.1)" }}\n'
        "[inference]\nparticles = 50\ntolerances = [1e30]\nseed = 1\n"
    )
    ran = cli("run", "m.toml", "--workers", "0")
    assert ran.status == 0, ran.err
    assert ("not solved accurately" in ran.err) == warned


def test_a_root_of_a_state_that_reaches_zero_is_explained(cli):
    Path("m.toml").write_text(
        '[models.m]\node = { x = "-5*x^0.5/(1 + x^0.5)" }\ninitial = { x = 1 }'
    )
    ran = cli("simulate", "m.toml", "--times", "0:10:3")
    assert ran.status == 1
    assert "max(x, 0)^n" in ran.err


@pytest.mark.parametrize(
    ("model", "warned"),
    [
        ('ode = { x = "ifelse(t == 5, 100, 0)" }', True),
        ('reactions = ["-> x; 100*(mod(t, 24) == 0)"]\nsolver = "auto"', True),
        ('ode = { x = "ifelse(floor(t) == 5, 100, 0)" }', False),
        ('ode = { x = "ifelse(t == 5, 100, 0)" }\nconstants = { t = 5 }', False),
    ],
)
def test_a_dose_that_lasts_no_time_is_warned_of(cli, model, warned):
    Path("m.toml").write_text(f"[models.m]\n{model}\ninitial = {{ x = 0 }}")
    ran = cli("simulate", "m.toml", "--times", "0:10:3", "--code")
    assert ran.status == 0, ran.err
    assert ran.err.count("only for an instant") == warned


def test_the_warning_is_kept_in_the_archive_until_the_model_is_repaired(cli):
    Path("d.csv").write_text("t,x\n0,1e-12\n2,2.5e-15\n8,0\n")
    Path("m.toml").write_text(
        '[data]\nfile = "d.csv"\n[models.m]\node = { x = "-k*x", T = "-0.01*T" }\n'
        'initial = { x = 1e-12, T = 300 }\npriors = { k = "uniform(2, 4)" }\n'
        "[inference]\nparticles = 50\ntolerances = [1e30]\nseed = 1\n"
    )

    def kinds():
        summary = json.loads(cli("summary", "run.zarr", "--json").out)
        return [warning["kind"] for warning in summary["warnings"]]

    cli("run", "m.toml", "--workers", "0", "--archive", "run.zarr")
    assert kinds().count("inaccurate") == 1
    cli("resume", "run.zarr", "--workers", "0")
    assert kinds().count("inaccurate") == 1
    Path("m.toml").write_text(Path("m.toml").read_text().replace("priors", "atol = 1e-30\npriors"))
    lower = ["--set", "inference.tolerances=[1e30, 1e29]", "--workers", "0"]
    assert cli("resume", "run.zarr", "--problem", "m.toml", *lower).status == 0
    assert "inaccurate" not in kinds()


@pytest.mark.parametrize("observe", ["", 'observe = { x = "normal(x, 0.1)" }'])
@pytest.mark.parametrize("data", ["0.03", "0"])
def test_an_output_that_is_nothing_beside_the_data_is_no_cause_for_a_warning(cli, observe, data):
    Path("d.csv").write_text(f"t,x\n40,{data}\n60,0\n")
    Path("m.toml").write_text(
        '[data]\nfile = "d.csv"\n[models.m]\node = { x = "-k*x" }\ninitial = { x = 1 }\n'
        f'priors = {{ k = "uniform(2, 4)" }}\n{observe}\n'
        "[inference]\nparticles = 50\ntolerances = [1e30]\nseed = 1\n"
    )
    assert "atol" not in cli("run", "m.toml", "--workers", "0").err


def test_without_data_an_output_far_below_one_molecule_is_no_cause_for_a_warning(cli):
    Path("m.toml").write_text('[models.m]\node = { x = "-1e4*x" }\ninitial = { x = 1 }')
    ran = cli("simulate", "m.toml", "--times", "100:200:3", "--set", "models.m.solver='stiff'")
    assert 0 < abs(float(ran.out.split()[1].split(",")[2])) < 1e-30
    assert not ran.err
