"""``abcdist run`` and ``abcdist resume``."""

from __future__ import annotations

import argparse
import itertools
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcdist.cli import options
from abcdist.errors import AbcdistError, InputError, SimulatorError

if TYPE_CHECKING:
    from abcdist.archive.record import Record


def register(subparsers: Any) -> None:
    run = subparsers.add_parser(
        "run",
        help="fit a problem file",
        description="Fit a problem file, keep the run in an archive, and print the posterior. "
        "The result is the same on any number of workers. Stop it at any time: 'abcdist resume' "
        "goes on from there.",
    )
    run.add_argument("problem", metavar="PROBLEM", help="the problem file, in TOML")
    run.add_argument(
        "--archive",
        metavar="RUN.zarr",
        help="a new folder or s3:// URL; it is never overwritten (default: a free name, after "
        "the problem file, in the current folder)",
    )
    options.add_set(run, "inference.seed=2")
    options.add_executor_settings(run)
    run.set_defaults(handler=_run)

    resume = subparsers.add_parser(
        "resume",
        help="continue a run, or extend it to a lower tolerance",
        description="Continue a run from its archive, to the same result as if it had never "
        "stopped. This runs the model that is stored in the archive, so resume only those that "
        "you trust.",
    )
    resume.add_argument("archive", metavar="RUN.zarr", help="the run's archive: a path or a URL")
    resume.add_argument(
        "--problem",
        metavar="PROBLEM",
        help="take repaired simulators from this problem file (default, if the run failed: from "
        "the file that it was started with)",
    )
    options.add_set(resume, "inference.target=4.0")
    options.add_executor_settings(resume)
    resume.set_defaults(handler=_resume)


def _run(arguments: argparse.Namespace) -> int:
    from abcdist.problem.problem import read_problem
    from abcdist.runtime.display import Display
    from abcdist.runtime.runs import start_run

    if Path(arguments.problem).is_dir():
        raise InputError(
            "is a folder. Give a problem file, or continue an archive with 'abcdist resume'.",
            arguments.problem,
        )
    with (display := Display(sys.stderr)).during("Reading the problem"):
        problem = read_problem(arguments.problem, arguments.set)
    archive = arguments.archive or _free_name(Path(arguments.problem).stem)
    where = options.executor_settings(arguments)
    return _conclude(archive, lambda: start_run(problem, {}, archive, where, display))


def _resume(arguments: argparse.Namespace) -> int:
    from abcdist.problem.problem import read_problem
    from abcdist.runtime.display import Display
    from abcdist.runtime.runs import resume_run

    archive, changes = arguments.archive, options.inference_changes(arguments)
    problem = read_problem(arguments.problem) if arguments.problem else None
    where, display = options.executor_settings(arguments), Display(sys.stderr)
    return _conclude(archive, lambda: resume_run(archive, changes, problem, where, display))


def _free_name(stem: str) -> str:
    names = (f"{stem}.zarr" if n == 1 else f"{stem}-{n}.zarr" for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _conclude(archive: str, work: Callable[[], Record]) -> int:
    from abcdist.analysis.result import Result
    from abcdist.archive.reader import is_archive

    again = f"abcdist resume {shlex.quote(archive)}"
    try:
        record = work()
    except KeyboardInterrupt as interrupt:
        if is_archive(archive):
            interrupt.add_note(f"Progress is saved. To go on: {again}")
        raise
    except SimulatorError as error:
        raise AbcdistError(f"{error}\nThe run so far is saved. To go on: {again}") from error
    print(Result(record).summary())
    if record.status.state == "stopped":
        print(f"To go on, change the limit or the target: {again} --set ...", file=sys.stderr)
    else:
        print(f"The run is in {archive}", file=sys.stderr)
    return options.exit_status(record.status.state)
