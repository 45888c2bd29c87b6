"""What every simulator offers: rows of parameters and seeds in, rows of outputs out.

A `Simulator` is the user's statement, checked as far as it can be alone. Binding it to parameter
names and `Measurements` checks the rest and gives a `Runner`. A row's result depends on that
row's parameters and seed alone: never on its neighbours, its lane, or the size of the call.
"""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers, Seeds
from abcdist.models.experiments import Condition
from abcdist.models.measurements import Measurements

ADD_NOISE = 'Give every column a distribution in observe, such as "normal(x, sigma)".'
ROUNDING = 1e-9  # of a cutoff: the distance adds its terms in another order than a runner does


class Outcome(enum.IntEnum):
    """How one simulation ended. Everything after ``DROPPED`` is a counted failure."""

    OK = 0
    DROPPED = 1  # passed the cutoff, so it was not finished
    NOT_FINITE = 2  # NaN or infinity in the state, the output or the distance
    TOO_MANY_STEPS = 3  # max_steps, or the step size vanished
    INVALID = 4  # a negative rate or delay, a fractional count, an impossible noise parameter
    RAISED = 5  # this one and those below are what `on_error` decides on
    CRASHED = 6
    TIMED_OUT = 7


@dataclass(frozen=True)
class Cutoff:
    """Permission to drop a simulation once ``sum(weights * |output - observed|**power) > limit``.

    Arrays are flat and finite; a missing value has weight 0, and its output is ignored.
    """

    observed: Floats
    weights: Floats
    power: int  # 1 or 2
    limit: float

    def take(self, places: Integers) -> Cutoff:
        """The same limit, on some of the outputs."""
        return Cutoff(self.observed[places], self.weights[places], self.power, self.limit)

    def pooled(self, sources: Integers, size: int) -> Cutoff:
        """On ``size`` outputs, of which these are copies. Its distance is never the greater."""
        weights = np.bincount(sources, self.weights, size).astype(float)
        shares = self.weights / np.where(weights > 0, weights, 1.0)[sources]
        observed = np.bincount(sources, shares * self.observed, size).astype(float)
        return Cutoff(observed, weights, self.power, self.limit)

    def distances(self, outputs: Floats) -> Floats:
        with np.errstate(all="ignore"):
            terms = self.weights * np.abs(outputs - self.observed) ** self.power
            return np.where(self.weights > 0, terms, 0.0).sum(axis=1)

    def passed(self, distances: Floats) -> Flags:
        """Those that are not finite are left to be counted as failures."""
        return (distances > self.limit * (1 + ROUNDING)) & (distances < np.inf)


@dataclass(frozen=True)
class Simulated:
    """The results of one call. Only rows whose outcome is ``OK`` have meaningful outputs."""

    outputs: Floats  # (rows, measurements)
    outcomes: Array  # (rows,) of int8 `Outcome`
    messages: Mapping[int, str] = field(default_factory=dict)  # by row: a traceback, or stderr


@dataclass(frozen=True)
class Binding:
    """What a model adds to its simulator."""

    parameters: tuple[str, ...]  # the columns of ``theta``
    measurements: Measurements  # the outputs wanted. Their values are not read
    constants: Mapping[str, Any] = field(default_factory=dict)
    integers: frozenset[str] = frozenset()  # parameters that take whole values only
    isolate: bool = False  # run user code in a child process, so that a crash ends only that
    stop_on_error: bool = False  # a runner may leave the rows after an error undone, as DROPPED
    # Tries a runner of user code under two seeds, and says where its outputs differed, if they did.
    where_random: Callable[[Runner], str | None] | None = None
    used_by_priors: frozenset[str] = frozenset()  # names that the simulator itself need not use
    conditions: Mapping[str, Condition] = field(default_factory=dict)  # by label


@dataclass(frozen=True)
class Uses:
    """The names that a simulator's statement uses, and that it does not define."""

    dynamics: frozenset[str] = frozenset()
    observe: frozenset[str] = frozenset()


class Runner(ABC):
    """A bound simulator. Cheap to make, compiled on first use, and safe to call from threads."""

    compiled = False  # microseconds per row, and releases the GIL
    operations = 0  # in the rates of all of a study's experiments: a rough measure of its cost
    deterministic = False  # ignores its seeds
    shares_stream = False  # one generator per call, so callers must form calls reproducibly

    @abstractmethod
    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        """Simulate each row of ``theta``. Ignoring ``cutoff`` is always correct."""

    def prepare(self) -> None:  # noqa: B027 - optional
        """Compile, or load from the cache, now and not in the first call."""

    def why_no_likelihood(self, observed: Floats) -> str | None:
        """None if `with_likelihood` applies, else the end of "it has no likelihood, because"."""
        return f"it does not state the noise of its measurements. {ADD_NOISE}"

    def with_likelihood(
        self, theta: Floats, seeds: Seeds, observed: Floats
    ) -> tuple[Simulated, Floats]:
        """Simulate, and give each row's exact log likelihood of the flat vector ``observed``.

        NaN in ``observed`` is missing. A row that is not ``OK`` has log likelihood -inf.
        """
        raise TypeError(f"The model has no likelihood, because {self.why_no_likelihood(observed)}")

    def log_likelihood(self, theta: Floats, observed: Floats) -> Simulated:
        """As `with_likelihood`, but it draws no noise. Each row's one output is the result."""
        raise TypeError(f"The model has no likelihood, because {self.why_no_likelihood(observed)}")


class Simulator(ABC):
    """A way to turn parameters into outputs."""

    @abstractmethod
    def bind(self, binding: Binding) -> Runner:
        """Check the binding without compiling or simulating; raise `InputError` if wrong."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The problem-file keys that rebuild this simulator, its kind's key first.

        Values are strict JSON, but for ``bytes`` (a file's content) and callables, at any depth,
        which the archive keeps as attachments. The constructor takes the first value by position
        and the others by keyword.
        """

    def columns(self) -> tuple[str, ...] | None:
        """What it reports by default at any times; None if it only gives the data's shape."""
        return None

    def uses(self, headers: Collection[str], given: Collection[str]) -> Uses:
        """Those that are not ``given`` may be inputs from a table with these ``headers``."""
        return Uses()

    def produces(self, column: str) -> bool:
        """Whether ``column`` may be asked for."""
        known = self.columns()
        return known is None or column in known
