"""Solving every experiment of a study for many rows of parameters.

A lane takes one experiment of one row, so the experiments of a single row fill lanes too. The
steady states that experiments start from are found first, each distinct one once.

Experiments are solved in waves of 1, 2, 4, ... A row that has failed, or whose distance so far has
passed the cutoff, takes no part in later waves.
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
_ROWS_TO_FILL_LANES = 64


@dataclass(frozen=True, eq=False)
class Batch:
    """Experiments that one compiled system solves."""

    runner: LaneRunner
    columns: Integers  # (experiments, parameters): where in the table each value stands
    labels: Sequence[str]  # begin the messages of failures
    numbers: Integers  # in the study


class StudyRunner(Runner):
    """Outputs are each experiment's in turn, and ``sizes`` says how many each has.

    ``before`` gives steady states. Its outputs join the table of values as further columns.
    """

    compiled = True

    def __init__(
        self,
        values: ValueTable,
        before: Batch | None,
        batches: Sequence[Batch],
        sizes: Sequence[int],
    ) -> None:
        self._values, self._before, self._batches = values, before, batches
        self._all = [before, *batches] if before else list(batches)
        self._places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._size = sum(sizes)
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
            steady = np.full((len(theta), self._before.runner.size), np.nan)
            for rows, ran in work.solve(self._before, slice(0, len(self._before.numbers)), None):
                steady[rows] = ran
            work.table = np.hstack([table, steady])
        outputs = np.full((len(theta), self._size), np.nan)
        # Without a cutoff, waves change no result. They only spare the rest of a row that fails.
        in_waves = cutoff is not None or len(theta) >= _ROWS_TO_FILL_LANES
        for batch in self._batches:
            for wave in _waves(len(batch.numbers), in_waves):
                places = np.concatenate([self._places[number] for number in batch.numbers[wave]])
                own = cutoff and cutoff.take(places)
                for rows, ran in work.solve(batch, wave, own):
                    outputs[np.ix_(rows, places)] = ran
                    if own:
                        work.spent[rows] += own.distances(ran)
                if cutoff:
                    outcomes[(outcomes == Outcome.OK) & cutoff.passed(work.spent)] = Outcome.DROPPED
        return Simulated(outputs, outcomes, messages)


class _Work:
    """The state of one call."""

    def __init__(
        self, table: Floats, seeds: Seeds, outcomes: Array, messages: dict[int, str]
    ) -> None:
        self.table, self.seeds, self.outcomes, self.messages = table, seeds, outcomes, messages
        self.spent = np.zeros(len(table))  # each row's distance so far

    def solve(
        self, batch: Batch, wave: slice, cutoff: Cutoff | None
    ) -> Iterator[tuple[Integers, Floats]]:
        """Rows, and their outputs. The first experiment that fails gives a row's outcome."""
        alive, columns = np.flatnonzero(self.outcomes == Outcome.OK), batch.columns[wave]
        step = max(1, _MOST_VALUES // max(columns.size, 1))
        for rows in (alive[first : first + step] for first in range(0, len(alive), step)):
            theta = self.table[rows].take(columns, axis=1)
            seeds = derive(self.seeds[rows, None], batch.numbers[wave])
            ran = batch.runner.solve(theta, seeds, wave.start, cutoff, self.spent[rows])
            culprits = (ran.outcomes != Outcome.OK).argmax(axis=1)
            self.outcomes[rows] = ran.outcomes[np.arange(len(rows)), culprits]
            for place in np.flatnonzero(self.outcomes[rows] > Outcome.DROPPED).tolist():
                label = batch.labels[wave.start + culprits[place]]
                text = ran.messages.get(place * len(columns) + int(culprits[place]), "")
                if label or text:
                    self.messages[int(rows[place])] = (
                        f"{label}: {text}" if label and text else text or f"{label}."
                    )
            yield rows, ran.outputs


def _waves(count: int, doubling: bool) -> Iterator[slice]:
    first, size = 0, 1 if doubling else count
    while first < count:
        yield slice(first, min(first + size, count))
        first, size = first + size, 2 * size
