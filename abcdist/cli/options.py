"""Flags that several commands share."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING, Any

from abcdist.errors import InputError

if TYPE_CHECKING:
    from abcdist.archive.record import State
    from abcdist.runtime.executors.settings import ExecutorSettings


def add_set(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set",
        action="extend",
        nargs=1,
        default=[],
        metavar="TABLE.KEY=VALUE",
        help=f"change a key, as in --set {example}; may be repeated. The value is TOML or else "
        "plain text, and an empty one unsets the key",
    )


def inference_changes(arguments: argparse.Namespace) -> dict[str, Any]:
    """The ``--set`` flags of a command that works on an archive."""
    from abcdist.problem.file import assigned

    tables = assigned(arguments.set)
    if others := tables.keys() - {"inference"}:
        raise InputError(
            f"--set cannot change [{others.pop()}] in an archive, only [inference]. To use a "
            "repaired model, resume with --problem FILE."
        )
    return dict(tables.get("inference", {}))


def add_executor_settings(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="start N local dask workers; 0 stays in one process (default: start at once, and "
        "use this machine's cores)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a dask cluster: tcp://host:8786")
    add_tls(parser)


def executor_settings(arguments: argparse.Namespace) -> ExecutorSettings:
    from abcdist.runtime.executors.settings import ExecutorSettings

    apply_tls(arguments)
    return ExecutorSettings(arguments.workers, arguments.scheduler)


def add_job_scheduler(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        default=os.environ.get("DASK_SCHEDULER_ADDRESS"),
        help=f"{meaning} (default: $DASK_SCHEDULER_ADDRESS)",
    )
    add_tls(parser)


def add_tls(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a tls:// scheduler (default: dask's configuration)")
    group.add_argument("--tls-ca-file", metavar="FILE", help="the authority's certificate")
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="this client's private key")


def apply_tls(arguments: argparse.Namespace) -> None:
    """Pass the flags on through dask's configuration, which reads the environment."""
    for value, name in (
        (arguments.tls_ca_file, "CA_FILE"),
        (arguments.tls_cert, "CLIENT__CERT"),
        (arguments.tls_key, "CLIENT__KEY"),
    ):
        if value is not None:
            if not os.path.isfile(value):
                raise InputError("there is no such file.", file=value)
            os.environ[f"DASK_DISTRIBUTED__COMM__TLS__{name}"] = value


def exit_status(state: State) -> int:
    return {"finished": 0, "stopped": 3}.get(state, 1)
