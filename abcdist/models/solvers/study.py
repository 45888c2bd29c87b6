"""Solving every experiment of a study for many rows of parameters.

A lane takes one experiment of one row, so the experiments of a single row fill lanes too. The
steady states that experiments start from are found first, each distinct one once.

Under a cutoff, experiments are solved in waves of 1, 2, 4, ... A row that has failed, or whose
distance so far has passed the cutoff, takes no part in later waves.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Array, Floats, Integers, Seeds
from abcdist.models.base import Cutoff, Outcome, Runner, Simulated
from abcdist.models.conditions import ValueTable
from abcdist.models.solvers.runner import LaneRunner
from abcdist.stats.streams import derive

_MOST_VALUES = 2_000_000  # of parameters in one call of the driver: 16 MB


@dataclass(frozen=True, eq=False)
class Batch:
    """Experiments that one compiled system solves."""

    runner: LaneRunner
    columns: Integers  # (experiments, parameters): where in the table each value stands
    labels: Sequence[str]  # begin the messages of failures
    numbers: Integers  # in the study
    sizes: Sequence[int]  # of their outputs


class StudyRunner(Runner):
    """``sources`` says where each of its outputs stands among those of the batches, in turn.

    ``before`` gives steady states. Its outputs join the table of values as further columns.
    """

    compiled = True

    def __init__(
        self,
        values: ValueTable,
        before: Batch | None,
        batches: Sequence[Batch],
        sources: Integers,
    ) -> None:
        self._values, self._before, self._batches = values, before, batches
        self._all = [before, *batches] if before else list(batches)
        self._sources, self._size = sources, sum(sum(batch.sizes) for batch in batches)
        self.deterministic = all(batch.runner.deterministic for batch in self._all)
        self.operations = sum(len(one.numbers) * one.runner.rate_operations for one in self._all)

    @property
    def source(self) -> str:
        return "\n\n# Then:\n\n".join(batch.runner.source for batch in self._all)

    def prepare(self) -> None:
        for batch in self._all:
            batch.runner.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        table, messages = self._values(theta)
        outcomes = np.zeros(len(theta), dtype=np.int8)
        outcomes[list(messages)] = Outcome.NOT_FINITE
        work = _Work(table, seeds, outcomes, messages)
        if self._before:
            steady = work.solve(self._before, slice(0, len(self._before.numbers)), None)
            work.table = np.hstack([table, steady])
        cutoff = cutoff and cutoff.pooled(self._sources, self._size)
        parts, done = [], 0
        for batch in self._batches:
            for wave in _waves(len(batch.numbers), cutoff is not None):
                places = np.arange(done, done := done + sum(batch.sizes[wave]))
                parts.append(work.solve(batch, wave, own := cutoff and cutoff.take(places)))
                if own:
                    work.spent += own.distances(parts[-1])
                    outcomes[(outcomes == Outcome.OK) & own.passed(work.spent)] = Outcome.DROPPED
        solved = parts[0] if len(parts) == 1 else np.hstack(parts)
        return Simulated(solved.take(self._sources, axis=1), outcomes, messages)


class _Work:
    """The state of one call."""

    def __init__(
        self, table: Floats, seeds: Seeds, outcomes: Array, messages: dict[int, str]
    ) -> None:
        self.table, self.seeds, self.outcomes, self.messages = table, seeds, outcomes, messages
        self.spent = np.zeros(len(table))  # each row's distance so far

    def solve(self, batch: Batch, wave: slice, cutoff: Cutoff | None) -> Floats:
        """The outputs, with NaN in the rows that had already ended."""
        alive = np.flatnonzero(self.outcomes == Outcome.OK)
        step = max(1, _MOST_VALUES // max(batch.columns[wave].size, 1))
        if len(self.table) == len(alive) <= step:
            return self._solve_rows(alive, batch, wave, cutoff)
        outputs = np.full((len(self.table), sum(batch.sizes[wave])), np.nan)
        for rows in (alive[first : first + step] for first in range(0, len(alive), step)):
            outputs[rows] = self._solve_rows(rows, batch, wave, cutoff)
        return outputs

    def _solve_rows(
        self, rows: Integers, batch: Batch, wave: slice, cutoff: Cutoff | None
    ) -> Floats:
        """The first experiment that fails gives a row's outcome."""
        columns, seeds = batch.columns[wave], self.seeds[rows, None]
        theta = self.table.take(rows, axis=0).take(columns, axis=1)
        seeds = seeds if batch.runner.deterministic else derive(seeds, batch.numbers[wave])
        ran = batch.runner.solve(theta, seeds, wave.start, cutoff, self.spent[rows])
        if not ran.outcomes.any():
            return ran.outputs
        culprits = (ran.outcomes != Outcome.OK).argmax(axis=1)
        self.outcomes[rows] = ran.outcomes[np.arange(len(rows)), culprits]
        for place in np.flatnonzero(self.outcomes[rows] > Outcome.DROPPED).tolist():
            label = batch.labels[wave.start + culprits[place]]
            text = ran.messages.get(place * len(columns) + int(culprits[place]), "")
            if label or text:
                self.messages[int(rows[place])] = (
                    f"{label}: {text}" if label and text else text or f"{label}."
                )
        return ran.outputs


def _waves(count: int, doubling: bool) -> Iterator[slice]:
    first, size = 0, 1 if doubling else count
    while first < count:
        yield slice(first, min(first + size, count))
        first, size = first + size, 2 * size
