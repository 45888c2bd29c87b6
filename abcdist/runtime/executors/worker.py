"""What runs on a dask worker. The scheduler imports this too, so heavy imports wait."""

from __future__ import annotations

import asyncio
import functools
import pickle
import threading
import time
import traceback
import weakref
from typing import Any

from distributed import Worker, get_worker

from abcdist.errors import AbcdistError
from abcdist.jit.cache import is_compiling
from abcdist.models.external.processes import Abandoned, abandon_when
from abcdist.runtime import dask_internals
from abcdist.runtime.executors.activity import SETTLING_SECONDS, Meters
from abcdist.runtime.versions import mismatch, software

INPUT_HANDLER, ACTIVITY_HANDLER = "abcdist_input", "abcdist_activity"
PROBLEM = 0  # its number among a run's inputs. The others are contexts
_PREFIX = "abcdist_batch-"
_MOST_RUNS, _MOST_CONTEXTS = 8, 8  # that a worker keeps open. It can always fetch one again


class Refused(AbcdistError):
    """This worker cannot run the task, but another may."""


def task_key(run: str, number: int) -> str:
    return f"{_PREFIX}{run}-{number:08d}"


def run_of(key: Any) -> str | None:
    return key.split("-")[1] if isinstance(key, str) and key.startswith(_PREFIX) else None


def sealed(key: str, context: int, call: bytes) -> bytes:
    """Bytes that run a batch as they are unpickled, so that the task is just `pickle.loads`.

    A task that named one of our functions would kill a worker that lacks abcdist on arrival.
    """

    class Order:
        def __reduce__(self) -> tuple[Any, ...]:
            return batch, (software(), key, context, call)

    return pickle.dumps(Order())


def batch(expected: str, key: str, context: int, call: bytes) -> bytes:
    worker = get_worker()
    task = dask_internals.RunningTask(worker, key)
    result: Any
    try:
        if expected != software():
            raise Refused(str(mismatch(f"The worker at {worker.address}", software(), expected)))
        # dask cannot interrupt a task that has been cancelled, but we can end its child.
        with abandon_when(task.is_cancelled):
            run = str(run_of(key))
            result = _meters_of(worker, run).run(key, lambda: _work(worker, run, context, call))
    except (Abandoned, OSError) as error:
        result = Refused(f"The worker at {worker.address} gave up: {error!r}")
    except AbcdistError as error:
        result = error
    except BaseException:  # even sys.exit in a distance function must not end the worker
        result = AbcdistError(f"A batch failed on {worker.address}:\n{traceback.format_exc()}")
    task.attach_result(pickled := pickle.dumps(result, protocol=5))
    return pickled


def _work(worker: Worker, run: str, context: int, call: bytes) -> Any:
    with _runs_lock:
        inputs = _runs(run)
    problem = inputs.get(worker, PROBLEM)
    _problems[run] = problem
    problem.prepare()  # here, so that the batch's own timing leaves it out
    function, arguments = pickle.loads(call)
    return function(problem, inputs.get(worker, context), *arguments)


def answer_for_activity(dask_worker: Worker) -> None:
    """Let the exchange ask what a run's tasks are doing here."""

    async def activity(run: str, settle: bool) -> dict[str, Any]:
        meters, deadline = _meters_of(dask_worker, run), time.monotonic() + SETTLING_SECONDS
        while settle and not meters.idle and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
        now = meters.read()
        calls = {key: tuple(call) for key, call in now.calls.items()}
        compiling = is_compiling() and not meters.idle
        return {"simulations": now.simulations, "calls": calls, "compiling": compiling}

    dask_worker.handlers[ACTIVITY_HANDLER] = activity


def _meters_of(worker: Worker, run: str) -> Meters:
    with _runs_lock:
        return _meters(worker.address, run)


def inspect(run: str, function: Any) -> Any:
    """``function(problem)``, if this worker has opened that run's."""
    problem = _problems.get(run)
    return None if problem is None else function(problem)


class _Inputs:
    """One run's problem and latest contexts, each fetched and opened once for all threads."""

    def __init__(self, run: str) -> None:
        self._run, self._lock = run, threading.Lock()
        self._opened: dict[int, Any] = {}

    def get(self, worker: Worker, number: int) -> Any:
        with self._lock:
            if number not in self._opened:
                for old in [each for each in self._opened if each != PROBLEM][: 1 - _MOST_CONTEXTS]:
                    del self._opened[old]
                value = pickle.loads(self._fetch(worker, number))
                self._opened[number] = _bound(value) if number == PROBLEM else value
            return self._opened[number]

    def _fetch(self, worker: Worker, number: int) -> bytes:
        request = getattr(worker.scheduler, INPUT_HANDLER)(run=self._run, number=number)
        loop: Any = worker.loop
        content = asyncio.run_coroutine_threadsafe(request, loop.asyncio_loop).result()
        if content is None:
            raise Abandoned
        return content


def _bound(definition: Any) -> Any:
    from abcdist.problem.definition import bound_problem_of

    return bound_problem_of(definition)


_runs = functools.lru_cache(_MOST_RUNS)(_Inputs)
_meters = functools.lru_cache(1024)(lambda address, run: Meters())
_runs_lock = threading.Lock()
_problems: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
