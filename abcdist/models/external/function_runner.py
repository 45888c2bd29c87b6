"""A user's function, bound to a model: where it is called, and what shows that it ran as alone."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.models.base import Binding, Cutoff, Outcome, Runner, Simulated
from abcdist.models.external.calls import Caller, Fault
from abcdist.models.external.comparison import COMPARED_OUTPUTS, Call, Comparison, apart, compare
from abcdist.models.external.isolated import Pool, SubprocessCaller
from abcdist.models.external.randomness import in_words
from abcdist.models.external.scratch import Scratch, home_folder, mirror
from abcdist.models.external.unpacked import holds
from abcdist.models.external.usercode.generators import kept_generators
from abcdist.models.external.usercode.library import library_of

_COMPILING_SECONDS = 20.0  # that a repeated call may take beyond what the first one suggests


@dataclass(frozen=True)
class Stated:
    function: Callable[..., Any]
    vectorized: bool
    timeout: float | None
    files: Mapping[str, bytes]


@dataclass
class _Gathering:
    runners: list[FunctionRunner] = field(default_factory=list)
    pools: dict[int, Pool] = field(default_factory=dict)


_gathering: ContextVar[_Gathering | None] = ContextVar("gathering", default=None)


@contextlib.contextmanager
def gathering() -> Iterator[list[FunctionRunner]]:
    """The functions that are bound in this block. Bindings of one share its child processes."""
    token = _gathering.set(gathered := _Gathering())
    try:
        yield gathered.runners
    finally:
        _gathering.reset(token)


class FunctionRunner(Runner):
    def __init__(self, stated: Stated, binding: Binding) -> None:
        self.stated, self.binding, self.shares_stream = stated, binding, stated.vectorized
        self.example: Call | None = None  # one of its calls, for `compare`
        self._here = Caller(stated.function, binding)
        self._caller: Caller | SubprocessCaller = self._here
        self._pool: Pool | None = None
        gathered = _gathering.get() or _Gathering()
        gathered.runners.append(self)
        if binding.isolate or stated.timeout:
            pool = Pool(stated.function, stated.files, stated.timeout)
            self._pool = gathered.pools.setdefault(id(stated), pool)
            self._caller = SubprocessCaller(self._pool, binding)

    @property
    def shared_files(self) -> list[str]:
        """Scratch files that its processes cannot be kept from sharing."""
        return sorted(self._pool.shared_files) if self._pool else []

    def prepare(self) -> None:
        if self._pool:
            self._pool.prepare()

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        outputs = np.full((len(theta), self.binding.measurements.size), np.nan)
        faults: dict[int, Fault] = {}
        began = time.monotonic()
        with contextlib.nullcontext() if self._pool else self._in_its_folder():
            if len(theta) and self.shares_stream:
                faults = self._bisect(theta, seeds, outputs, 0, len(theta))
            elif len(theta):
                faults = self._caller.each(theta, seeds, outputs)
        ran = with_faults(outputs, faults, self.binding)
        seconds = (time.monotonic() - began) / (1 if self.shares_stream else max(len(theta), 1))
        if self.example is None or seconds < self.example.seconds / 2:  # the cheapest to repeat
            self._keep_example(theta, seeds, ran, seconds)
        return ran

    def compare(self, call: Call) -> Comparison:
        """Repeat a call that was made elsewhere."""

        def repeat() -> Floats | None:
            outputs = np.empty((len(call.theta), self.binding.measurements.size))
            caller = self._here.once if self.shares_stream else self._here.each
            failed = caller(call.theta, call.seeds, outputs)
            return None if failed else outputs.ravel()[:COMPARED_OUTPUTS]

        def work(forked: bool) -> Comparison:
            if forked:
                os.chdir(mirror(self._home, scratch.root, self.stated.files))
            elif self._folder is not None:  # other threads share the working folder
                return Comparison()
            return compare(call, repeat, owner, in_words(self.binding.parameters, call.theta[0]))

        owner = {"python": self.stated.function, **self.binding.constants}
        if not (call.place or kept_generators(owner)):
            return Comparison()
        scratch = Scratch()
        try:
            return apart(work, 5 * call.seconds + _COMPILING_SECONDS)
        finally:
            scratch.remove()

    def _keep_example(self, theta: Floats, seeds: Seeds, ran: Simulated, seconds: float) -> None:
        rows = np.flatnonzero(ran.outcomes == Outcome.OK)
        if len(rows) and (len(rows) == len(theta) or not self.shares_stream):
            rows = rows if self.shares_stream else rows[-1:]
            place = f"in a child process on {os.uname().nodename}" if self._pool else ""
            outputs = ran.outputs[rows].ravel()[:COMPARED_OUTPUTS].copy()
            self.example = Call(theta[rows], seeds[rows], outputs, seconds, place)

    @functools.cached_property
    def _home(self) -> Path:
        library = library_of(self.stated.function)
        return home_folder(library.setup.folder if library and library.setup else "")

    @functools.cached_property
    def _folder(self) -> Path | None:
        """Where calls in this process are made, if the working folder will not do."""
        if holds(self._home, self.stated.files):
            return None if self._home == Path.cwd() else self._home
        self._scratch = Scratch()
        return mirror(self._home, self._scratch.root, self.stated.files)

    def _in_its_folder(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.chdir(self._folder) if self._folder else contextlib.nullcontext()

    def _bisect(
        self, theta: Floats, seeds: Seeds, outputs: Floats, start: int, stop: int
    ) -> dict[int, Fault]:
        """Call a vectorized function on these rows, and on each half of them if that fails."""
        fault = self._caller.once(theta[start:stop], seeds[start:stop], outputs[start:stop])
        if fault is None:
            return {}
        if stop - start == 1:
            return {start: fault}
        middle = (start + stop) // 2
        faults = self._bisect(theta, seeds, outputs, start, middle)
        if not (faults and self.binding.stop_on_error):
            faults |= self._bisect(theta, seeds, outputs, middle, stop)
        # If neither half fails, the failure was random. It still counts, against every row.
        note = f"\nThis was one call on {stop - start} parameter sets. Neither half failed alone."
        return faults or dict.fromkeys(range(start, stop), (fault[0], fault[1] + note))


def with_faults(outputs: Floats, faults: Mapping[int, Fault], binding: Binding) -> Simulated:
    outcomes = np.zeros(len(outputs), np.int8)
    if faults and binding.stop_on_error:
        outcomes[min(faults) :] = Outcome.DROPPED
    for row, (outcome, _) in faults.items():
        outcomes[row] = outcome
    outputs[outcomes != Outcome.OK] = np.nan
    return Simulated(outputs, outcomes, {row: message for row, (_, message) in faults.items()})
