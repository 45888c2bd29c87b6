"""A script as a stage: each round's rows are divided among the workers, and put together again."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace

import numpy as np

from abcdist.arrays import Array, Integers
from abcdist.errors import SimulatorError
from abcdist.inference.failures import all_failed
from abcdist.inference.population import KEPT_FAILURES, Failure, Population
from abcdist.inference.progress import Checkpoint, Progress
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.inference.samplers.moves.scripts import (
    Entry,
    Log,
    Request,
    Round,
    Rows,
    Script,
    stacked,
    taken,
)
from abcdist.inference.samplers.moves.spreading import Answer, Spread, is_worth_spreading
from abcdist.inference.stage import Capacity, Stage, Task, Work
from abcdist.inference.stopping import Limits, Stop
from abcdist.jit.turns import taking_turns
from abcdist.problem.bound import BoundProblem
from abcdist.stats.streams import derive, key_of

_SHARED_SHARES = 8  # a vectorized function always gets the same rows together: one of these shares
_LEAST_COMPILED = 64  # rows, below which numpy's overhead outweighs a compiled model's work


@dataclass(frozen=True)
class Piece:
    """The results of some of a round's rows."""

    numbers: Integers
    rows: Rows
    simulations: int
    failed: int
    failures: tuple[Failure, ...] = ()
    seconds: float = 0.0

    @property
    def simulations_run(self) -> int:
        return self.simulations


def run_piece(problem: BoundProblem, round: Round, numbers: Integers, rows: Rows) -> Piece:
    started, posterior = time.perf_counter(), Posterior(problem, round.model, numbers)
    with np.errstate(all="ignore"), taking_turns() if problem.compiled else nullcontext():
        results = round.function(posterior, round.context, derive(round.key, numbers), rows)
    failures, seconds = tuple(posterior.failures.values()), time.perf_counter() - started
    return Piece(numbers, results, posterior.simulations, posterior.failed, failures, seconds)


class ScriptStage(Stage):
    """The script's population gets its counts of simulations and failures here."""

    def __init__(
        self,
        problem: BoundProblem,
        outline: Progress,
        script: Callable[[Log], Script[Population | None]],
        limits: Limits,
    ) -> None:
        """``outline`` has the stage's number, level and size."""
        self.number, self.plan = outline.generation, (outline.tolerance, limits.budget)
        self._problem, self._outline, self._limits = problem, outline, limits
        spent = np.zeros((2, len(problem.models)), dtype=np.int64)
        self._log = Log(key_of(problem.settings.seed, self.number), spent)
        self._script = script(self._log)
        self._request: Request | None = None
        self._outcome: Population | None = None
        self._failures: tuple[Failure, ...] = ()
        self._pieces: tuple[str, tuple[Piece, ...]] = ("", ())  # with the path of their round

    def _current(self) -> Request:
        """The script starts here, since a checkpoint may be restored first."""
        if self._request is None:
            self._advance(None)
        assert self._request is not None
        return self._request

    def _advance(self, results: tuple[Rows, Array] | None) -> None:
        try:
            self._request = next(self._script) if results is None else self._script.send(results)
        except StopIteration as end:
            if end.value is None:
                raise self._nothing_left() from None
            self._outcome = end.value
            return
        if self._pieces[0] != self._request.round.path:
            self._pieces = self._request.round.path, ()
        self._spread: Spread[Piece] | None = None
        self._waiting = np.ones(len(next(iter(self._request.rows.values()))), dtype=bool)
        for piece in self._pieces[1]:
            self._waiting[piece.numbers] = False
        self._finish_round()

    def _nothing_left(self) -> SimulatorError:
        simulations, failed = self._spent()
        if failed == simulations:
            return all_failed(self._problem, simulations, self._failures)
        return SimulatorError(
            f"The data have likelihood 0 at all of {simulations:,} sets of parameters.",
            "Noise with hard limits does that, such as a uniform, or a Poisson count with mean 0. "
            "Choose noise that allows these data, or narrow the priors.",
        )

    def _finish_round(self) -> None:
        assert self._request is not None
        if sum(len(piece.numbers) for piece in self._pieces[1]) < len(self._waiting):
            return
        whole, spent = _joined(self._pieces[1]), np.zeros_like(self._log.spent)
        spent[:, self._request.round.model] = whole.simulations, whole.failed
        self._failures = tuple(dict.fromkeys(self._failures + whole.failures))[:KEPT_FAILURES]
        self._advance((whole.rows, spent))

    def _spent(self) -> tuple[int, int]:
        simulations, failed = self._log.spent.sum(axis=1).tolist()
        pieces = () if self._pieces[0] in self._log.entries or self._outcome else self._pieces[1]
        return (
            simulations + sum(piece.simulations for piece in pieces),
            failed + sum(piece.failed for piece in pieces),
        )

    @property
    def context(self) -> Round:
        return self._current().round

    @property
    def complete(self) -> bool:
        if self._request is None and self._outcome is None:
            self._advance(None)
        return self._outcome is not None

    def population(self) -> Population:
        assert self._outcome is not None
        simulations, failed = self._log.spent
        counts = {"simulations": simulations, "failed": failed, "proposals": int(simulations.sum())}
        return replace(self._outcome, number=self.number, failures=self._failures, **counts)

    def limit(self) -> Stop | None:
        """Part of a round is of no use, so none is begun that might not fit the budget."""
        most = self._current().cost * len(self._waiting)
        if self._log.spent[0].sum() + most > self._limits.allowance:
            return Stop(f"another round could pass max_simulations = {self._limits.budget or 0:,}")
        return None

    def explain(self, stop: Stop, run: Callable[[Work], None]) -> Stop:
        where = f"in generation {self.number}, at temperature {self._outline.tolerance:.6g}"
        return replace(stop, reason=f"{stop.reason} {where}")

    def progress(self) -> Progress:
        simulations, failed = self._spent()
        return replace(
            self._outline, simulations=simulations, failed=failed, failures=self._failures
        )

    def tasks(self, capacity: Capacity) -> Iterator[Task]:
        request, size = self._current(), self._size(capacity)
        if not self._spread and is_worth_spreading(
            self._problem, request, len(self._waiting), capacity
        ):
            self._spread_out(request)
        if self._spread:
            yield from self._spread.tasks()
        while len(numbers := np.flatnonzero(self._waiting)[:size]):
            if self._problem.shares_stream:
                numbers = numbers[numbers // size == numbers[0] // size]
            self._waiting[numbers] = False
            yield Task(run_piece, (numbers, taken(request.rows, numbers)))

    def _spread_out(self, request: Request) -> None:
        """A row that needs no simulation is left to go as a whole."""

        def run_row(problem: BoundProblem, row: int) -> Piece:
            numbers = np.array([row])
            return run_piece(problem, request.round, numbers, taken(request.rows, numbers))

        self._spread = Spread(self._problem, run_row)
        for row in np.flatnonzero(self._waiting).tolist():
            self._waiting[row] = self._spread.advance(row) is not None

    def _size(self, capacity: Capacity) -> int:
        count, seconds = len(self._waiting), self._row_seconds(capacity)
        if self._problem.shares_stream:
            return math.ceil(count / _SHARED_SHARES)
        if capacity.batch_size:
            return capacity.batch_size
        least = _LEAST_COMPILED if self._problem.compiled else 1
        if seconds is None:
            return max(least, count // 16) if self._problem.compiled else 1
        most = max(capacity.longest / seconds, min(least, count / capacity.slots), 1)
        pieces = min(capacity.slots, max(1.0, count * seconds // max(capacity.shortest, 1e-9)))
        return math.ceil(count / (pieces * math.ceil(count / (most * pieces))))

    def _row_seconds(self, capacity: Capacity) -> float | None:
        seconds = capacity.simulation_seconds
        return None if seconds is None else max(seconds, 1e-9) * self._current().cost

    def absorb(self, task: Task, result: Piece | Answer) -> None:
        if isinstance(result, Answer):
            assert self._spread is not None
            if (piece := self._spread.absorb(task, result)) is None:
                return
            result = piece
        self._pieces = self._pieces[0], (*self._pieces[1], result)
        self._finish_round()

    def effort(self, result: Piece | Answer) -> tuple[int, float]:
        return result.simulations_run, result.seconds

    def workload(self, capacity: Capacity) -> tuple[float, float] | None:
        seconds = self._row_seconds(capacity)
        return None if seconds is None else (len(self._waiting) * seconds, len(self._waiting))

    def checkpoint(self) -> Checkpoint:
        (path, pieces), entries = self._pieces, dict(self._log.entries)
        notes: dict[str, object] = {"round": "", "failures": _stored(self._failures)}
        if pieces and path not in entries:
            part = _joined(pieces)
            values = {**part.rows, "numbers": part.numbers}
            entries[path] = Entry(values, np.array([part.simulations, part.failed]))
            notes |= {"round": path, "round_failures": _stored(part.failures)}
        arrays = {
            f"{place}_{name}": np.asarray(value)
            for place, entry in enumerate(entries.values())
            for name, value in {**entry.values, "spent_by_then": entry.spent}.items()
        }
        return Checkpoint(self.number, arrays, {**notes, "paths": list(entries)})

    def restore(self, checkpoint: Checkpoint) -> None:
        notes = checkpoint.notes
        values: list[Rows] = [{} for _ in notes["paths"]]
        for name, array in checkpoint.arrays.items():
            place, _, key = name.partition("_")
            values[int(place)][key] = array if array.ndim else array.item()
        spent = [each.pop("spent_by_then") for each in values]
        entries = dict(zip(notes["paths"], map(Entry, values, spent), strict=True))
        if notes["round"]:
            part, failures = entries.pop(notes["round"]), _restored(notes["round_failures"])
            numbers, (simulations, failed) = part.values.pop("numbers"), part.spent.tolist()
            self._pieces = (
                notes["round"],
                (Piece(numbers, part.values, simulations, failed, failures),),
            )
        self._log.entries, self._failures = entries, _restored(notes["failures"])


def _joined(pieces: tuple[Piece, ...]) -> Piece:
    numbers = np.concatenate([piece.numbers for piece in pieces])
    order = np.argsort(numbers)
    failures = sorted((one for piece in pieces for one in piece.failures), key=lambda f: f.proposal)
    return Piece(
        numbers[order],
        taken(stacked([piece.rows for piece in pieces]), order),
        sum(piece.simulations for piece in pieces),
        sum(piece.failed for piece in pieces),
        tuple(failures[:KEPT_FAILURES]),
    )


def _stored(failures: tuple[Failure, ...]) -> list[dict[str, object]]:
    """Parameters as text, since JSON has no NaN."""
    return [{**asdict(one), "parameters": list(map(repr, one.parameters))} for one in failures]


def _restored(stored: list[dict]) -> tuple[Failure, ...]:
    return tuple(
        Failure(**{**one, "parameters": tuple(map(float, one["parameters"]))}) for one in stored
    )
