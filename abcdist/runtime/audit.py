"""Checks that must run the model, and so cannot be made from the archive afterwards.

Beside the sampling, a thread repeats here one call that a user's function made elsewhere. At the
end, equations are solved again more tightly. What they find is kept in the run's status.
"""

from __future__ import annotations

import contextlib
import contextvars
import logging
import threading
from collections.abc import Iterator
from typing import NamedTuple

from abcdist.analysis.text import listed
from abcdist.archive.record import Finding
from abcdist.models.external.comparison import Call
from abcdist.models.external.processes import abandon_when
from abcdist.problem.accuracy import doubt_of_atol
from abcdist.problem.bound import BoundProblem
from abcdist.runtime.executors.base import Executor
from abcdist.runtime.recorder import Recorder

log = logging.getLogger("abcdist")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60.0  # seconds between looks at the workers
_ALWAYS_SPARE_SECONDS, _COMPILING_SECONDS = 5.0, 20.0
_HARMLESS = ("unrepeatable",)  # said once, and not kept: the posterior is right all the same


class Witness(NamedTuple):
    """What one process has seen of one bound function."""

    model: int
    binding: int
    call: Call | None
    shared_files: list[str]


def witnesses(problem: BoundProblem) -> list[Witness]:
    return [
        Witness(model.index, binding, function.example, function.shared_files)
        for model in problem.models
        for binding, function in enumerate(model.functions)
    ]


@contextlib.contextmanager
def auditing(problem: BoundProblem, executor: Executor, recorder: Recorder) -> Iterator[None]:
    """Sample in this block."""
    if any(model.functions for model in problem.models):
        with _FunctionAudit(problem, executor, recorder).running():
            yield
    else:
        yield
    if recorder.history:
        last = recorder.history[-1]
        for model in problem.models:
            theta = last.parameters[last.models == model.index][:, model.columns]
            stated = problem.source.models[model.name]
            if message := doubt_of_atol(model.name, stated, problem.data, theta):
                log.warning("%s", message)
                recorder.keep_finding(Finding("inaccurate", message, model.name))


class _FunctionAudit:
    def __init__(self, problem: BoundProblem, executor: Executor, recorder: Recorder) -> None:
        self._problem, self._executor, self._recorder = problem, executor, recorder
        self._compared: set[int] = set()
        self._sharing: set[int] = set()
        self._calls = 0
        self._ended, self._abandoned = threading.Event(), threading.Event()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        context = contextvars.copy_context()  # which holds numpy's and decimal's settings
        thread = threading.Thread(target=context.run, args=(self._watch,), daemon=True)
        thread.start()
        try:
            yield
            self._ended.set()
            thread.join(self._spare_seconds() + _COMPILING_SECONDS)
            if not thread.is_alive():
                self._look(sampling=False)
            self._recorder.count_repeats(self._calls)
        finally:
            self._abandoned.set()
            self._ended.set()

    def _spare_seconds(self) -> float:
        """How long a repeated call may take. A run of a few slow calls is not held up by one."""
        return max(_ALWAYS_SPARE_SECONDS, self._recorder.seconds / 4)

    def _watch(self) -> None:
        pause = _FIRST_PAUSE
        with abandon_when(self._abandoned.is_set):
            while not self._ended.wait(pause):
                self._look(sampling=True)
                pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _look(self, sampling: bool) -> None:
        seen = [witnesses(self._problem), *self._executor.inspect(witnesses)]
        for witness in (witness for process in seen for witness in process):
            model, call = self._problem.models[witness.model], witness.call
            if witness.shared_files and model.index not in self._sharing:
                self._sharing.add(model.index)
                self._report(model.name, "shared_file", _shares(witness.shared_files))
            # One that is sampling in this very process must not be called beside itself.
            if not call or model.index in self._compared or (sampling and not call.place):
                continue
            if call.seconds <= self._spare_seconds():
                self._compared.add(model.index)
                comparison = model.functions[witness.binding].compare(call)
                self._calls += comparison.calls * len(call.theta)
                if comparison.kind:
                    self._report(model.name, comparison.kind, comparison.message)

    def _report(self, model: str, kind: str, message: str) -> None:
        message = f"The function of model {model!r} {message}"
        if not self._abandoned.is_set():
            log.warning("%s", message)
            if kind not in _HARMLESS:
                self._recorder.keep_finding(Finding(kind, message, model))


def _shares(files: list[str]) -> str:
    return (
        f"writes {listed(files)} and uses it again. Calls that run at the same time overwrite "
        "each other's file, and the posterior is then wrong. Name scratch files by relative paths "
        "that do not exist yet, or make them with tempfile. Or run with --workers 0."
    )
