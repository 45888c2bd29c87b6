"""Where a run's work is done. Results are the same anywhere, so this is about speed alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from abcdist.errors import InputError
from abcdist.problem import checks
from abcdist.problem.bound import BoundProblem
from abcdist.problem.definition import Definition
from abcdist.runtime.executors.base import Executor
from abcdist.runtime.executors.local import InProcess, Threads, cores

_MOST_THREADS = 4  # for compiled models. Beyond this they queue for the GIL, between compiled calls


@dataclass(frozen=True)
class ExecutorSettings:
    """What the user asked for: a number of local workers, a dask client or address, or nothing."""

    workers: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            checks.whole(self.workers, "workers", least=0, most=4096)
            if self.client is not None:
                raise InputError("and client cannot both be given. Choose one.", "workers")
        if not (
            self.client is None or isinstance(self.client, str) or hasattr(self.client, "submit")
        ):
            raise InputError("must be a distributed.Client, or a scheduler's address.", "client")

    @property
    def automatic(self) -> bool:
        return self.workers is None and self.client is None

    @property
    def needs_code(self) -> bool:
        """Whether the user's code must be pickled."""
        return not self.automatic and self.workers != 0

    def open(self, problem: BoundProblem, definition: Definition, isolated: bool) -> Executor:
        """A scheduler is reached now, so that a wrong address leaves no archive behind."""
        if self.client is not None:
            from abcdist.runtime.executors.cluster import DaskExecutor, connect

            if isinstance(self.client, str):
                return DaskExecutor(connect(self.client), definition, owned=True)
            return DaskExecutor(self.client, definition)
        if self.workers:
            from abcdist.runtime.executors.local_cluster import LocalClusterExecutor

            return LocalClusterExecutor(problem, definition, int(self.workers))
        if self.workers == 0 or not (problem.compiled or isolated):
            return InProcess(problem)
        if not problem.compiled:
            return Threads(problem, cores())
        # The user's own distance or prior stays in this process, unless that would waste cores.
        if not isolated or cores() <= (_MOST_THREADS if definition.has_code else 1):
            return Threads(problem, min(cores(), _MOST_THREADS))
        from abcdist.runtime.executors.children import Children

        return Children(problem, definition, cores())
