"""Starting and resuming a run: from what the user gave to a coordinator at work."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abcdist.archive.record import Record
from abcdist.archive.store import Location
from abcdist.archive.writer import Writer
from abcdist.errors import InputError, within
from abcdist.inference.automatic import choice_in_words
from abcdist.inference.variants import sampler_for, settings_from
from abcdist.problem.bound import BoundProblem
from abcdist.problem.definition import Definition, definition_of
from abcdist.problem.file import with_functions_loaded
from abcdist.problem.problem import Problem
from abcdist.problem.settings import Settings, checked, overridden
from abcdist.problem.summary import summarised
from abcdist.runtime.audit import auditing
from abcdist.runtime.coordinator import coordinate
from abcdist.runtime.display import Display
from abcdist.runtime.executors.settings import ExecutorSettings
from abcdist.runtime.recorder import Recorder
from abcdist.runtime.resuming import first_valid_population, revised, with_history
from abcdist.runtime.signals import interruptible

_PREPARING = "Preparing the model and the workers"

log = logging.getLogger("abcdist")


def prepared(
    problem: Problem, changes: Mapping[str, Any], *, isolate: bool = True
) -> tuple[Problem, Settings]:
    """The problem after any summary, and its file's settings with the caller's changes, checked.

    The checks may call a user's function a few times, which ``isolate`` does in a child process.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"is a {type(problem).__name__}, but must be a Problem. Make one with "
            "abcdist.Problem(model, observed), or abcdist.Problem.from_file(path).",
            "problem",
        )
    with within(file=problem._file):
        keys = overridden(problem._settings, with_functions_loaded(changes, Path()))
        problem = summarised(problem, checked(keys).summary)
        settings = settings_from(keys, problem, isolate=isolate)
        sampler = sampler_for(BoundProblem(problem, settings, isolate=isolate))
    if settings.lookahead is None:
        settings = replace(settings, lookahead=sampler.default_lookahead())
    if words := choice_in_words(settings.choice):
        log.info("%s", words)
    return problem, settings


def settings_for(problem: Problem, changes: Mapping[str, Any]) -> Settings:
    """Those of `prepared`, for a problem that has no summary."""
    return prepared(problem, changes)[1]


def define(problem: Problem, changes: Mapping[str, Any]) -> Definition:
    """A run, checked and packed, to be made elsewhere."""
    problem, settings = prepared(problem, changes)
    with within(file=problem._file):
        return definition_of(problem, settings, with_code=True)


def start_run(
    problem: Problem,
    changes: Mapping[str, Any],
    location: Location | None,
    where: ExecutorSettings,
    display: Display,
) -> Record:
    with interruptible(), display.during(_PREPARING), contextlib.ExitStack() as stack:
        problem, settings = prepared(problem, changes, isolate=where.workers != 0)
        stored = location is not None
        definition, packed = packed_if_possible(problem, settings, where, stored=stored)
        bound = BoundProblem(problem, settings, isolate=packed and where.automatic)
        executor = stack.enter_context(contextlib.closing(where.open(bound, definition, packed)))
        archive = None
        if location is not None:
            archive = stack.enter_context(Writer.create(location, definition))
        recorder = Recorder(Record((definition,)), settings, archive, display)
        coordinate(sampler_for(bound), executor, recorder, auditing(bound, executor, recorder))
    return recorder.record


def resume_run(
    location: Location,
    changes: Mapping[str, Any],
    replacement: Problem | None,
    where: ExecutorSettings,
    display: Display,
) -> Record:
    """``replacement`` holds repaired simulators."""
    # The stack is outermost so that the archive is safe before the executor is closed.
    with (
        interruptible(),
        display.during(_PREPARING),
        contextlib.ExitStack() as stack,
        Writer.open(location) as archive,
    ):
        record = archive.record
        problem, settings = revised(record, changes, replacement, isolate=where.workers != 0)
        fresh, packed = packed_if_possible(problem, settings, where, stored=True)
        replaced = "distance" in changes and callable(settings.distance)
        definition = with_history(record, fresh, problem, new_distance=replaced)
        first = first_valid_population((*record.definitions, definition))
        isolate = packed and where.workers != 0
        bound = BoundProblem(problem, settings, isolate=isolate, first_valid_population=first)
        sampler = sampler_for(bound)  # its checks come before the archive is changed
        executor = stack.enter_context(contextlib.closing(where.open(bound, definition, packed)))
        if definition is not record.definition:
            log.info("Resuming with changes: %s.", "; ".join(definition.changes))
            archive.revise(definition)
        recorder = Recorder(archive.record, settings, archive, display)
        coordinate(sampler, executor, recorder, auditing(bound, executor, recorder))
    return recorder.record


def packed_if_possible(
    problem: Problem, settings: Settings, where: ExecutorSettings, *, stored: bool
) -> tuple[Definition, bool]:
    """The definition, and whether it holds the user's code."""
    try:
        with within(file=problem._file):
            return definition_of(problem, settings, with_code=True), True
    except InputError as error:
        if where.needs_code:
            raise
        if stored or where.automatic:
            later = " To resume, you will have to give the problem again." if stored else ""
            log.warning("%s\nThis run stays in one process.%s", error, later)
        return definition_of(problem, settings, with_code=False), False
