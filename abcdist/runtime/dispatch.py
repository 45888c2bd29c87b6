"""Keep the workers supplied with ranges of proposals, and hand back their batches in order.

Nothing here can change a result. It only decides how much to ask for, and in what pieces: enough to
finish the generation, by the acceptance rate so far, and in smaller pieces as the end comes near.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from abcdist.inference.evaluation import SHARED_BLOCK, SLICE_SECONDS, Batch, Request, evaluate
from abcdist.inference.generation import Generation
from abcdist.inference.tally import Tally
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.workers import Workers, fixed_batch_size

_POLL_SECONDS = 0.1
_MOST_PROPOSALS = 4_000_000  # in one batch
_MOST_AHEAD = 50  # batches per slot that may wait for an earlier one, which bounds memory


@dataclass
class _Flight:
    request: Request
    sent: float
    copies: int = 1


class Dispatcher:
    """For one generation. ``spent`` hears of every simulation that was run, needed or not."""

    def __init__(
        self,
        workers: Workers,
        problem: BoundProblem,
        tally: Tally,
        simulation_seconds: float | None,
        spent: Callable[[int], None],
    ) -> None:
        self._workers, self._spent = workers, spent
        self._generation: Generation = tally.generation
        self._unit = SHARED_BLOCK if problem.shares_stream else 1
        self._replicates = problem.settings.replicates
        self._fixed_size = fixed_batch_size()
        self._frontier = tally.proposals  # no number from here on has been asked for
        self._gaps: list[tuple[int, int]] = []  # what batches that ended early left undone
        self._flying: dict[int, _Flight] = {}  # by start
        self._tickets: dict[int, int] = {}  # the start that each task is for
        self._issued = 0
        self._arrived: dict[int, Batch | Exception] = {}
        # Running totals, which begin with the forecast's worth of one acceptance.
        self._proposals = tally.proposals + 1 / max(self._generation.expected_acceptance, 1e-9)
        self._accepted = tally.accepted + 1.0
        self._timed_seconds = 0.0
        self._timed_proposals = self._timed_simulations = 0
        self._earlier_seconds = simulation_seconds
        workers.begin(self._generation)

    @property
    def simulation_seconds(self) -> float | None:
        """What a simulation takes, overheads included, if that is known yet."""
        if self._timed_simulations:
            return self._timed_seconds / self._timed_simulations
        return self._earlier_seconds

    def next_batch(self, tally: Tally) -> Batch | None:
        """The batch that continues the tally, or None if it has not come after a short wait."""
        if tally.proposals not in self._arrived:
            self._supply(tally)
            self._receive()
        batch = self._arrived.pop(tally.proposals, None)
        if isinstance(batch, Exception):
            raise batch
        return batch

    @property
    def _cost(self) -> float:
        """Simulations per proposal."""
        expected = self._generation.expected_simulated * self._replicates
        return (self._timed_simulations + 20 * expected) / (self._timed_proposals + 20)

    @property
    def _pace(self) -> float | None:
        """Seconds per proposal."""
        seconds = self.simulation_seconds
        return None if seconds is None else seconds * self._cost

    def _supply(self, tally: Tally) -> None:
        workers, slots = self._workers, self._workers.slots
        needed = self._needed(tally)
        if (pace := self._pace) is not None:
            proposals = self._frontier + max(needed, 0)
            workers.expect(proposals * pace, proposals * self._cost / self._unit)
        size = self._size(needed + sum(stop - start for start, stop in self._gaps), slots)
        # Each slice costs a millisecond under the GIL. Short ones let a batch end as soon as it has
        # filled the population, which among many batches it never does.
        stride = max(SLICE_SECONDS, min(SLICE_SECONDS * slots / 2, workers.longest))
        while len(self._tickets) < workers.depth * slots:
            if self._gaps and (needed > -self._beyond(self._gaps[0][0]) or not self._flying):
                start, end = self._gaps.pop(0)
                stop = min(self._aligned(start + size), end)
                if stop < end:
                    self._gaps.insert(0, (stop, end))
            elif not self._flying or (needed > 0 and len(self._arrived) < _MOST_AHEAD * slots):
                count = size if self._fixed_size else min(size, max(needed, size / 2))
                start = self._frontier
                stop = self._frontier = self._aligned(start + count)
                needed -= stop - start
            else:
                break
            wanted = self._generation.size - (0 if self._generation.quota else tally.accepted)
            request = Request(start, stop, wanted, 2 * workers.longest, pace, tally.ceiling, stride)
            self._flying[start] = _Flight(request, time.monotonic())
            self._send(request)
        self._resend_if_stuck(tally, slots)

    def _beyond(self, number: int) -> int:
        return self._frontier - number

    def _aligned(self, number: float) -> int:
        unit = 1 if self._fixed_size else self._unit
        return math.ceil(number / unit) * unit

    def _needed(self, tally: Tally) -> float:
        """How many more proposals to ask for, beyond the frontier. Negative if too many were."""
        generation = self._generation
        waiting = [batch for batch in self._arrived.values() if isinstance(batch, Batch)]
        undone = self._frontier - tally.proposals - sum(b.stop - b.start for b in waiting)
        simulated = tally.simulated + sum(batch.simulations for batch in waiting)
        allowed = min(generation.quota or math.inf, tally.limits.allowance) - simulated
        needed = allowed / self._cost
        if generation.quota is None:
            missing = generation.size - tally.accepted - sum(len(b.accepted) for b in waiting)
            # A little extra is cheaper than another round in which most workers wait.
            margin = math.sqrt(max(missing, 0))
            needed = min(needed, (missing + margin) * self._proposals / self._accepted)
        return needed - undone

    def _size(self, needed: float, slots: int) -> float:
        if self._fixed_size:
            return self._fixed_size
        workers, pace = self._workers, self._pace
        share = max(needed, 1) / slots
        if pace is None:  # a batch that turns out too long ends early by itself
            return min(share / workers.depth, _MOST_PROPOSALS)
        least, most = (seconds / max(pace, 1e-9) for seconds in (workers.shortest, workers.longest))
        if slots > 1:  # halves, so that the last pieces are small and the workers end together
            crumb = min(least / 4, max(needed, self._frontier / (8 * slots)))
            share = max(share / 2, min(share, least), crumb)
        return max(1, min(share, most, _MOST_PROPOSALS))

    def _send(self, request: Request) -> None:
        self._issued += 1
        self._tickets[self._issued] = request.start
        self._workers.submit(self._issued, evaluate, request)

    def _resend_if_stuck(self, tally: Tally, slots: int) -> None:
        """The batch that all others wait for may be on a worker that is slow or frozen."""
        flight, pace = self._flying.get(tally.proposals), self._pace
        if flight is None or slots == 1 or len(self._tickets) >= slots + flight.copies:
            return
        expected = (pace or math.inf) * (flight.request.stop - flight.request.start)
        longest = max(2 * self._workers.longest, self.simulation_seconds or 0)
        patience = (1 + 3 * min(expected, longest)) * 2 ** (flight.copies - 1)
        if time.monotonic() - flight.sent > patience:
            flight.copies += 1
            self._send(flight.request)

    def _receive(self) -> None:
        for ticket, result in self._workers.collect(_POLL_SECONDS):
            flight = self._flying.pop(start := self._tickets.pop(ticket), None)
            if isinstance(result, Batch):
                self._spent(result.simulations)
            if flight is None:  # another copy came first
                continue
            self._arrived[start] = result
            if isinstance(result, Batch):
                self._learn_from(result)
                if result.stop < flight.request.stop and result.error is None:
                    self._gaps = sorted([*self._gaps, (result.stop, flight.request.stop)])

    def _learn_from(self, batch: Batch) -> None:
        self._proposals += batch.stop - batch.start
        self._accepted += len(batch.accepted)
        self._timed_proposals += batch.stop - batch.start
        self._timed_simulations += batch.simulations
        self._timed_seconds += batch.seconds
