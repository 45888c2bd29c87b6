import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from abcdist.analysis import plots
from abcdist.analysis.result import Result
from abcdist.analysis.samples import pick_sample
from abcdist.analysis.tour import tour_of
from abcdist.errors import InputError
from tests.analysis.records import chains, four_models, one_parameter, population, record

HOSTILE = r"$\bad{$ <i>"


def words_in(figure):
    image = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    texts = ElementTree.fromstring(image.getvalue()).findall(".//{*}text")
    return {"".join(text.itertext()) for text in texts}


@pytest.mark.parametrize(
    "name", ["marginals", "corner", "scatter", "bands", "convergence", "model_probabilities"]
)
def test_names_are_drawn_as_they_are_written(name):
    made = four_models(("_hidden", HOSTILE, "c", "d"), shared=HOSTILE, column=HOSTILE)
    words = words_in(getattr(plots, name)(Result(made)))
    assert HOSTILE in words
    assert name != "model_probabilities" or "_hidden" in words


def test_log_scale_and_integer_parameters_get_fitting_axes():
    rate, _, size, _, lag, _ = plots.marginals(Result(four_models())).get_axes()
    assert [axes.get_xscale() for axes in (rate, size, lag)] == ["log", "linear", "linear"]
    assert not np.any(size.get_xticks() % 1)
    low, high = rate.get_xlim()
    assert sum(low <= tick <= high for tick in rate.get_xticks()) >= 2


def test_the_histogram_is_weighted_and_on_the_same_scale_as_the_prior():
    grid = np.geomspace(0.01, 100, 20_000)
    made = population(grid, log_weights=-(np.log(grid) ** 2) / 2)
    close = plots.marginals(Result(record({"k": "lognormal(0, 1)"}, [made]))).get_axes()[0]
    peak = (2 * np.pi) ** -0.5
    assert close.patches[0].get_data().values.max() == pytest.approx(peak, rel=0.01)
    assert close.lines[-1].get_ydata().max() == pytest.approx(peak, rel=0.01)


def test_bands_use_fresh_simulations_only_if_they_belong_to_the_last_population():
    made, times = four_models(), np.linspace(0, 10, 50)
    saved = {"times": times, "models": np.zeros(30, int), "outputs": np.ones((30, 50, 1))}
    for number, points in [(3, 50), (2, 12)]:
        result = Result(replace(made, predictive={**saved, "population": np.array(number)}))
        assert len(plots.bands(result).get_axes()[0].lines[0].get_xdata()) == points


def test_progress_and_probabilities_plot_the_summarys_figures():
    result = Result(four_models())
    rows = result.summary().to_dict()["populations"]
    tolerance, cost, size = (axes.lines[-1].get_ydata() for axes in plots.progress(result).axes)
    assert list(tolerance) == [row["tolerance"] for row in rows]
    assert list(cost) == [row["proposals"] / row["particles"] for row in rows]
    assert list(size) == [row["ess"] for row in rows]
    dead = plots.model_probabilities(result).axes[0].lines[3].get_ydata()
    assert list(dead) == pytest.approx([row["probabilities"]["extinct"] for row in rows])


def test_components_show_their_shares():
    result = Result(four_models())
    first = result.summary().to_dict()["models"]["delay"]["components"][0]
    assert {f"{100 * first['variance_share']:.1f}", "log rate"} <= words_in(
        plots.components(result)
    )


def test_traces_draw_each_chain():
    lines = plots.traces(Result(chains(offset=5)), parameters=["a"]).axes[0].lines
    assert [round(line.get_ydata().mean()) for line in lines] == [0, 0, 0, 5]


@pytest.mark.parametrize("make", [chains, four_models])
def test_the_tour_turns_smoothly_through_true_projections_and_closes(make):
    made = make()
    planes = tour_of(made, pick_sample(made), 240).planes
    assert np.allclose(planes.transpose(0, 2, 1) @ planes, np.eye(2))
    assert np.abs(planes - np.roll(planes, 1, axis=0)).max() < 0.15
    assert np.linalg.norm(planes, axis=2).max(axis=0).min() > 0.8  # each parameter is seen well


def test_the_tour_saves_as_an_animation(tmp_path):
    from PIL import Image

    plots.tour(Result(four_models()), frames=3).save(tmp_path / "tour.gif", writer="pillow")
    with Image.open(tmp_path / "tour.gif") as image:
        assert image.n_frames == 3


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: plots.scatter(Result(one_parameter())), "2 or more parameters"),
        (lambda: plots.traces(Result(four_models())), "no chains"),
        (lambda: plots.corner(Result(four_models()), "extinct"), "no particles"),
        (lambda: plots.components(Result(four_models()), "latent"), "too few"),
        (lambda: plots.marginals(Result(chains()), parameters=["A"]), "Did you mean 'a'"),
        (lambda: plots.progress(Result(record({"a": "uniform(0, 1)"}, []))), "no finished"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why(call, expected):
    with pytest.raises(InputError, match=expected):
        call()
