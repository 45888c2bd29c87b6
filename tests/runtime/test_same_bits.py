"""A result depends on the problem and the seed alone."""

import random
import signal
import time

import numpy as np
import pytest

import abcdist
from abcdist.archive.reader import is_archive, read_status
from abcdist.archive.writer import Writer
from tests.problems import example, exported, fit, noisy_problem

# The larger the parameter, the later its result would arrive. Some proposals fail.
UNEVEN = """
import time

def simulate(theta, rng):
    time.sleep(2e-4 * theta["mu"] ** 2)
    return float("nan") if rng.random() < 0.05 else rng.normal(theta["mu"], 0.5) + 0.1 * theta["n"]
"""
PROBLEM = """
data.values = [1.0]
models.uneven.python = "uneven.py:simulate"
models.uneven.priors = { mu = "uniform(-3, 3)", n = "integer(0, 3)" }
[inference]
particles = 150
tolerances = [3, 2, 1.5, 1, 0.7, 0.5, 0.3]
seed = 5
checkpoint_seconds = 0
"""


@pytest.fixture
def uneven(tmp_path):
    (tmp_path / "uneven.py").write_text(UNEVEN)
    (tmp_path / "problem.toml").write_text(PROBLEM)
    return abcdist.Problem.from_file(tmp_path / "problem.toml")


def everything(result):
    summary = result.summary().to_dict()
    outputs = [population.outputs.tobytes() for population in result.populations]
    return exported(result), summary["simulations"], summary["failed"], outputs


@pytest.mark.parametrize("workers", [None, 1, 2])
def test_any_number_of_workers_gives_the_same_bits_though_run_times_vary(uneven, workers):
    assert everything(fit(uneven, seed=5, workers=workers)) == everything(fit(uneven, seed=5))


@pytest.mark.parametrize("workers", [None, 2])
def test_compiled_models_give_the_same_bits_on_workers(workers):
    problem, settings = example("tristan_da_cunha"), {"particles": 300, "target": 40}
    assert everything(fit(problem, workers=workers, **settings)) == everything(
        fit(problem, **settings)
    )


CASES = {
    "compiled": lambda: fit(example("lotka_volterra"), particles=60, target=10),
    "models": lambda: fit(example("tristan_da_cunha"), particles=100, tolerances=[150, 100]),
    "scalar": lambda: fit(
        noisy_problem("lognormal(0, 1)", vectorized=False), particles=50, target=0.5
    ),
    "vectorized": lambda: fit(noisy_problem(), particles=30, target=1, kernel="gaussian"),
    "replicates": lambda: fit(
        noisy_problem(vectorized=False), particles=50, target=0.5, replicates=3
    ),
    "budget": lambda: fit(noisy_problem(vectorized=False), particles=40, max_simulations=600),
    "prc": lambda: fit(
        noisy_problem(vectorized=False), particles=50, tolerances=[2, 1], method="prc"
    ),
    "stopped": lambda: fit(
        noisy_problem(vectorized=False), particles=50, tolerances=[2, 0.01], min_acceptance=0.05
    ),
}


@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.slow), 37, 5000])
@pytest.mark.parametrize("case", CASES)
def test_any_batch_size_gives_the_same_bits(case, size, monkeypatch):
    usual = everything(CASES[case]())
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", str(size))
    assert everything(CASES[case]()) == usual


def test_outputs_that_are_too_many_to_keep_are_cut_at_the_same_particle(monkeypatch):
    def simulate(theta, rng):
        return np.full(50_000, theta["x"])

    models = [abcdist.Model(simulate, {"x": "uniform(0, 1)"}) for _ in range(2)]
    problem = abcdist.Problem(models, np.zeros(50_000))
    usual = fit(problem, particles=600, tolerances=[200])
    last = usual.populations[-1]
    np.testing.assert_array_equal(last.outputs[:, 0], last.parameters[:200, 0])
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", "50")
    assert everything(fit(problem, particles=600, tolerances=[200])) == everything(usual)


def test_another_seed_gives_other_bits():
    assert exported(fit(noisy_problem(), target=1)) != exported(
        fit(noisy_problem(), target=1, seed=2)
    )


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


@pytest.mark.parametrize(
    ("seed", "workers"),
    [(0, 0), *(pytest.param(seed, seed % 3, marks=pytest.mark.slow) for seed in range(1, 7))],
)
def test_kill_9_at_random_moments_changes_no_bit(
    uneven, spawn, tmp_path, monkeypatch, seed, workers
):
    """Every batch is saved, so most kills find a write under way."""
    monkeypatch.setenv("ABCDIST_BATCH_SIZE", "10")
    chance, archive, kills = random.Random(seed), tmp_path / "run.zarr", 0
    while True:
        words = (
            ["resume", archive]
            if is_archive(archive)
            else ["run", "problem.toml", "--archive", archive]
        )
        before = read_status(archive).simulations_run if is_archive(archive) else 0
        process = spawn(*words, "--workers", workers)
        mark = before + chance.randrange(100, 700)
        while process.poll() is None and not (
            is_archive(archive) and read_status(archive).simulations_run > mark
        ):
            time.sleep(chance.uniform(0, 0.02))
        process.kill()
        if process.wait() != -signal.SIGKILL:
            assert process.returncode == 0, process.stderr.read()
            break
        kills += 1
    assert kills >= 2
    assert everything(abcdist.load(archive)) == everything(fit(uneven, seed=5))


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        pytest.param(signal.SIGINT, ["--workers", 0], marks=pytest.mark.slow),
        (signal.SIGTERM, []),
        pytest.param(signal.SIGTERM, ["--workers", 2], marks=pytest.mark.slow),
    ],
)
def test_a_signal_saves_the_generation_in_hand_at_once(uneven, spawn, tmp_path, number, flags):
    archive, settings = tmp_path / "run.zarr", {"tolerances": [3, 0.06], "checkpoint_seconds": 1000}
    flags = [
        *flags,
        *(
            word
            for key, value in settings.items()
            for word in ("--set", f"inference.{key}={value}")
        ),
    ]
    process = spawn(
        "run", "problem.toml", "--archive", archive, *flags, "--set", "inference.particles=400"
    )

    def under_way():
        progress = is_archive(archive) and read_status(archive).progress
        return progress and progress.generation == 2 and progress.accepted > 0

    wait_until(under_way, process)
    process.send_signal(number)
    assert process.wait() == 128 + number and "abcdist resume" in process.stderr.read()
    with Writer.open(archive) as saved:
        assert saved.record.status.state == "interrupted"
        assert saved.checkpoint.generation == 2 and saved.checkpoint.notes["accepted"] > 0
    resumed = abcdist.resume(archive, workers=0, progress=False)
    assert everything(resumed) == everything(fit(uneven, seed=5, particles=400, **settings))
