"""Unfinished work: how far a stage has come, and the checkpoint from which it can go on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from abcdist.arrays import Array
from abcdist.inference.population import Failure


@dataclass(frozen=True)
class Progress:
    """How far an unfinished generation has come."""

    generation: int
    tolerance: float
    accepted: int
    wanted: int  # 0 for a stage that moves particles, and so accepts none
    simulations: int
    failed: int = 0
    fraction: float = 0.0  # of this generation's work
    seconds: float = 0.0  # spent on this generation
    failures: tuple[Failure, ...] = ()
    # Only while it runs, and only where there is ground for them:
    acceptance: float | None = None  # particles per simulation
    rate: float | None = None  # simulations per second, of late
    seconds_left: float | None = None  # in this generation
    waiting: str = ""  # what holds it up, in words


@dataclass(frozen=True)
class Checkpoint:
    """Work inside an unfinished generation, in a form that only its sampler reads."""

    generation: int
    arrays: Mapping[str, Array]
    notes: Mapping[str, Any]  # strict JSON
