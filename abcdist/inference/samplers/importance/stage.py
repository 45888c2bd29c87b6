"""A generation as a stage: ranges of proposals go out, and their batches are taken in order.

Nothing here can change a result. It only decides how much to ask for, and in what pieces: enough to
finish the generation, by the acceptance rate so far, and in smaller pieces as the end comes near.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from abcdist.arrays import Array
from abcdist.inference.failures import all_failed, raised
from abcdist.inference.population import History, Population
from abcdist.inference.progress import Checkpoint, Progress
from abcdist.inference.samplers.importance.accumulator import Accumulator
from abcdist.inference.samplers.importance.batches import (
    SHARED_BLOCK,
    SLICE_SECONDS,
    Batch,
    Request,
    run_batch,
)
from abcdist.inference.samplers.importance.generation import Generation
from abcdist.inference.samplers.importance.lookahead import preview_in, stored
from abcdist.inference.samplers.importance.nearest_miss import NearestMiss
from abcdist.inference.stage import Capacity, Stage, Task, Work
from abcdist.inference.stopping import Limits, Stop
from abcdist.inference.targets.base import Forecast
from abcdist.problem.bound import BoundProblem

_MOST_PROPOSALS = 4_000_000  # in one batch, whose rejections then take half a megabyte as bits
_MOST_AHEAD = 50  # batches per slot that may wait for an earlier one, which bounds memory
_GROWTH = 2  # a batch of calls is at most this many times those timed so far, for each slot
_FORECAST_PROPOSALS = 20  # the forecast of the share simulated counts as this many proposals
_CLEARLY_BROKEN = 20  # simulations, if every one has failed when a limit is reached


@dataclass(frozen=True)
class _Early:
    """Of a generation that runs ahead. How much of the budget is left to it is not known yet."""

    empty: Accumulator
    allowance: float  # simulations that it may ask for meanwhile
    batches: list[Batch]  # those taken, in case it turns out to have gone too far


class GenerationStage(Stage):
    def __init__(
        self,
        problem: BoundProblem,
        history: History,
        generation: Generation,
        accumulator: Accumulator,
        forecast: Forecast,
    ) -> None:
        step = accumulator.plan.step
        self.number, self.plan = len(history) + 1, (step.level, step.size, step.quota)
        self._problem, self._history = problem, history
        self._generation, self._forecast = generation, forecast
        self._unit = SHARED_BLOCK if problem.shares_stream else 1
        self._unfinished: list[tuple[int, int]] = []  # ranges that batches ended short of
        self._flying: set[Task] = set()
        self._arrived: dict[int, Batch | Exception] = {}  # by start
        self._new_proposals = self._new_simulations = 0
        self._early: _Early | None = None
        self._previews: dict[int, dict[str, Array]] = {}
        self._begin_at(accumulator)

    def _begin_at(self, accumulator: Accumulator) -> None:
        self._accumulator = accumulator
        self._frontier = accumulator.proposals  # no number from here on has been asked for
        # The totals for the acceptance rate begin with one acceptance at the forecast rate.
        rate = self._forecast.acceptance or 0.1 * self._forecast.simulated
        self._proposals = accumulator.proposals + 1 / max(rate, 1e-9)
        self._accepted = accumulator.accepted + 1.0

    @property
    def context(self) -> Generation:
        return self._generation

    @property
    def complete(self) -> bool:
        return self._accumulator.complete

    def population(self) -> Population:
        population = self._accumulator.population(self.number, self._generation.sample_until)
        extras = dict(population.extras)
        for back in range(1, len(self._accumulator.previews) + 1):
            extras |= self._stored_preview(back)
        return replace(population, extras=extras)

    def preview(self, back: int) -> Population | None:
        """What the generation that is ``back`` later will be planned from, if it is there yet."""
        return preview_in(self._stored_preview(back), self.number, back)

    def _stored_preview(self, back: int) -> dict[str, Array]:
        so_far, replicates = self._accumulator, self._problem.settings.replicates
        for preview in so_far.previews[back - 1 : back]:
            if preview.complete and back not in self._previews:
                population = preview.population(self.number, self._generation.sample_until)
                spent = (so_far.plan.step.quota or 0) // replicates * replicates
                self._previews[back] = stored(population, back, spent)
        return self._previews.get(back, {})

    def start_early(self, allowance: float) -> None:
        """Until `confirm`, its errors wait, since an earlier generation may yet end the run."""
        self._early = _Early(self._accumulator, allowance, [])

    def confirm(self, history: History, limits: Limits) -> None:
        assert self._early is not None
        early, so_far = self._early, self._accumulator
        if so_far.simulated + limits.replicates > limits.allowance:
            self._arrived |= {batch.start: batch for batch in early.batches}
            so_far = early.empty
        self._history, self._accumulator, self._early = history, so_far.under(limits), None
        self._take_arrived()

    def checkpoint(self) -> Checkpoint:
        return self._accumulator.checkpoint(self.number)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._begin_at(self._accumulator.restored(checkpoint))

    def limit(self) -> Stop | None:
        return self._accumulator.limit()

    def progress(self) -> Progress:
        so_far, step = self._accumulator, self._accumulator.plan.step
        return Progress(
            generation=self.number,
            tolerance=min(step.level, so_far.threshold),
            accepted=min(so_far.accepted, step.size),
            wanted=step.size,
            simulations=so_far.simulated,
            failed=int(so_far.failed.sum()),
            fraction=so_far.fraction,
            failures=so_far.failures,
            acceptance=None if step.quota or not so_far.simulated else so_far.acceptance,
        )

    def explain(self, stop: Stop, run: Callable[[Work], None]) -> Stop:
        so_far, step, target = (
            self._accumulator,
            self._accumulator.plan.step,
            self._generation.target,
        )
        if so_far.failed.sum() == so_far.simulated >= _CLEARLY_BROKEN:
            raise all_failed(self._problem, so_far.simulated, so_far.failures)
        reason = (
            f"{stop.reason} in generation {self.number}, with {so_far.accepted:,} of "
            f"{step.size:,} particles within tolerance {step.level:.6g}"
        )
        if target.all_or_nothing:
            seen = [float(old.distances.min()) for old in self._history if target.fixed_scale]
            least = min([so_far.least_score, *seen])
            if not so_far.accepted and self._problem.compiled and so_far.proposals:
                run(search := NearestMiss(self._generation, so_far.proposals, least))
                least = search.least
            if least < math.inf:
                reason += f"; the least distance seen was {least:.6g}"
        return replace(stop, reason=reason)

    def absorb(self, task: Task, result: Batch) -> None:
        (request,) = task.arguments
        self._proposals += result.stop - result.start
        self._accepted += len(result.accepted)
        self._new_proposals += result.stop - result.start
        self._new_simulations += result.simulations
        if result.stop < request.stop and result.error is None:
            self._unfinished = sorted([*self._unfinished, (result.stop, request.stop)])
        self._take_in_order(task, result)

    def absorb_error(self, task: Task, error: Exception) -> None:
        """It ends the run only if the population turns out to need that range."""
        self._take_in_order(task, error)

    def _take_in_order(self, task: Task, result: Batch | Exception) -> None:
        self._flying.remove(task)
        self._arrived[task.arguments[0].start] = result
        self._take_arrived()

    def _take_arrived(self) -> None:
        while (
            start := self._accumulator.proposals
        ) in self._arrived and not self._accumulator.over:
            batch = self._arrived[start]
            if self._early and (isinstance(batch, Exception) or batch.error):
                return
            if isinstance(batch, Exception):
                raise batch
            del self._arrived[start]
            self._accumulator = self._accumulator.add(batch)
            if self._early and batch.stop > start and self._accumulator.limits.budget:
                self._early.batches.append(batch)
            if batch.error and not self._accumulator.over:
                raise raised(self._problem, batch.error)

    def effort(self, result: Batch) -> tuple[int, float]:
        return result.simulations, result.seconds

    def tasks(self, capacity: Capacity) -> Iterator[Task]:
        if self._early and (self._accumulator.over or self._accumulator.proposals in self._arrived):
            return
        needed, unit = self._needed(capacity), 1 if capacity.batch_size else self._unit
        size = self._size(needed + sum(stop - start for start, stop in self._unfinished), capacity)
        while True:
            idle, unfinished = not (self._flying or self._early), self._unfinished
            if unfinished and (idle or self._frontier + needed > unfinished[0][0]):
                start, end = unfinished.pop(0)
                stop = min(math.ceil((start + size) / unit) * unit, end)
                if stop < end:
                    unfinished.insert(0, (stop, end))
            elif idle or (needed > 0 and len(self._arrived) < _MOST_AHEAD * capacity.slots):
                count = capacity.batch_size or min(size, max(needed, size / 2))
                start = self._frontier
                stop = self._frontier = math.ceil((start + count) / unit) * unit
                needed -= stop - start
            else:
                return
            self._flying.add(task := Task(run_batch, (self._request(start, stop, capacity),)))
            yield task

    def workload(self, capacity: Capacity) -> tuple[float, float] | None:
        if (pace := self._pace(capacity)) is None:
            return None
        proposals = self._frontier + max(self._needed(capacity), 0)
        return proposals * pace, proposals * self._cost / self._unit

    def _request(self, start: int, stop: int, capacity: Capacity) -> Request:
        so_far = self._accumulator
        # Each slice costs a millisecond under the GIL. Short ones let a batch end as soon as it has
        # filled the population, which among many batches it never does.
        slice_seconds = min(SLICE_SECONDS * capacity.slots / 2, capacity.longest)
        return Request(
            start,
            stop,
            wanted=int(min(so_far.missing, so_far.plan.step.size)),
            seconds=2 * capacity.longest,
            pace=self._pace(capacity),
            threshold=so_far.threshold,
            most_outputs=so_far.most_outputs,
            slice_seconds=max(SLICE_SECONDS, slice_seconds),
        )

    @property
    def _cost(self) -> float:
        """Simulations per proposal."""
        expected = (
            _FORECAST_PROPOSALS * self._forecast.simulated * self._problem.settings.replicates
        )
        return (self._new_simulations + expected) / (self._new_proposals + _FORECAST_PROPOSALS)

    def _pace(self, capacity: Capacity) -> float | None:
        """Seconds per proposal."""
        seconds = capacity.simulation_seconds
        return None if seconds is None else seconds * self._cost

    def _needed(self, capacity: Capacity) -> float:
        """How many more proposals to ask for, beyond the frontier. Negative if too many were."""
        so_far = self._accumulator
        waiting = [batch for batch in self._arrived.values() if isinstance(batch, Batch)]
        undone = self._frontier - so_far.proposals - sum(b.stop - b.start for b in waiting)
        allowance = self._early.allowance if self._early else so_far.allowance
        allowed = allowance - so_far.simulated - sum(b.simulations for b in waiting)
        missing = so_far.missing - sum(len(batch.accepted) for batch in waiting)
        # One standard deviation extra is cheaper than another round in which most workers wait.
        # If they have other work, one less leaves next to nothing to waste.
        rate = self._accepted / self._proposals
        deviation = math.sqrt(min(max(missing, 0), so_far.plan.step.size) * max(1 - rate, 0))
        wanted = (missing + (deviation if capacity.spare else -deviation)) / rate
        if not (self._history or self._new_proposals) and so_far.plan.step.level < math.inf:
            wanted = max(wanted, capacity.slots)  # nothing yet says how few will be accepted
        return min(allowed / self._cost, wanted) - undone

    def _size(self, needed: float, capacity: Capacity) -> float:
        if capacity.batch_size:
            return capacity.batch_size
        share, pace = max(needed, 1) / capacity.slots, self._pace(capacity)
        largest = _MOST_PROPOSALS
        if not self._problem.compiled and self._unit == 1:
            # Calls in one batch wait for each other, and the first to be timed are the quickest.
            largest = min(max(1, _GROWTH * capacity.timed // capacity.slots), largest)
        if pace is None:  # a batch that turns out too long ends early by itself
            return min(share / capacity.depth, largest)
        least, most = capacity.shortest / max(pace, 1e-9), capacity.longest / max(pace, 1e-9)
        if capacity.slots > 1:
            # Halves, so that the last pieces are small and the workers end together. But a piece
            # that is a negligible part of the generation is not worth a task.
            smallest = min(least / 4, max(needed, self._frontier / (8 * capacity.slots)))
            share = max(share / 2, min(share, least), smallest)
        return max(1, min(share, math.floor(most), largest))
