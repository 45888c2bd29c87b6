"""What a sampler hands to the runtime: stages, each of which gives tasks and ends in a population.

    while not isinstance(stage := sampler.next_stage(history), Stop):
        dispatcher.run(stage)
        history.append(stage.population())

A stage knows nothing of threads, dask or the archive. The dispatcher knows nothing of particles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from abcdist.inference.population import History, Population
from abcdist.inference.progress import Checkpoint, Progress
from abcdist.inference.stopping import Stop
from abcdist.inference.targets.base import Target
from abcdist.problem.bound import BoundProblem


@dataclass(frozen=True, eq=False)
class Task:
    """The call ``function(problem, context, *arguments)``. It must be pure: after a fault, it may
    run twice. Its result may have ``simulations_run``, which counts even if nobody collects it."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Capacity:
    """The workers as they are now. It may decide how work is divided, and never a result."""

    slots: int  # tasks that can run at once
    depth: int  # tasks that are kept in flight for each slot
    shortest: float  # a task of fewer seconds than this is mostly overhead
    longest: float  # and one of more delays progress reports and interrupts
    simulation_seconds: float | None  # the mean time of a simulation, once one has been timed
    batch_size: int = 0  # the size that the user has fixed, if any
    timed: int = 0  # simulations that have been timed so far
    spare: bool = True  # no other work waits, so slots may go to tasks that may not be needed


class Work(ABC):
    """Anything that the dispatcher can run."""

    @property
    @abstractmethod
    def context(self) -> Any:
        """What all its tasks share, which is sent to each worker once.

        When this becomes another object, the tasks of the old one are abandoned.
        """

    @property
    @abstractmethod
    def complete(self) -> bool: ...

    @abstractmethod
    def tasks(self, capacity: Capacity) -> Iterator[Task]:
        """Those that could start now and have not been given yet. Only some may be taken."""

    @abstractmethod
    def absorb(self, task: Task, result: Any) -> None:
        """Take in a result. Each task has one, and they come in any order."""

    def absorb_error(self, task: Task, error: Exception) -> None:
        raise error

    def effort(self, result: Any) -> tuple[int, float]:
        """The simulations that went into a result, and the seconds that they took."""
        return 0, 0.0

    def workload(self, capacity: Capacity) -> tuple[float, float] | None:
        """For a cluster that can grow: the seconds of work, and the most tasks that it makes."""
        return None


class Stage(Work):
    """The work of making one population."""

    number: int  # of that population
    plan: tuple[Any, ...] = ()  # what, beside the settings and history, a checkpoint must match

    @abstractmethod
    def population(self) -> Population:
        """The outcome, once the stage is complete."""

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def checkpoint(self) -> Checkpoint:
        """The work so far. An interrupt may call this at any moment, even inside `absorb`."""

    @abstractmethod
    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint. This comes before any task is given."""

    def limit(self) -> Stop | None:
        """The limit that forbids going on, if any."""
        return None

    def explain(self, stop: Stop, run: Callable[[Work], None]) -> Stop:
        """``stop``, with how far the stage had come. It may ``run`` a little work to find out."""
        return stop


class Sampler(ABC):
    """A way to reach a target's posterior, in stages."""

    looks_ahead = False  # whether `stage_ahead` may give one

    def __init__(self, problem: BoundProblem, target: Target) -> None:
        self.problem, self.target = problem, target
        self.goal = target.goal(problem.settings)

    @abstractmethod
    def next_stage(self, history: History) -> Stage | Stop:
        """A pure function of the populations so far, so that resuming plans the same stage."""

    def default_lookahead(self) -> float | None:
        """For a new run. It changes results, so it may depend on the problem and settings alone."""
        return None

    def stage_ahead(self, history: History, running: Sequence[Stage]) -> Stage | None:
        """What `next_stage` will give once the ``running`` stages have ended, if that is known."""
        return None

    def confirmed(self, stage: Stage, history: History) -> Stage | Stop:
        """A stage that started ahead, now that all before it have ended."""
        return stage

    def prepare(self) -> None:  # noqa: B027 - optional
        """Compile, or load, now: then no worker does, and the time does not count as sampling."""
