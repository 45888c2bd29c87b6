from dataclasses import replace

import numpy as np
import pytest

from abcdist.analysis.result import Result
from abcdist.archive.record import Status
from abcdist.inference.population import Failure
from abcdist.inference.progress import Progress
from abcdist.models.base import Outcome
from abcdist.models.measurements import Measurements
from tests.analysis import records

HOSTILE = ("</script><img src=//x.invalid/a>", "$a^$ {{7*7}} 模型", "=1+1", "<h1>gone")


def opened(browser, made, path):
    """The report at a phone's width, having checked that it is whole and asks for nothing."""
    Result(made).report(path)
    page, complaints = browser.new_page(viewport={"width": 375, "height": 800}, offline=True), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    own = (path.as_uri(), "data:")
    page.on("request", lambda sent: sent.url.startswith(own) or complaints.append(sent.url))
    page.goto(path.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert complaints == []
    return page


def test_four_models_with_hostile_names_show_as_text_and_the_tour_turns(browser, tmp_path):
    made = records.four_models(HOSTILE, shared=HOSTILE[0], column=HOSTILE[1])
    page = opened(browser, made, tmp_path / "report.html")
    assert sorted(page.locator("summary b").all_inner_texts()) == sorted(HOSTILE)
    assert page.locator("h1").count() == 1
    assert HOSTILE[1] in page.inner_text(".answer")
    assert "died out" in page.locator("summary").last.inner_text()
    picture = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(picture)
    page.locator(".tour input").first.fill("30")
    assert page.evaluate(picture) != before


def test_the_page_opens_with_the_answer_and_its_warnings(browser, tmp_path):
    made = replace(records.one_parameter(), status=Status("stopped", "max_seconds"))
    page = opened(browser, made, tmp_path / "report.html")
    median = records.facts(made)["models"]["only"]["parameters"]["mean"]["median"]
    assert f"mean is {median:.2f}" in page.inner_text(".answer")
    assert page.locator("#answer li").get_attribute("data-kind") == "unfinished"
    assert all(word in page.inner_text("#provenance") for word in ("normal(0, 3)", "seed", "numpy"))


def test_a_run_with_no_population_shows_its_progress_and_failures(browser, tmp_path):
    failure = Failure(0, 0, (0.25,), Outcome.RAISED, "Traceback\nValueError: <b>no</b>")
    status = Status(progress=Progress(1, np.inf, 3, 100, 80, 40, failures=(failure,)))
    made = records.record({"a": "uniform(0, 1)"}, [], status=status)
    text = opened(browser, made, tmp_path / "report.html").inner_text("body")
    assert all(part in text for part in ("3 of 100", "a = 0.25", "ValueError: <b>no</b>"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "kind", "count"),
    [(records.twenty_parameters, "The posterior of", 20), (records.chains, "The chains of", 2)],
)
def test_every_parameter_gets_its_picture(browser, tmp_path, make, kind, count):
    page = opened(browser, make(), tmp_path / "report.html")
    assert page.locator(f"img[alt^='{kind}']").count() == count


@pytest.mark.filterwarnings("error")
def test_collapsed_and_extreme_populations_still_make_a_page(tmp_path):
    priors = {
        "tiny": "uniform(0, 1e-20)",
        "fixed": "loguniform(1, 9)",
        "own": {"custom": {"attachment": "prior"}},
    }
    values = np.column_stack([np.linspace(1e-21, 2e-21, 30), np.full(30, 2.0), np.zeros(30)])
    populations = [
        records.population(values, number=number, tolerance=tolerance, outputs=np.zeros((30, 2)))
        for number, tolerance in [(1, np.inf), (2, 0.0)]
    ]
    made = records.record(
        priors, populations, data=Measurements.from_array(np.array([0.0, np.nan]))
    )
    Result(made).report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count('alt="The posterior of') == 3


def test_a_failed_runs_traceback_keeps_its_lines(browser, tmp_path):
    reason = "Model 'only' failed:\n  File m.py\nValueError: <b>"
    made = replace(records.one_parameter(), status=Status("failed", reason))
    Result(made).report(tmp_path / "failed.html")
    page = browser.new_page()
    page.goto((tmp_path / "failed.html").as_uri())
    assert reason in page.inner_text(".status")
    page.close()
