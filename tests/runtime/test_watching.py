"""The live page, in a real browser."""

import json
import shutil
import signal
from dataclasses import replace
from http.client import HTTPConnection
from subprocess import PIPE
from urllib.parse import urlsplit

import numpy as np
import pytest

import abcdist
from abcdist.archive.following import Follower
from abcdist.archive.locations import store_at
from abcdist.archive.record import Finding, Status
from abcdist.archive.writer import Writer
from abcdist.inference.progress import Progress
from abcdist.runtime import watching
from tests.analysis import records
from tests.clusters import Cluster, paced, until

HOSTILE = ("</script><img src=//x.invalid/a>", "$a^$ {{7*7}} 模型", '"onload="a', "<h1>gone")


def stored(record, folder):
    with Writer.create(folder, record.definition) as writer:
        for population in record.populations:
            writer.commit(population)
        writer.set_status(record.status)
    return folder


def asked(address, path="/sections.json", method="GET", **headers):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as reply:
        return reply.status, reply.read().decode()


@pytest.fixture
def opened(browser):
    """A page at a phone's width, which must ask for nothing elsewhere and raise no error."""
    page, complaints = browser.new_page(viewport={"width": 375, "height": 800}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("console", lambda said: "Failed to load" in said.text or complaints.append(said.text))

    def go_to(address):
        page.on("request", lambda sent: sent.url.startswith(address) or complaints.append(sent.url))
        page.goto(address)
        return page

    yield go_to
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.close()
    assert complaints == []


def test_the_page_follows_an_archive_and_shows_names_as_text(opened, tmp_path):
    made = records.four_models(HOSTILE, shared="<svg onload=alert(1)>")
    progress = Progress(1, np.inf, 19, 200, 42, rate=1234.0, waiting="waiting for <b>one</b> call")
    with Writer.create(tmp_path / "run.zarr", made.definition) as writer:
        writer.set_status(Status(seconds=1.0, progress=progress))
        writer.flush()
        with abcdist.watch(tmp_path / "run.zarr") as served:
            page = opened(served.address)
            for text in ("19 of 200 particles", "1,234", "waiting for <b>one</b> call"):
                assert text in page.inner_text("#now")
            assert "No population" in page.inner_text("#posterior")

            writer.commit(made.populations[0])
            writer.set_status(Status(findings=(Finding("inaccurate", "<i>atol", HOSTILE[0]),)))
            page.get_by_text("<i>atol").wait_for()
            assert "Posterior so far" in page.inner_text("#posterior")

            for population in made.populations[1:]:
                writer.commit(population)
            writer.set_status(made.status)
            page.locator(".state.finished").wait_for()
            assert page.locator("#models .legend li").all_inner_texts() == list(HOSTILE)
            assert "<svg onload=alert(1)>" in page.locator("figcaption").all_inner_texts()
            assert page.locator("#models circle").count() == 4 * 3
            best = abcdist.load(tmp_path / "run.zarr").probabilities()[HOSTILE[1]]
            assert f"{best:.3f}" in page.inner_text("#models")
            assert (page.locator("img").count(), page.locator("h1").count()) == (0, 1)

            shutil.move(tmp_path / "run.zarr", tmp_path / "moved.zarr")
            page.get_by_text("There is no archive").wait_for()
    page.get_by_text("does not answer").wait_for()


def test_it_only_reads_and_only_answers_to_its_own_name(tmp_path):
    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    stored(records.one_parameter(), tmp_path)
    before = files()
    with abcdist.watch(tmp_path) as served:
        assert served._server.socket.getsockname()[0] == "127.0.0.1"
        assert "Finished" in asked(served.address, "/")[1]
        assert asked(served.address, Host="localhost:8050")[0] == 200
        assert asked(served.address, Host="127.0.0.1.example.org")[0] == 403
        assert asked(served.address, method="POST")[0] == 501
        for path in ("/zarr.json", "/../zarr.json", "/live.css/../../view.py"):
            assert asked(served.address, path)[0] == 404
        with pytest.raises(abcdist.InputError, match="cannot be used"):
            abcdist.watch(tmp_path, port=urlsplit(served.address).port)
    assert files() == before


@pytest.mark.filterwarnings("error")
def test_collapsed_and_extreme_populations_are_drawn(tmp_path):
    priors = {"tiny": "uniform(0, 1e-20)", "fixed": "loguniform(1, 9)", "n": "integer(0, 1000000)"}
    values = np.column_stack([np.linspace(1e-21, 2e-21, 30), np.full(30, 2.0), np.arange(30) ** 4])
    populations = [
        records.population(values, number=number, tolerance=tolerance)
        for number, tolerance in [(1, np.inf), (2, 0.0)]
    ]
    with abcdist.watch(stored(records.record(priors, populations), tmp_path)) as served:
        sections = json.loads(asked(served.address)[1])["sections"]
    assert sections["posterior"].count("<svg") == 3
    assert "nan" not in sections["posterior"] + sections["course"]


def test_following_reads_each_population_once_and_notices_another_run(tmp_path):
    made, keys = records.one_parameter(), []
    store = store_at(tmp_path / "run.zarr")
    get, store.get = store.get, lambda wanted: keys.extend(wanted) or get(wanted)
    follower = Follower(store)
    with Writer.create(store.location, made.definition) as writer:
        for population in made.populations:
            writer.commit(population)
            writer.flush()
            assert len(follower.read().populations) == population.number
            assert follower.read().populations is follower.read().populations
    assert keys.count("populations/1/parameters/zarr.json") == 1
    shutil.rmtree(store.location)
    moved = [replace(each, parameters=each.parameters + 1) for each in made.populations]
    stored(replace(made, populations=moved), store.location)
    assert np.array_equal(follower.read().populations[0].parameters, moved[0].parameters)


def test_a_missing_archive_or_scheduler_is_explained(cli, monkeypatch):
    monkeypatch.setattr(watching, "_START_SECONDS", 0.1)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    for source, message in [("no.zarr", "There is no archive"), ("job-12ab34cd", "--scheduler")]:
        ran = cli("watch", source)
        assert (ran.status, message in ran.err) == (2, True)


@pytest.mark.slow
def test_the_command_follows_a_job_through_its_scheduler(opened, spawn, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.start_scheduler()
        job = abcdist.submit(paced(), cluster.address, particles=100, tolerances=[1, 0.5], seed=1)
        watcher = spawn("watch", job.id, "--scheduler", cluster.address, stdout=PIPE)
        page = opened(watcher.stdout.readline().strip())
        page.get_by_text("waiting for workers").wait_for()
        cluster.add_worker()
        page.locator(".state.finished").wait_for()
        assert f"{job.result().summary().to_dict()['simulations']:,}" in page.inner_text("#now")
        with pytest.raises(abcdist.InputError, match="not inside"):
            job._archive().get(["../job.json"])
    watcher.send_signal(signal.SIGINT)
    until(lambda: watcher.poll() is not None)
    assert "Traceback" not in watcher.stderr.read()
