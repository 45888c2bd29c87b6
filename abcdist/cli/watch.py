"""``abcdist watch``: a live page of a run or a job."""

from __future__ import annotations

import argparse
import os
import re
import sys
import threading
from typing import Any

from abcdist.cli import options
from abcdist.errors import InputError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "watch",
        help="serve a live page of a run or a job",
        description="Serve a page on loopback that follows a run, and print its address. It only "
        "reads the archive, so ending it with Ctrl-C leaves the run as it is.",
    )
    parser.add_argument("source", metavar="RUN.zarr|JOB", help="a path, a URL or a job's id")
    parser.add_argument("--port", type=int, default=0, help="(default: any that is free)")
    options.add_job_scheduler(parser, "for a job: its dask scheduler")
    parser.set_defaults(handler=_watch)


def _watch(arguments: argparse.Namespace) -> int:
    from abcdist.runtime.signals import interruptible
    from abcdist.runtime.watching import watch

    source = arguments.source
    if re.fullmatch(r"job-[0-9a-f]+", source) and not os.path.exists(source):
        if not arguments.scheduler:
            raise InputError("Give the job's scheduler: --scheduler tcp://host:8786")
        options.apply_tls(arguments)
        from abcdist.runtime.jobs.handle import Job

        source = Job(source, arguments.scheduler)
    with interruptible(), watch(source, port=arguments.port) as served:
        print(served.address, flush=True)
        print("Open that address in a browser. Ctrl-C ends the page, not the run.", file=sys.stderr)
        threading.Event().wait()
    return 0
