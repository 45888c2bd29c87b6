"""The progress line says only what it has ground for."""

import io
import signal
import time

import pytest

import abcdist
from abcdist.inference.progress import Progress
from abcdist.models.external.meter import RunningCall
from abcdist.runtime import display, recorder
from abcdist.runtime.dispatcher import Standing
from abcdist.runtime.display import Display, progress_line
from abcdist.runtime.outlook import Outlook
from abcdist.runtime.signals import Interrupted, interruptible
from tests.clusters import until
from tests.problems import fit


def line(outlook, now, accepted, **standing):
    simulations = 2 * accepted
    progress = Progress(2, 0.5, accepted, 200, simulations, 0, accepted / 200, acceptance=0.5)
    standing = Standing(simulations, simulations, 1.0, **{"tasks": 8, **standing})
    return progress_line(outlook.add_to(progress, standing, now))


@pytest.fixture
def outlook():
    line(begun := Outlook(0.0), 0.0, 0)
    return begun


def test_every_figure_is_labelled(outlook):
    assert line(outlook, 10.0, 50) == (
        "generation 2: tolerance 0.5, 50/200 particles, about 30 s left, 10 sims/s, 50% accepted"
    )


def test_a_few_particles_are_no_ground_for_an_estimate(outlook):
    assert "left" not in line(outlook, 10.0, 3)


def test_an_estimate_is_withdrawn_once_it_is_overdue(outlook):
    assert "about 5 s left" in line(outlook, 45.0, 180)
    assert "left" not in line(outlook, 55.0, 180)


def test_the_call_that_holds_a_generation_up_is_named(outlook):
    shown = line(outlook, 100.0, 190, tasks=1, oldest_call=RunningCall(95.0, "k = 0.25"))
    assert "waiting for one call 95 s old at k = 0.25" in shown and "left" not in shown


def test_an_obstacle_is_named(outlook):
    assert "waiting for workers" in line(outlook, 10.0, 50, obstacle="waiting for workers")


def test_a_narrow_terminal_loses_whole_parts():
    assert display._within("50/200 particles, 45.2% accepted", 24) == "50/200 particles"


def test_a_long_silence_is_broken(monkeypatch):
    monkeypatch.setattr(display, "_SILENCE_SECONDS", 0.05)
    with Display(stream := io.StringIO()).during("Reading"):
        until(lambda: "Reading, " in stream.getvalue())


def test_the_cause_of_failures_is_given_at_the_first(monkeypatch, capsys):
    monkeypatch.setattr(recorder, "_STATUS_SECONDS", 0)
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", "5000")
    births = abcdist.Reactions(["-> X; 10", "X -> ; k*X"], initial={"X": 5}, max_steps=1000)
    problem = abcdist.Problem(
        abcdist.Model(births, {"k": "uniform(1, 2)"}), {"X": [5]}, times=[1e12]
    )
    with pytest.raises(abcdist.SimulatorError):
        fit(problem, target=1, progress=True)
    assert capsys.readouterr().err.count("needed more than max_steps steps at k = ") == 1


def test_compiling_is_announced_and_can_be_interrupted(spawn, tmp_path, monkeypatch):
    monkeypatch.setenv("ABCDIST_CACHE_DIR", str(tmp_path / "cache"))
    reactions = [f"X{i} -> X{(i + 1) % 300}; k*X{i}" for i in range(300)]
    initial = ", ".join(f"X{i} = 5" for i in range(300))
    (tmp_path / "data.csv").write_text("t,X0\n1,5\n")
    (tmp_path / "ring.toml").write_text(
        f'[data]\nfile = "data.csv"\n[models.ring]\nreactions = {reactions}\n'
        f'initial = {{ {initial} }}\npriors = {{ k = "uniform(0, 2)" }}\n'
    )
    process = spawn("run", "ring.toml")
    assert any(line.startswith("Compiling") for line in process.stderr)
    process.terminate()
    rest = process.stderr.read()
    assert process.wait() == 128 + signal.SIGTERM
    assert "Interrupted." in rest and "Traceback" not in rest


def test_an_interrupt_that_python_drops_is_raised_again(capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Interrupted), interruptible():
        Finalised()
        time.sleep(60)
    assert not capsys.readouterr().err


def test_an_error_that_an_interrupt_causes_is_that_interrupt():
    with pytest.raises(Interrupted), interruptible():
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise RuntimeError("no compiled object yet") from None
