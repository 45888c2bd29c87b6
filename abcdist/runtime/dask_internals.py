"""Every use of a part of dask that dask does not promise to keep.

Each is an optimisation, and each has a fallback: without it a run is slower, and still right.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask.utils
import distributed
from distributed import Client, Scheduler, Worker
from distributed.comm import Comm

from abcdist.runtime.versions import absent, software

_RESULT = "abcdist_result"
_GONE = (AttributeError, LookupError, TypeError)  # what a name that was moved or changed raises


class RunningTask:
    """A worker's own record of a task that one of its threads is running."""

    def __init__(self, worker: Worker, key: str) -> None:
        self._record: Any = None
        with suppress(*_GONE):
            self._record = worker.state.tasks[key]

    def is_cancelled(self) -> bool:
        """Without the record, a cancelled task runs to its end."""
        return getattr(self._record, "state", None) == "cancelled"

    def attach_result(self, pickled: bytes) -> None:
        """Put it in the message that says the task has finished. Otherwise it must be fetched."""
        with suppress(*_GONE):
            self._record.metadata[_RESULT] = pickled


def attached_result(scheduler: Scheduler, key: str) -> bytes | None:
    with suppress(*_GONE):
        metadata: Any = scheduler.tasks[key].metadata
        return metadata.pop(_RESULT)
    return None


def raise_adaptive_target(scheduler: Scheduler, wanted: Callable[[float | None], int]) -> None:
    """Make an adaptive cluster ask for at least ``wanted(target_duration)`` workers.

    Otherwise it grows more slowly, by the few tasks that it can see.
    """
    if (dasks_own := scheduler.handlers.get("adaptive_target")) is None:
        return

    def adaptive_target(target_duration: float | None = None) -> int:
        return max(dasks_own(target_duration), wanted(target_duration))

    scheduler.handlers["adaptive_target"] = adaptive_target


async def software_of(scheduler: Scheduler, worker: str) -> str:
    """A worker that cannot be asked is taken to have ours, since every task checks again."""
    try:
        reply = await scheduler.rpc(worker).run(function=pickle.dumps(software))
        result = reply["result"]
        if hasattr(result, "frames"):
            return str(distributed.protocol.deserialize(result.header, result.frames))
        return str(getattr(result, "data", result))  # from a worker in this process
    except Exception as error:  # the scheduler gets a worker's errors as text
        if str(error).startswith(("ModuleNotFoundError", "ImportError", "AttributeError")):
            return absent(error)
        return software()


async def run_on_worker(scheduler: Scheduler, worker: str, function: Callable[..., Any]) -> bool:
    """Whether that could be done."""
    try:
        reply = await scheduler.rpc(worker).run(function=pickle.dumps(function))
        return bool(reply["status"] == "OK")
    except Exception:
        return False


async def ask_worker(scheduler: Scheduler, worker: str, handler: str, **arguments: Any) -> Any:
    """None if it does not answer. Then only the calls of tasks that finish are counted."""
    try:
        return await getattr(scheduler.rpc(worker), handler)(**arguments)
    except Exception:
        return None


def keys_not_begun(worker: Any) -> list[Any]:
    """Of the tasks that the scheduler has given to a worker, as of its last heartbeat."""
    begun = getattr(worker, "executing", ())
    return [task.key for task in worker.processing if task not in begun]


def trim_scheduler(scheduler: Scheduler) -> None:
    """dask caches 100,000 keys, and keeps the last 1000 sends to each peer for debugging.
    Left alone, our tasks would fill those with tens of megabytes, and some more per worker."""
    with suppress(*_GONE):
        dask.utils.key_split.cache_clear()
    with suppress(*_GONE):
        for stream in (*scheduler.stream_comms.values(), *scheduler.client_comms.values()):
            stream.recent_message_log.clear()


def trim_client(client: Client) -> None:
    with suppress(*_GONE):
        stream: Any = client.scheduler_comm
        stream.recent_message_log.clear()


async def request(comm: Comm, message: dict[str, Any]) -> Any:
    """One call of a scheduler's handler. dask's own function also raises the handler's errors."""
    if send_recv := getattr(distributed.core, "send_recv", None):
        return await send_recv(comm, **message)
    await comm.write({**message, "reply": True})
    reply = await comm.read()
    if isinstance(reply, dict) and reply.get("status") == "uncaught-error":
        raise RuntimeError(reply.get("exception_text"))
    return reply


def run_on_scheduler(
    function: Callable[..., Any], ask: Callable[..., Any], connect: Callable[[], Client]
) -> Any:
    """As `Client.run_on_scheduler`, but without the time that it takes to make a client."""
    if not hasattr(Scheduler, "run_function"):
        with connect() as client:
            return client.run_on_scheduler(function)
    reply = ask("run_function", function=pickle.dumps(function))
    if reply["status"] != "OK":
        raise RuntimeError(reply["exception_text"])
    return reply["result"]
