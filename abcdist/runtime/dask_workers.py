"""Tasks on a dask cluster.

The problem and the shared value each travel once, as opaque bytes behind a future that dask can
recompute if the workers holding it die. A worker opens each of them once.
"""

from __future__ import annotations

import contextlib
import pickle
import queue
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from abcdist.errors import AbcdistError
from abcdist.inference.definitions import problem_of
from abcdist.inference.record import Definition
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.workers import Finished, Task, Workers, drained

_CONNECT_SECONDS = 10


def connect(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise AbcdistError(
            f"Could not reach a dask scheduler at {address}: {error}. Check the address, which "
            "looks like tcp://host:8786, and that the scheduler is running."
        ) from error


class DaskWorkers(Workers):
    depth = 2
    longest = 1.0

    def __init__(self, client: Client, definition: Definition, *, owned: bool = False) -> None:
        self.client, self._definition, self._owned = client, definition, owned
        self._name = f"abcdist-{uuid.uuid4().hex}"
        self._sent = 0
        self._tickets: dict[str, tuple[int, Future]] = {}
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._threads, self._counted = 0, 0.0

    @property
    def slots(self) -> int:
        if time.monotonic() - self._counted > 1:
            self._threads, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(1, self._threads)  # with none, tasks must still wait, or no cluster would grow

    @property
    def shortest(self) -> float:  # type: ignore[override]
        """The scheduler takes some milliseconds over each task, and serves every slot."""
        return min(0.5, 0.04 + 0.005 * self._threads)

    def start(self) -> None:
        self._problem = self._ship(self._definition)

    def begin(self, shared: Any) -> None:
        self._abandon()
        self._shared = self._ship(shared)

    def submit(self, ticket: int, function: Task, *arguments: Any) -> None:
        call = pickle.dumps((function, arguments))
        future = self.client.submit(
            _run, *self._problem, *self._shared, call, key=self._key("batch")
        )
        self._tickets[future.key] = ticket, future
        future.add_done_callback(self._done.put)

    def collect(self, timeout: float) -> Finished:
        if self.client.status != "running":
            raise AbcdistError("Lost the connection to the dask scheduler.")
        done = [f for f in drained(self._done, timeout) if f.key in self._tickets]
        try:
            results = self.client.gather(done, direct=False) if done else []
        except Exception as error:
            raise AbcdistError(f"The dask cluster could not run a batch: {error!r}") from error
        return [
            (self._tickets.pop(future.key)[0], pickle.loads(result))
            for future, result in zip(done, results, strict=True)
        ]

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._abandon()
        if self._owned:
            self.client.close()

    def _abandon(self) -> None:
        for _, future in self._tickets.values():
            future.release()
        self._tickets.clear()

    def _key(self, kind: str) -> str:
        self._sent += 1
        return f"{self._name.replace('-', f'_{kind}-', 1)}{self._sent:08x}"

    def _ship(self, value: Any) -> tuple[str, Future]:
        key = self._key("input")
        return f"{key}.", self.client.submit(bytes, pickle.dumps(value), key=key)


_OPENED: OrderedDict[str, Any] = OrderedDict()
_OPENING = threading.Lock()
_MOST_OPENED = 16


def _opened(name: str, make: Callable[[], Any]) -> Any:
    with _OPENING:
        _OPENED[name] = _OPENED.pop(name) if name in _OPENED else make()
        if len(_OPENED) > _MOST_OPENED:
            _OPENED.popitem(last=False)
        return _OPENED[name]


def _run(problem_name: str, problem: bytes, shared_name: str, shared: bytes, call: bytes) -> bytes:
    function, arguments = pickle.loads(call)
    try:
        bound = _opened(
            problem_name, lambda: BoundProblem(*problem_of(pickle.loads(problem)), isolate=True)
        )
        result = function(bound, _opened(shared_name, lambda: pickle.loads(shared)), *arguments)
    except AbcdistError as error:
        result = error
    return pickle.dumps(result)
