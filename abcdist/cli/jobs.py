"""Commands for jobs: runs that go on at a cluster's scheduler after their submitter has left."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from abcdist.cli import options
from abcdist.errors import InputError, within

if TYPE_CHECKING:
    from abcdist.runtime.jobs.handle import Job, JobStatus


def register(subparsers: Any) -> None:
    def command(
        name: str, handler: Callable[[argparse.Namespace], int], summary: str, more: str = ""
    ) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {more}"
        parser = subparsers.add_parser(name, help=summary, description=description)
        if name not in ("submit", "jobs"):
            parser.add_argument("job", metavar="JOB", help="the id that 'abcdist submit' printed")
        options.add_job_scheduler(parser, "the dask scheduler, such as tcp://host:8786")
        parser.set_defaults(handler=handler)
        return parser

    submit = command(
        "submit",
        _submit,
        "start a job on a cluster, and print its id",
        "The problem, its data and its code travel with it, and it goes on without this machine.",
    )
    submit.add_argument("source", metavar="PROBLEM|RUN.zarr", help="an archive is resumed")
    submit.add_argument(
        "--archive",
        metavar="URL",
        help="where the scheduler's machine keeps the run: a path or an s3:// URL (default: in "
        "its jobs folder)",
    )
    submit.add_argument("--problem", help="with an archive: take repaired simulators from here")
    options.add_set(submit, "inference.seed=2")
    for parser in (
        command("jobs", _jobs, "list a cluster's jobs"),
        command("status", _status, "show how far a job has come"),
    ):
        parser.add_argument("--json", action="store_true", help="print JSON")
    attach = command(
        "attach", _attach, "follow a job, and print its result", "Ctrl-C leaves the job running."
    )
    attach.add_argument("--archive", metavar="RUN.zarr", help="then copy its archive here")
    command("cancel", _cancel, "stop a job", "Its progress is saved, and it can be resumed.")
    fetch = command(
        "fetch",
        _fetch,
        "copy a job's archive to this machine",
        "The job may still be running. Fetching again brings the copy up to date.",
    )
    fetch.add_argument("archive", metavar="RUN.zarr", help="where to put the copy")
    command("log", _log, "print the log of a job's coordinator")


def _submit(arguments: argparse.Namespace) -> int:
    scheduler = _scheduler(arguments)
    from abcdist.problem import checks
    from abcdist.problem.problem import read_problem
    from abcdist.problem.settings import KEYS
    from abcdist.runtime.jobs.submission import submit

    source, settings = arguments.source, {}
    if os.path.isdir(source) or "://" in source or source.rstrip("/").endswith(".zarr"):
        settings = options.inference_changes(arguments)
        with within("inference"):  # so that no key is taken for an argument of submit
            checks.known_keys(settings, KEYS)
    else:
        source = read_problem(source, arguments.set)
    repaired = read_problem(arguments.problem) if arguments.problem else None
    job = submit(source, scheduler, archive=arguments.archive, problem=repaired, **settings)
    print(job.id, flush=True)
    _note(f"The scheduler keeps the run in {job.status().archive}")
    _note(f"To follow it: {_command_line(arguments, 'attach', job.id)}")
    return 0


def _jobs(arguments: argparse.Namespace) -> int:
    scheduler = _scheduler(arguments)
    from abcdist.runtime.jobs.handle import jobs as list_jobs

    jobs = list_jobs(scheduler)
    if arguments.json:
        print(json.dumps([_as_json(job) for job in jobs], indent=2))
        return 0
    rows = [("JOB", "NAME", "SUBMITTED (UTC)", "STATE", "")]
    for job in jobs:
        submitted = job.submitted[:16].replace("T", " ")
        rows.append((job.id, job.name, submitted, job.state, _standing(job).partition("\n")[0]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    return 0


def _status(arguments: argparse.Namespace) -> int:
    status = _job(arguments).status()
    if arguments.json:
        print(json.dumps(_as_json(status), indent=2))
        return 0
    print(f"{status.id} ({status.name}) {status.state}: {_standing(status)}")
    print(f"archive:     {status.archive}")
    print(f"submitted:   {status.submitted}")
    counts = f"{status.simulations_run:,} run in {status.seconds:,.1f} s"
    if (used := status.simulations_used) is not None:
        rest = "under way or wasted" if status.state == "running" else "wasted"
        counts += f", {used:,} used, {status.simulations_run - used:,} {rest}"
    print(f"simulations: {counts}")
    print(f"workers:     {status.workers}")
    print(f"restarts:    {status.restarts}")
    return 0


def _attach(arguments: argparse.Namespace) -> int:
    job = _job(arguments)
    try:
        status = job.wait(progress=True)
    except KeyboardInterrupt as interrupt:
        cancel = _command_line(arguments, "cancel", job.id)
        interrupt.add_note(f"The job goes on. To stop it: {cancel}")
        raise
    if arguments.archive:
        job.fetch(arguments.archive)
    if status.state == "failed":
        if status.reason.partition("\n")[0] not in job.log():  # or else it has just been shown
            _note(status.reason)
        _note(f"error: {job.id} failed. The run so far is saved in {status.archive}")
        return 1
    print(job.result().summary())
    if arguments.archive:
        _note(f"The run is in {arguments.archive}")
    else:
        _note(f"To copy the run here: {_command_line(arguments, 'fetch', job.id, 'RUN.zarr')}")
    return options.exit_status(status.state)


def _cancel(arguments: argparse.Namespace) -> int:
    status = _job(arguments).cancel()
    print(f"{status.id} {status.state}: {status.reason}")
    if status.state == "interrupted":
        _note(f"To go on: {_command_line(arguments, 'submit', status.archive)}")
    return 0


def _fetch(arguments: argparse.Namespace) -> int:
    _job(arguments).fetch(arguments.archive)
    _note(f"The run is in {arguments.archive}")
    return 0


def _log(arguments: argparse.Namespace) -> int:
    print(_job(arguments).log(), end="")
    return 0


def _scheduler(arguments: argparse.Namespace) -> str:
    """Call this before dask is imported, which is when it reads the TLS settings."""
    if not arguments.scheduler:
        raise InputError("Give the scheduler's address: --scheduler tcp://host:8786")
    options.apply_tls(arguments)
    return str(arguments.scheduler)


def _job(arguments: argparse.Namespace) -> Job:
    scheduler = _scheduler(arguments)
    from abcdist.runtime.jobs.handle import Job

    return Job(arguments.job, scheduler)


def _standing(status: JobStatus) -> str:
    from abcdist.runtime.display import progress_line

    if status.state != "running":
        return status.reason
    if not status.workers:
        return "waiting for workers"
    return progress_line(status.progress) if status.progress else "between generations"


def _as_json(status: JobStatus) -> dict[str, Any]:
    fields = dataclasses.asdict(status)
    if progress := fields["progress"]:
        del progress["failures"]
        fields["progress"] = {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in progress.items()
        }
    return fields


def _command_line(arguments: argparse.Namespace, *words: str) -> str:
    flags = []
    for name in ("scheduler", "tls_ca_file", "tls_cert", "tls_key"):
        if value := getattr(arguments, name):
            flags += ["--" + name.replace("_", "-"), value]
    return shlex.join(["abcdist", *words, *flags])


def _note(text: str) -> None:
    print(text, file=sys.stderr)
