"""The command that makes a cluster's certificates."""

from __future__ import annotations

import argparse
import shlex
import sys
from typing import Any


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "certificates",
        help="make the certificates for a cluster's mutual TLS",
        description="Write ca.crt, tls.crt and tls.key, which scheduler, workers and clients all "
        "use, and a dask.yaml that makes dask and abcdist use them. Whoever has tls.key can run "
        "code on the cluster.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="where to write them")
    parser.add_argument(
        "--days", type=int, default=365, metavar="N", help="how long they last (default: 365)"
    )
    parser.set_defaults(handler=_certificates)


def _certificates(arguments: argparse.Namespace) -> int:
    from abcdist.runtime.certificates import write_certificates

    settings = write_certificates(arguments.folder, arguments.days)
    print(
        f"Wrote certificates for {arguments.days} days to {settings.parent}. Keep tls.key secret.\n"
        "To use them, run this before starting the scheduler, the workers and abcdist:",
        file=sys.stderr,
    )
    print(f"export DASK_CONFIG={shlex.quote(str(settings))}")
    return 0
