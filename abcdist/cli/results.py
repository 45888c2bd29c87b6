"""The commands that read a run: summary, export and report. None of them runs the model."""

from __future__ import annotations

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abcdist.analysis.result import Result


def register(subparsers: Any) -> None:
    summary = _command(
        subparsers,
        "summary",
        "print a run's weighted summaries and warnings",
        "Print why a run stopped, its populations, its posterior and any warnings. The run may "
        "still be going.",
    )
    summary.add_argument("--json", action="store_true", help="print strict JSON, for programs")
    summary.set_defaults(handler=_summary)

    export = _command(
        subparsers,
        "export",
        "write a run's particles as CSV",
        "Write model, weight, distance and the parameters, at full precision. Particles are "
        "weighted: use the weight column, or ask for equally weighted --draws.",
    )
    export.add_argument("output", metavar="OUT.csv", help="the file to write, or - for stdout")
    export.add_argument(
        "--population", type=int, metavar="K", help="counting from 1 (default: the last)"
    )
    export.add_argument("--draws", type=int, metavar="N", help="write N equally weighted draws")
    export.add_argument(
        "--smooth", action="store_true", help="with --draws: draw from a smoothed density"
    )
    export.add_argument(
        "--adjust",
        action="store_true",
        help="correct the particles by regression for their distance from the data",
    )
    export.set_defaults(handler=_export)

    report = _command(
        subparsers,
        "report",
        "write a run's answer, warnings and plots as one HTML file",
        "Write one HTML file that needs no network: the answer, warnings, plots and how the run "
        "was made. The run may be finished, stopped or still going.",
    )
    report.add_argument("output", metavar="OUT.html", help="the file to write")
    report.set_defaults(handler=_report)


def _command(subparsers: Any, name: str, short: str, description: str) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=short, description=description)
    parser.add_argument("archive", metavar="RUN.zarr", help="the run's archive: a path or a URL")
    return parser


def _load(location: str) -> Result:
    from abcdist.analysis.result import Result
    from abcdist.archive.reader import read

    return Result(read(location))


def _summary(arguments: argparse.Namespace) -> int:
    summary = _load(arguments.archive).summary()
    print(json.dumps(summary.to_dict(), indent=2, allow_nan=False) if arguments.json else summary)
    return 0


def _export(arguments: argparse.Namespace) -> int:
    _load(arguments.archive).export(
        sys.stdout if arguments.output == "-" else arguments.output,
        population=arguments.population,
        draws=arguments.draws,
        smooth=arguments.smooth,
        adjust=arguments.adjust,
    )
    return 0


def _report(arguments: argparse.Namespace) -> int:
    _load(arguments.archive).report(arguments.output)
    print(f"Wrote {arguments.output}", file=sys.stderr)
    return 0
