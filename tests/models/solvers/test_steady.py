import numpy as np
import pytest

import abcdist
from abcdist import ODE, InputError, Reactions
from abcdist.models.base import Outcome
from tests.models.runs import binding, simulate

INF = np.inf


def test_conserved_totals_are_kept_on_any_scale_of_time():
    model = Reactions(
        ["A + B -> C; k*A*B", "C -> A + B; k*C"], initial={"A": 3, "B": 2, "C": 0}, solver="auto"
    )
    found, result = simulate(model, [0, INF, INF], rows=5, k=[1e-12, 1e-6, 1, 1e6, 1e12])
    assert not result.outcomes.any()
    bound = 3 - np.sqrt(3)
    np.testing.assert_allclose(
        found[:, 1:], np.tile([3 - bound, 2 - bound, bound], (5, 2, 1)), 1e-9
    )


def test_it_is_the_state_that_is_reached_and_not_the_nearest_root():
    model = ODE({"x": "x - x^3"}, initial={"x": "x0"})
    found, _ = simulate(model, [INF], rows=4, x0=[1e-13, -1e-3, 0, 50])
    np.testing.assert_allclose(found.ravel(), [1, -1, 0, 1], atol=1e-12)


def test_an_epidemic_ends_at_its_final_size():
    model = ODE(
        {"S": "-b*S*I", "I": "b*S*I - I", "R": "I"}, initial={"S": 0.999, "I": 0.001, "R": 0}
    )
    b = np.array([0.5, 1.5, 4])
    found, _ = simulate(model, [INF], rows=3, b=b)
    np.testing.assert_allclose(found[:, 0, 0], 0.999 * np.exp(-b * found[:, 0, 2]), 1e-5)
    assert abs(found[:, 0, 1]).max() < 1e-11


def test_oscillation_and_growth_are_counted_failures():
    model = ODE({"x": "v + c", "v": "-w*x - d*v"}, initial={"x": 1, "v": 0}, max_steps=5000)
    found, result = simulate(model, [INF], rows=3, w=[1, 0, 1], c=[0, 1e-15, 0], d=[0, 0, 1])
    assert result.outcomes.tolist() == [Outcome.TOO_MANY_STEPS] * 2 + [Outcome.OK]
    assert all("No steady state" in result.messages[row] for row in (0, 1))
    assert abs(found[2]).max() < 1e-11
    drifts = np.linspace(0.1, 0.9, 20)  # v then comes to -c, which leaves rounding in both slopes
    found, result = simulate(model, [INF], rows=20, w=0.7, c=drifts, d=0.3)
    np.testing.assert_allclose(found[:, 0, 0], drifts * 3 / 7, 1e-12)


def test_it_waits_for_the_last_switch_and_the_last_event():
    model = ODE(
        {"x": "(t - a > 1) - x", "y": 0},
        initial={"x": 0, "y": 0},
        events=[{"at": 1e6, "set": {"y": 5}}],
    )
    np.testing.assert_allclose(simulate(model, [1, INF], a=1e3)[0][0], [[0, 0], [1, 5]], atol=1e-12)


def test_a_model_starts_from_its_steady_state_under_other_values():
    model = ODE(
        {"x": "u - k*x"},
        initial={"x": 0},
        equilibrate={"u": "basal"},
        events=[{"at": 0, "set": {"x": "x + 1"}}],
    )
    assert model.describe()["equilibrate"] == {"u": "basal"}
    found, result = simulate(model, [0, 1], rows=2, k=[2, 0], basal=3, constants={"u": 10})
    np.testing.assert_allclose(found[0].ravel(), [2.5, 5 - 2.5 * np.exp(-2)], 1e-6)
    assert result.outcomes[1] and result.messages[1].startswith("Before the start: No steady")


@pytest.mark.parametrize(
    ("slope", "options", "message"),
    [
        ("exp(-t) - x", {}, "depends on t for ever"),
        ("(sin(t) > 0) - x", {}, "depends on t for ever"),
        ("-delay(x, 1)", {}, "has a delay"),
        ("-x", {"solver": "rk45"}, "Use 'auto' or 'stiff'"),
        ("-x", {"diffusion": {"x": 1}}, "is random"),
        ("-x", {"equilibrate": {"x": 1}}, "equilibrate.x is not a prior"),
        ("-x", {"equilibrate": True, "events": [{"when": "x < 0.5", "set": {"x": 1}}]}, "might"),
    ],
)
def test_what_has_no_steady_state_is_refused(slope, options, message):
    with pytest.raises(InputError, match=message):
        ODE({"x": slope}, initial={"x": 1}, **options).bind(binding([], [INF], ["x"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_time_inf_goes_from_a_file_through_the_archive_to_the_report(cli, tmp_path):
    (tmp_path / "data.csv").write_text("t,x\n1,1.26\nInf,2.01\n2,1.73\ninf,1.99\n")
    (tmp_path / "p.toml").write_text(
        '[data]\nfile = "data.csv"\n[models.m]\node = { x = "u - k*x" }\ninitial = { x = 0 }\n'
        'priors = { u = "uniform(0, 5)", k = "uniform(0.1, 3)" }\n'
        "[inference]\nparticles = 200\ntarget = 0.05\nseed = 1\n"
    )
    assert cli("run", "p.toml", "--archive", "r.zarr", "--workers", 0).status == 0
    assert (
        cli("report", "r.zarr", "r.html").status == cli("summary", "r.zarr", "--json").status == 0
    )
    result = abcdist.load("r.zarr")
    assert np.mean(result.parameters()["u"] / result.parameters()["k"]) == pytest.approx(2, 0.02)
    assert result.predict([INF]).outputs.mean() == pytest.approx(2, 0.02)
    assert cli("simulate", "p.toml", "--at", "u=3,k=2", "--times", "inf").out.endswith("inf,1.5\n")


def test_a_cycle_whose_rates_span_twelve_decades_always_settles():
    reactions = ["A -> B; a*A", "B -> A; b*B", "B -> C; c*B", "C -> A; d*C", "C -> D; e*C"]
    reactions.append("D -> A; f*D")
    model = Reactions(reactions, initial={"A": 10, "B": 0, "C": 0, "D": 0}, solver="auto")
    a, b, c, d, e, f = rates = 10 ** np.random.default_rng(1).uniform(-6, 6, (6, 4000))
    found, result = simulate(model, [INF], rows=4000, **dict(zip("abcdef", rates, strict=True)))
    assert not result.outcomes.any()
    exact = np.array([(b + c) / a, b / b, c / (d + e), e * c / (d + e) / f])
    np.testing.assert_allclose(found[:, 0], 10 * (exact / exact.sum(axis=0)).T, 1e-3, 1e-8)


def test_a_tiny_intermediate_still_carries_its_flux():
    reactions = ["A -> B; 1e-9*A", "B -> C; 1e5*B", "C -> D; 1e5*C", "D -> A; 3e-9*D"]
    model = Reactions(reactions, initial={"A": 4, "B": 0, "C": 0, "D": 0}, solver="auto")
    np.testing.assert_allclose(simulate(model, [INF])[0].ravel(), [3, 3e-14, 3e-14, 1], 1e-6)
