"""A worker's task: evaluate a range of proposals, a slice at a time, and pack what came of them."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Array, Integers
from abcdist.inference.population import KEPT_FAILURES, Failure, Particles, joined, no_particles
from abcdist.inference.samplers.importance.generation import Evaluated, Generation, evaluate
from abcdist.models.external.processes import is_abandoned
from abcdist.problem.bound import BoundProblem

SHARED_BLOCK = 1000  # proposals that a vectorized simulator gets in one call, with one generator
SLICE_SECONDS = 0.1  # between looks at the clock, and chances for Ctrl-C
_SLICE_PROPOSALS, _SLICE_VALUES = 65_536, 2_000_000  # larger arrays would fall out of the caches
_LEAST_COMPILED = 64  # fewer rows take less time to simulate than numpy takes to prepare them


@dataclass(frozen=True)
class Request:
    start: int
    stop: int
    wanted: int  # the batch may end once it has this many particles
    seconds: float = math.inf  # or once it has taken this long
    pace: float | None = None  # seconds per proposal so far
    threshold: float = math.inf  # particles that score above this are no longer of use
    most_outputs: int | None = None  # nor are the outputs of more particles than this
    slice_seconds: float = SLICE_SECONDS


@dataclass(frozen=True)
class Batch:
    """What became of proposals ``start`` to ``stop``. A rejected one is only a bit."""

    start: int
    stop: int
    accepted: Particles
    sample: Particles
    simulated_bits: Array  # packed (models, proposals)
    failed_bits: Array  # packed (proposals * replicates); one zero byte if none failed
    simulations: int
    failures: tuple[Failure, ...]
    error: Failure | None  # proposal ``stop`` raised, and the run is to stop there
    least_score: float
    seconds: float

    @property
    def simulations_run(self) -> int:
        return self.simulations


def run_batch(problem: BoundProblem, generation: Generation, request: Request) -> Batch:
    """Work through the request in slices, each sized by the time that the last one took."""
    started, position, pace = time.perf_counter(), request.start, request.pace
    parts: list[Evaluated] = []
    found, size = 0, 0
    while position < request.stop:
        size = _slice_size(problem, request.slice_seconds, pace, size)
        first, last = position, min(position + size, request.stop)
        if problem.shares_stream:
            first -= first % SHARED_BLOCK
            last = first + SHARED_BLOCK
        fresh = evaluate(problem, generation, np.arange(first, last), request.threshold)
        if request.most_outputs is not None and found > request.most_outputs + SHARED_BLOCK:
            fresh = [replace(part, accepted=joined([part.accepted], 0)) for part in fresh]
        parts += fresh
        found += sum(int((part.accepted.numbers >= position).sum()) for part in fresh)
        position, elapsed = last, time.perf_counter() - started
        pace = elapsed / (position - request.start)
        enough = found >= request.wanted or elapsed > request.seconds or is_abandoned()
        if enough or any(part.error for part in fresh):
            break
    done = replace(request, stop=min(position, request.stop))
    return _packed(problem, parts, done, time.perf_counter() - started)


def _slice_size(problem: BoundProblem, seconds: float, pace: float | None, previous: int) -> int:
    least = _LEAST_COMPILED if problem.compiled else 1
    size = least if pace is None else int(seconds / max(pace, 1e-9))
    if previous:  # the first proposals may have been cheap by luck
        size = min(size, 8 * previous)
    values = problem.settings.replicates * problem.data_size
    return max(1, min(max(size, least), _SLICE_PROPOSALS, max(_SLICE_VALUES // values, 64)))


def _packed(problem: BoundProblem, parts: list[Evaluated], done: Request, seconds: float) -> Batch:
    """Put the parts in order of number, and cut away what lies outside the request."""
    replicates, start, stop = problem.settings.replicates, done.start, done.stop
    errors = [part.error for part in parts if part.error and part.error.proposal < stop]
    if error := min(errors, key=lambda failure: failure.proposal, default=None):
        stop = max(start, error.proposal)
    simulated = np.zeros((len(problem.models), stop - start), dtype=bool)
    failed = np.zeros((stop - start) * replicates, dtype=bool)
    for part in parts:
        simulated[part.model, _between(part.numbers, start, stop)] = True
        failed[_between(part.failed, start * replicates, stop * replicates)] = True

    def in_order(pieces: list[Particles]) -> Particles:
        empty = no_particles(len(problem.parameters), replicates, problem.data_size)
        whole = joined([*pieces, empty])
        order = np.argsort(whole.numbers, kind="stable")
        inside = (whole.numbers[order] >= start) & (whole.numbers[order] < stop)
        return whole.where(order[inside])

    failures = [one for part in parts for one in part.failures if start <= one.proposal < stop]
    return Batch(
        start=start,
        stop=stop,
        accepted=joined([in_order([part.accepted for part in parts])], done.most_outputs),
        sample=in_order([part.sample for part in parts if part.sample is not None]),
        simulated_bits=np.packbits(simulated, axis=1),
        failed_bits=np.packbits(failed) if failed.any() else np.zeros(1, np.uint8),
        simulations=sum(len(part.numbers) for part in parts) * replicates,
        failures=tuple(sorted(failures, key=lambda one: one.proposal)[:KEPT_FAILURES]),
        error=error,
        least_score=min((part.least_score for part in parts), default=math.inf),
        seconds=seconds,
    )


def _between(numbers: Integers, start: int, stop: int) -> Integers:
    """Those of the rising ``numbers`` that lie in the range, counted from its start."""
    first, last = np.searchsorted(numbers, [start, stop])
    return numbers[first:last] - start
