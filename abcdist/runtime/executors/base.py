"""What the dispatcher needs of a place that runs tasks.

A task is ``function(problem, context, *arguments)``. The problem and each context reach a worker
once, so that a task itself is small. Several contexts may be live at a time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from abcdist.inference.stage import Task
from abcdist.runtime.executors.activity import Activity

Finished = list[tuple[int, Any]]  # tickets, each with its result or its exception


class Executor(ABC):
    """``depth``, ``shortest`` and ``longest`` are as in `Capacity`."""

    depth = 1
    shortest = 0.0
    longest = 0.25  # Ctrl-C and the progress line wait for a task in this thread
    held = 0  # tasks that wait on workers which are not among the slots just now

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once, as of now. At least 1."""

    @abstractmethod
    def start(self) -> None:
        """Get ready, compiling included. This time does not count as sampling."""

    @abstractmethod
    def share(self, number: int, context: Any) -> None:
        """Make a context live, under a positive number that has not been used before."""

    @abstractmethod
    def release(self, number: int) -> None:
        """Forget a context, and abandon its tasks. Their results are never collected."""

    def expect(self, seconds: float, pieces: float) -> None:  # noqa: B027 - optional
        """Hear how much work there is, and into how many tasks it could be cut."""

    @abstractmethod
    def submit(self, ticket: int, context: int, task: Task) -> None: ...

    @abstractmethod
    def collect(self, timeout: float) -> Finished:
        """What has finished since the last call, after waiting a while for the first."""

    @abstractmethod
    def activity(self) -> Activity:
        """As of about a second ago, at most. It is quick, and any thread may ask."""

    def settle(self) -> None:  # noqa: B027 - optional
        """Once all tasks are abandoned, bring `activity` up to date with their last calls."""

    def inspect(self, function: Callable[[Any], Any]) -> list[Any]:
        """``function(problem)`` from each other process that has the problem and answers soon.

        It takes no slot, and may be called from any thread.
        """
        return []

    def close(self) -> None:  # noqa: B027 - optional
        """Abandon all tasks, and end whatever was started for them."""
