"""Algorithms of many rounds, written as generators, and the journal that lets them resume.

    rows = yield from journal.run(function, context, rows)  # a round, on the workers
    state = yield from journal.repeat(step, state)          # until state["done"]

A script is a pure function of its rounds' results. So a checkpoint is only those results, and
resuming runs the script again with them. Of a loop, only the latest state is kept.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from abcdist.arrays import Array, Seeds
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.stats.streams import derive

Rows = dict[str, Array]  # arrays of one length
State = dict[str, Any]  # arrays and numbers
Function = Callable[[Posterior, Any, Seeds, Rows], Rows]  # a row's result depends on it alone


@dataclass(frozen=True, eq=False)
class Round:
    """What the workers need, to call a function on any share of some rows."""

    path: str  # its place in the script
    key: int
    model: int
    function: Function
    context: Any


@dataclass(frozen=True)
class Request:
    round: Round
    rows: Rows
    cost: int  # the most simulations that a row can take. Several must all be for likelihoods


@dataclass(frozen=True)
class Entry:
    values: State
    spent: Array  # by then: simulations and failures, for each model


T = TypeVar("T")
Script = Generator[Request, tuple[Rows, Array], T]  # it is sent the rows, and what they cost


@dataclass
class Log:
    """What a stage's journals share. ``entries`` is replaced whole, so it is always consistent."""

    key: int
    spent: Array
    entries: Mapping[str, Entry] = field(default_factory=dict)


class Journal:
    """One scope of a script, for one model."""

    def __init__(self, log: Log, model: int, path: str = "") -> None:
        self._log, self.model, self._path = log, model, path or str(model)
        self._children = itertools.count()

    @property
    def spent(self) -> int:
        """This model's simulations, in this stage."""
        return int(self._log.spent[0, self.model])

    def generator(self) -> np.random.Generator:
        """For the coordinator's own draws. Each call gives another."""
        return np.random.default_rng(self._key(self._child()))

    def run(self, function: Function, context: Any, rows: Rows, cost: int = 1) -> Script[Rows]:
        log, path = self._log, self._child()
        if path not in log.entries:
            round = Round(path, self._key(path), self.model, function, context)
            results, spent = yield Request(round, rows, cost)
            log.entries = {**log.entries, path: Entry(results, log.spent + spent)}
        log.spent = log.entries[path].spent
        return log.entries[path].values

    def repeat(
        self, step: Callable[[Journal, State], Script[State]], state: State
    ) -> Script[State]:
        """Steps get ``state["turn"]``, which counts from 0."""
        log, path = self._log, self._child()
        state = {"turn": 0, "done": False, **state}
        if path in log.entries:
            state, log.spent = log.entries[path].values, log.entries[path].spent
        while not state["done"]:
            changes = yield from step(Journal(log, self.model, f"{path}/{state['turn']}"), state)
            state = {**state, **changes, "turn": state["turn"] + 1}
            kept = {k: entry for k, entry in log.entries.items() if not k.startswith(f"{path}/")}
            log.entries = {**kept, path: Entry(state, log.spent)}
        return state

    def _child(self) -> str:
        return f"{self._path}/{next(self._children)}"

    def _key(self, path: str) -> int:
        digest = hashlib.sha256(path.encode()).digest()
        return int(derive(self._log.key, int.from_bytes(digest[:7]))[0])


def taken(rows: Rows, indices: Array | slice) -> Rows:
    return {name: array[indices] for name, array in rows.items()}


def stacked(parts: list[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def picked(state: State, *names: str) -> Rows:
    return {name: state[name] for name in names}
