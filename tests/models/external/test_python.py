import ctypes
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from abcdist.errors import InputError, SimulatorError
from abcdist.models.base import Binding, Outcome
from abcdist.models.external import isolated
from abcdist.models.external.processes import Abandoned, abandon_when
from abcdist.models.external.python import Function
from abcdist.models.measurements import Measurements
from abcdist.stats.streams import derive

SERIES = Measurements.blank((3, 2), np.arange(3.0), ("x", "y"))
TABLE = np.arange(6.0).reshape(3, 2)
NUMBER = Measurements.blank(())


def bound(function, wanted=NUMBER, vectorized=False, timeout=None, **binding):
    simulator = Function(function, vectorized=vectorized, timeout=timeout)
    return simulator.bind(Binding(("a",), wanted, **binding))


def call(runner, rows):
    rows = np.asarray(rows)
    return runner(rows[:, None].astype(float), derive(1, rows))


def wait_until_gone(pid):
    for _ in range(600):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    pytest.fail(f"process {pid} is still running")


def test_a_row_depends_on_its_seed_alone_in_any_thread_or_process():
    def simulate(theta, rng):
        half_a_word = rng.integers(1000, dtype=np.uint32)
        return [half_a_word, rng.binomial(100, 0.3), rng.spawn(1)[0].normal()]

    runner = bound(simulate, Measurements.blank((3,)))
    expected = call(runner, range(40)).outputs
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda row: call(runner, [row]).outputs[0], range(40)))
    assert np.array_equal(alone, expected)
    apart = bound(simulate, Measurements.blank((3,)), isolate=True)
    assert np.array_equal(call(apart, [7]).outputs, expected[[7]])
    assert np.array_equal(call(apart, range(40)).outputs, expected)


def test_first_draws_of_neighbouring_seeds_are_independent_normals():
    count = 40_000
    runner = bound(lambda theta, rng: rng.normal(size=2), Measurements.blank((2,)))
    draws = runner(np.zeros((count, 1)), np.arange(count, dtype=np.uint64)).outputs
    first, second = draws.T
    scores = [first, (first**2 - 1) / 2**0.5, first * second, first * np.roll(first, 1)]
    assert np.abs(np.mean(scores, axis=1)).max() < 4.5 / count**0.5


def test_theta_holds_constants_and_whole_numbers():
    seen = []
    runner = bound(
        lambda theta, rng: seen.append(theta) or 0, constants={"k": "text"}, integers={"a"}
    )
    call(runner, [3])
    assert seen == [{"a": 3, "k": "text"}] and type(seen[0]["a"]) is int


@pytest.mark.parametrize(
    "result",
    [TABLE, TABLE.tolist(), TABLE.astype(int), {"y": TABLE[:, 1], "X": TABLE[:, 0], "z": None}],
)
def test_results_may_be_arrays_lists_or_mappings(result):
    assert call(bound(lambda theta, rng: result, SERIES), [0]).outputs.tolist() == [[*range(6)]]


def test_a_data_frame_is_read_by_column_and_a_series_fits_one_column():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(TABLE, columns=["x", "y"])[["y", "x"]]
    assert call(bound(lambda theta, rng: frame, SERIES), [0]).outputs.tolist() == [[*range(6)]]
    column = Measurements.blank((3, 1), np.arange(3.0), ("x",))
    assert call(bound(lambda theta, rng: frame["x"], column), [0]).outputs.tolist() == [[0, 2, 4]]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (TABLE.T, r"shape \(2, 3\), but the data needs an array of shape \(3, 2\). Transpose"),
        (1.0, "one number"),
        (None, "return statement"),
        ("12", "not a rectangular array"),
        (TABLE * 1j, "real numbers"),
        ([[1, 2], [3]], "not a rectangular array"),
        ({"x": TABLE[:, 0], "yy": TABLE[:, 1]}, "no column 'y'.*Did you mean 'yy'"),
        ({"x": 1.0, "y": TABLE[:, 1]}, "one number for column 'x'"),
    ],
)
def test_an_unusable_result_is_an_error_with_its_parameters(result, message):
    with pytest.raises(SimulatorError, match=f"(?s){message}.*a=5.0"):
        call(bound(lambda theta, rng: result, SERIES), [5])


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="two arguments"):
        Function(lambda theta: 0)
    with pytest.raises(InputError, match="timeout must be a positive"):
        Function(lambda theta, rng: 0, timeout=0)


def troubled(theta, rng):
    rows = np.atleast_1d(theta["a"])
    if 1 in rows:
        raise ValueError("no good")
    if 3 in rows:
        sys.exit(4)
    if 5 in rows:
        ctypes.string_at(0)
    if 7 in rows:
        os._exit(0)
    while 9 in rows:
        time.sleep(1)
    return theta["a"]


@pytest.mark.parametrize("vectorized", [False, True])
def test_exceptions_are_pinned_on_their_rows(vectorized):
    result = call(bound(troubled, vectorized=vectorized), range(5))
    assert result.outcomes.tolist() == [0, Outcome.RAISED, 0, Outcome.CRASHED, 0]
    assert result.outputs[::2, 0].tolist() == [0, 2, 4]
    assert 'raise ValueError("no good")' in result.messages[1]
    assert "calls.py" not in result.messages[1]
    stopped = call(bound(troubled, vectorized=vectorized, stop_on_error=True), range(4))
    assert stopped.outcomes.tolist() == [0, Outcome.RAISED, Outcome.DROPPED, Outcome.DROPPED]


@pytest.mark.parametrize("vectorized", [False, True])
def test_crashes_and_endless_calls_are_pinned_on_their_rows(vectorized):
    result = call(bound(troubled, vectorized=vectorized, timeout=1), [9, 0, 1, 2, 5, 4, 7, 6])
    assert result.outcomes.tolist() == [7, 0, 5, 0, 6, 0, 6, 0]
    assert result.outputs[1::2, 0].tolist() == [0, 2, 4, 6]
    assert "Segmentation fault" in result.messages[4] and "in troubled" in result.messages[4]


def test_a_vectorized_failure_that_no_half_repeats_is_not_lost():
    def simulate(theta, rng):
        return theta["a"] if len(theta["a"]) < 4 else 1 / 0

    assert set(call(bound(simulate, vectorized=True), range(4)).outcomes) == {Outcome.RAISED}


@pytest.mark.parametrize("isolate", [False, True])
def test_interrupts_and_wrong_shapes_pass_through(isolate):
    def simulate(theta, rng):
        if theta["a"]:
            raise KeyboardInterrupt
        return [1, 2]

    with pytest.raises(KeyboardInterrupt):
        call(bound(simulate, isolate=isolate), [1])
    with pytest.raises(SimulatorError, match="needs one number"):
        call(bound(simulate, isolate=isolate), [0])


def test_a_child_is_reused_replaced_if_killed_while_idle_and_ended_when_unused(monkeypatch):
    monkeypatch.setattr(isolated, "IDLE_SECONDS", 2.0)
    runner = bound(lambda theta, rng: os.getpid(), isolate=True)
    first = int(call(runner, [0]).outputs.item())
    assert call(runner, [0]).outputs.item() == first != os.getpid()
    psutil.Process(first).kill()
    wait_until_gone(first)
    result = call(runner, [0])
    assert result.outcomes.tolist() == [Outcome.OK]
    wait_until_gone(int(result.outputs.item()))


def test_an_abandoned_call_stops_at_the_next_row_or_else_ends_its_child():
    runner = bound(lambda theta, rng: time.sleep(theta["a"]) or os.getpid(), isolate=True)
    child, abandoned = int(call(runner, [0]).outputs.item()), threading.Event()
    threading.Timer(0.2, abandoned.set).start()
    with abandon_when(abandoned.is_set), pytest.raises(Abandoned):
        call(runner, [0.05] * 10_000)
    assert call(runner, [0]).outputs.item() == child
    abandoned.clear()
    threading.Timer(0.2, abandoned.set).start()
    with abandon_when(abandoned.is_set), pytest.raises(Abandoned):
        call(runner, [1000])
    assert not psutil.pid_exists(child)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on F_SETSIG")
def test_a_child_that_holds_the_gil_dies_with_its_parent():
    script = """if True:
        import os, numpy as np
        from abcdist.models.measurements import Measurements
        from abcdist.models.base import Binding
        from abcdist.models.external.python import Function
        def simulate(theta, rng):
            print(os.getpid(), flush=True)
            return sum(range(10**11))
        runner = Function(simulate, timeout=999).bind(Binding((), Measurements.blank(())))
        runner(np.zeros((1, 0)), np.ones(1, "u8"))
        """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        parent.kill()
    wait_until_gone(child)


def test_children_are_not_held_to_a_low_limit_on_open_files():
    script = """if True:
        import resource, numpy as np
        from abcdist.models.measurements import Measurements
        from abcdist.models.base import Binding
        from abcdist.models.external.python import Function
        simulator = Function(lambda theta, rng: 1.0)
        binding = Binding((), Measurements.blank(()), isolate=True)
        runners = [simulator.bind(binding) for _ in range(3)]
        resource.setrlimit(resource.RLIMIT_NOFILE, (16, 256))
        print(sum(one(np.zeros((1, 0)), np.ones(1, "u8")).outputs.item() for one in runners))
        """
    assert float(subprocess.check_output([sys.executable, "-c", script])) == 3


def test_a_layout_can_be_discovered():
    simulator = Function(lambda theta, rng: {"x": np.ones((1, 4)), "y": [[0] * 4]}, vectorized=True)
    assert simulator.discover_measurements({"a": 1.0}).same_as(
        Measurements.blank((4, 2), columns=("x", "y"))
    )


def test_global_randomness_gets_a_warning_unless_it_is_seeded(caplog):
    def careful(theta, rng):
        np.random.seed(rng.integers(2**32))
        return np.random.normal()

    def careless(theta, rng):
        return np.random.normal()

    Function(careful)
    assert not caplog.text
    Function(careless)
    assert "calls np.random.normal" in caplog.text
