"""All that is known of a run, as plain data: what the archive stores and the analysis reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from abcdist.arrays import Array
from abcdist.inference.population import Population
from abcdist.inference.progress import Progress
from abcdist.problem.definition import Definition

State = Literal["running", "finished", "stopped", "interrupted", "failed"]


@dataclass(frozen=True)
class Finding:
    """A warning that took a run of the model to find, and so cannot be found again by a reader."""

    kind: str
    message: str
    model: str


@dataclass(frozen=True)
class Status:
    state: State = "running"
    reason: str = ""
    simulations_run: int = 0  # every one that was begun, whether or not the result rests on it
    seconds: float = 0.0  # spent sampling
    progress: Progress | None = None
    verdict: Mapping[str, Any] | None = None  # as the checks gave it when the run ended
    simulations_used: int | None = None  # by the populations and the progress. Old archives lack it
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Record:
    definitions: tuple[Definition, ...]
    populations: tuple[Population, ...] = ()
    status: Status = Status()
    # Fresh simulations from the last population, where they are cheap: "population" (its number),
    # "times" (times,), "models" (draws,) and "outputs" (draws, times, columns).
    predictive: Mapping[str, Array] = field(default_factory=dict)

    @property
    def definition(self) -> Definition:
        return self.definitions[-1]
