"""All that is known of a run, as plain data: what the archive stores and the analysis reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from abcdist.arrays import Array
from abcdist.inference.population import Failure, Population
from abcdist.problem.data import Data

State = Literal["running", "finished", "stopped", "interrupted", "failed"]


@dataclass(frozen=True)
class Definition:
    """A problem and its settings, from one population on. Resuming with changes adds another.

    ``models`` maps each name to its problem-file keys as strict JSON, always with ``priors`` and
    a normalised ``probability``. Where a value was a file or Python code it is
    ``{"attachment": name}``, with its ``"source"`` text where that is known.
    """

    models: Mapping[str, Mapping[str, Any]]
    data: Data
    settings: Mapping[str, Any]  # the [inference] keys as strict JSON, the seed among them
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # opaque, until a resume
    versions: Mapping[str, str] = field(default_factory=dict)  # abcdist, python, numpy, ...
    origin: str = ""  # the problem file, if there was one
    assignments: tuple[str, ...] = ()  # the ``--set`` flags that changed its data or models
    created: str = ""  # ISO 8601, UTC
    first_population: int = 1
    changes: tuple[str, ...] = ()  # how it differs from the definition before it, in words

    @property
    def parameters(self) -> tuple[str, ...]:
        """Every model's parameter names, each once: the columns of a population."""
        return tuple(dict.fromkeys(name for m in self.models.values() for name in m["priors"]))


@dataclass(frozen=True)
class Progress:
    """How far an unfinished generation has come."""

    generation: int
    tolerance: float
    accepted: int
    wanted: int
    simulations: int
    failed: int = 0
    fraction: float = 0.0  # of this generation's work
    seconds: float = 0.0  # spent on this generation
    failures: tuple[Failure, ...] = ()


@dataclass(frozen=True)
class Status:
    state: State = "running"
    reason: str = ""
    simulations_run: int = 0  # with the surplus past each last acceptance
    seconds: float = 0.0  # spent sampling
    progress: Progress | None = None


@dataclass(frozen=True)
class Checkpoint:
    """Work inside an unfinished generation, in a form that only its sampler reads."""

    generation: int
    arrays: Mapping[str, Array]
    notes: Mapping[str, Any]  # strict JSON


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
