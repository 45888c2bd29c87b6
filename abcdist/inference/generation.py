"""A generation: all that a worker needs to turn proposal numbers into weighted particles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from abcdist.arrays import Array
from abcdist.inference.criteria import Criterion
from abcdist.inference.proposal import Proposal
from abcdist.problem.distances import Distance


@dataclass(frozen=True)
class Generation:
    """It ends at its ``size``-th acceptance. With a ``quota`` it ends after that many simulations
    instead, and its tolerance is then lowered until ``size`` particles are left."""

    number: int
    key: int  # proposal i takes all its randomness from ``derive(key, i)``
    size: int
    criterion: Criterion
    proposal: Proposal
    quota: int | None = None
    distance: Distance | None = None  # a fitted one, in place of the problem's
    sample_until: int = 0  # proposals below this come back even if rejected, to fit a distance to
    extras: Mapping[str, Array] = field(default_factory=dict)  # stored with the population
    in_passing: bool = False  # only its parameters and distances will be of use
    expected_acceptance: float = 1.0  # per proposal; these two only size the first batches
    expected_simulated: float = 1.0

    @property
    def tolerance(self) -> float:
        return self.criterion.tolerance


@dataclass(frozen=True)
class Stop:
    """Why a run ends."""

    reason: str
    reached: bool = False  # it has the posterior that was asked for


class Halt(Exception):
    """A limit was reached inside a generation."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop
