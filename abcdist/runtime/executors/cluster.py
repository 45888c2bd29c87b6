"""Tasks on a dask cluster, whose workers may join, leave, die or freeze.

A task carries only a small call. The problem and each context reach each worker once, as opaque
bytes, through the scheduler's `exchange`, and results come back the same way.

A task is never taken from a worker on suspicion. dask sends it elsewhere if the worker is lost. If
the worker has been silent for long, a copy races it, and the first result counts.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import time
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, KilledWorker

from abcdist.errors import AbcdistError, InputError
from abcdist.inference.stage import Task
from abcdist.models.external.meter import RunningCall
from abcdist.problem.definition import Definition
from abcdist.runtime import dask_internals
from abcdist.runtime.executors import exchange, worker
from abcdist.runtime.executors.activity import Activity
from abcdist.runtime.executors.base import Executor, Finished
from abcdist.runtime.link import CONNECT_SECONDS, Link
from abcdist.runtime.versions import absent, mismatch, software

_ANSWER_SECONDS = 300.0  # after which a scheduler that is silent counts as lost
_INSPECTION_SECONDS = 3.0
_MOST_FAILURES = 3  # of one task; dask itself tries four workers before it reports one
_NOTICE_SECONDS = 5.0  # without workers, before the user is told: a restart takes less
# Of silence, before a worker's tasks get a copy. Hosts that swap or are overloaded pause for less.
_RACE_SECONDS = 15.0
_ACTIVITY_SECONDS = 0.5  # between two questions to the workers, for each 50 of them

log = logging.getLogger("abcdist")


def connect(address: str) -> Client:
    link = Link.to(address)
    link.check_version()
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise link.unreachable(error) from error


@dataclass
class _Call:
    ticket: int
    context: int
    pickled: bytes
    failures: int = 0
    keys: list[str] = field(default_factory=list)  # of its copies that are in flight


class DaskExecutor(Executor):
    """An ``owned`` client is closed at the end."""

    depth = 2  # so that a thread has its next task while a result travels
    _status: dict[str, Any]  # the exchange's latest account of the cluster

    def __init__(self, client: Client, definition: Definition, *, owned: bool = False) -> None:
        self.client, self._definition, self._owned = client, definition, owned
        self._name, self._sent = uuid.uuid4().hex[:16], 0
        self._live: set[int] = set()
        self._waiting: list[_Call] = []  # go out together, which costs the scheduler less
        self._flying: dict[str, tuple[_Call, Future]] = {}
        self._work = (0.0, 0.0)
        self._warned: set[str] = set()
        self._last_had_workers = self._activity_due = time.monotonic()
        self._activity = Activity()
        try:
            self._join()
        except BaseException:
            DaskExecutor.close(self)
            raise

    @property
    def slots(self) -> int:
        # With none, tasks must still wait, or no cluster would grow.
        return max(1, self._status["threads"])

    @property
    def shortest(self) -> float:  # type: ignore[override]
        """A task costs some milliseconds, partly on the scheduler, which serves every slot."""
        return min(0.5, 0.04 + 0.005 * self.slots)

    @property
    def longest(self) -> float:  # type: ignore[override]
        return min(max(1.0, self.slots / 128), 4.0)

    def start(self) -> None:
        self.share(worker.PROBLEM, self._definition)

    def share(self, number: int, context: Any) -> None:
        self._live.add(number)
        self._ask("put", number=number, content=pickle.dumps(context), live=list(self._live))

    def release(self, number: int) -> None:
        """The exchange hears of it with the next context, which saves a round trip."""
        self._live.remove(number)
        self._waiting = [call for call in self._waiting if call.context != number]
        for key, (call, future) in list(self._flying.items()):
            if call.context == number:
                del self._flying[key]
                future.release()

    def inspect(self, function: Callable[[Any], Any]) -> list[Any]:
        options: Any = {"on_error": "return", "callback_timeout": _INSPECTION_SECONDS}
        try:
            answers = self.client.run(worker.inspect, self._name, function, **options)
        except Exception:  # a worker is frozen, or the scheduler lost, which `collect` reports
            return []
        return [each for each in answers.values() if not isinstance(each, Exception | None)]

    def expect(self, seconds: float, pieces: float) -> None:
        self._work = float(seconds), float(pieces)

    def submit(self, ticket: int, context: int, task: Task) -> None:
        self._waiting.append(_Call(ticket, context, pickle.dumps((task.function, task.arguments))))

    def collect(self, timeout: float) -> Finished:
        self._send_waiting()
        self._status = self._ask("collect", seconds=timeout, work=self._work)
        self._check_workers()
        finished: Finished = []
        for key, pickled in self._status.pop("results"):
            if key in self._flying:
                call, future = self._flying.pop(key)
                result = _fetched(future) if pickled is None else pickle.loads(pickled)
                future.release()
                call.keys.remove(key)
                if not isinstance(result, worker.Refused) or call.failures >= _MOST_FAILURES:
                    finished.append((call.ticket, result))
                    for loser in call.keys:
                        self._flying.pop(loser)[1].release()
                elif not call.keys:
                    call.failures += not self._status["doubtful"]
                    self._waiting.append(call)
        self._race_what_is_held()
        if time.monotonic() >= self._activity_due:
            self._ask_for_activity(settle=False)
        return finished

    def activity(self) -> Activity:
        return self._activity

    def settle(self) -> None:
        with contextlib.suppress(AbcdistError):  # a count must not hide how the run ended
            self._ask_for_activity(settle=True, patience=3.0)

    def _race_what_is_held(self) -> None:
        """One more copy, once all of a call's are held. Each further one waits twice as long."""
        held = self._status["held"]
        calls = [self._flying[key][0] for key in held if key in self._flying]
        stuck = {call.ticket: call for call in calls if all(key in held for key in call.keys)}
        self.held = len(stuck)
        for call in stuck.values() if self._status["threads"] else ():
            if min(map(held.get, call.keys)) > _RACE_SECONDS * 2 ** (len(call.keys) - 1):
                self._waiting.append(call)

    def _ask_for_activity(self, *, settle: bool, patience: float = _ANSWER_SECONDS) -> None:
        reply = self._ask("activity", patience, settle=settle)
        calls = {
            self._flying[key][0].ticket: RunningCall(*call)
            for key, call in reply["calls"].items()
            if key in self._flying
        }
        obstacle = "compiling on the workers" if reply["compiling"] else ""
        if not self._status["threads"]:
            obstacle = "waiting for workers" + " that are paused for memory" * bool(
                self._status["paused"]
            )
        self._activity = Activity(reply["simulations"], calls, obstacle)
        interval = _ACTIVITY_SECONDS * max(1.0, self._status["workers"] / 50)
        self._activity_due = time.monotonic() + interval

    def close(self) -> None:
        with contextlib.suppress(Exception):
            for number in list(self._live):
                self.release(number)
            self._ask("close", patience=2.0)
        if self._owned:
            # A client that is trying to reconnect logs a traceback as it is closed.
            with contextlib.suppress(OSError), _silenced(logging.getLogger("distributed.client")):
                self.client.close(timeout=2)

    def _join(self) -> None:
        """Check versions before any of the user's code is sent."""
        if self.client.asynchronous or self.client.status != "running":
            raise InputError("must be open, and not asynchronous.", "client")
        try:
            theirs = self.client.run_on_scheduler(software)
        except (ImportError, AttributeError) as error:
            theirs = absent(error)
        if theirs != software():
            raise mismatch(f"The scheduler at {Link.to(self.client).address}", theirs, software())
        self.client.run_on_scheduler(exchange.install)
        self._status = self._ask("open", client=self.client.id)
        for address, theirs in self._status["mismatched"].items():
            raise mismatch(f"The worker at {address}", theirs, software())

    def _check_workers(self) -> None:
        """A late worker of another version is left out, and only stops a run that has no other."""
        for address, theirs in self._status["mismatched"].items():
            error = mismatch(f"The worker at {address}", theirs, software())
            if not self._status["threads"]:
                raise error
            self._warn_once(f"{error} The run goes on without it.")
        for address, seconds in self._status["paused"].items():
            if seconds > _NOTICE_SECONDS:
                self._warn_once(
                    f"dask has paused the worker at {address}, which is near its memory limit. "
                    "It starts no simulation until memory is freed. Give it a higher "
                    "--memory-limit, or fewer threads."
                )
        for address, seconds in self._status["silent"].items():
            if seconds > _RACE_SECONDS:
                self._warn_once(
                    f"The worker at {address} has not answered for {_RACE_SECONDS:g} s. Other "
                    "workers get copies of its simulations, and the first to finish counts."
                )
        if self._status["threads"] or self._status["paused"]:
            self._last_had_workers = time.monotonic()
        elif time.monotonic() - self._last_had_workers > _NOTICE_SECONDS:
            self._warn_once("The cluster has no workers that answer. Waiting for some to join.")

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)

    def _send_waiting(self) -> None:
        calls, self._waiting = self._waiting, []
        if not calls:
            return
        keys = [worker.task_key(self._name, self._sent + n) for n in range(len(calls))]
        self._sent += len(calls)
        orders = [worker.sealed(k, c.context, c.pickled) for k, c in zip(keys, calls, strict=True)]
        only = list(self._status["only"])
        where: dict[str, Any] = {"workers": only, "allow_other_workers": True} if only else {}
        try:
            futures = self.client.map(
                pickle.loads,
                orders,
                key=keys,
                priority=self._status["priority"],
                fifo_timeout="0s",
                **where,
            )
        except Exception as error:
            if self.client.status == "running":
                raise
            raise _lost() from error
        if self._owned:
            dask_internals.trim_client(self.client)
        for key, call, future in zip(keys, calls, futures, strict=True):
            self._flying[key] = call, future
            call.keys.append(key)

    def _ask(self, request: str, patience: float = _ANSWER_SECONDS, **arguments: Any) -> Any:
        reply = None
        if self.client.status == "running":
            handler = getattr(self.client.scheduler, exchange.HANDLER)
            message = {"request": request, "run": self._name, "arguments": arguments}
            with contextlib.suppress(OSError):
                reply = self.client.sync(handler, callback_timeout=patience, **message)
        if reply is None:
            raise _lost()
        return reply


@contextlib.contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    was, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was


def _lost() -> AbcdistError:
    return AbcdistError("Lost the connection to the dask scheduler. The run can be resumed.")


def _fetched(future: Future) -> Any:
    """The outcome of a task that sent the exchange no result, which mostly means that it failed."""
    try:
        return pickle.loads(future.result(timeout=CONNECT_SECONDS))
    except KilledWorker:  # simulators run in child processes, so this is seldom the task's doing
        return worker.Refused(
            "Workers keep dying while they run this problem. They may be out of memory, or a "
            "distance function may be crashing: see their logs."
        )
    except (Exception, CancelledError) as error:
        return worker.Refused(f"The dask cluster could not run a batch: {error!r}")
