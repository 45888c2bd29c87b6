"""``abcdist new``: a starter problem that runs as it is."""

from __future__ import annotations

import argparse
import importlib.resources
import shlex
import sys
from pathlib import Path
from typing import Any

from abcdist.errors import AbcdistError, InputError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "new",
        help="write a starter problem that runs",
        description="Write problem.toml and data.csv, a small fit to run and then make your own.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="where to write; it is made if need be")
    parser.set_defaults(handler=_new)


def _new(arguments: argparse.Namespace) -> int:
    folder, starter = Path(arguments.folder), importlib.resources.files("abcdist.cli") / "starter"
    names = ("problem.toml", "data.csv")
    for name in names:
        if (folder / name).exists():
            raise InputError("exists already. Choose another folder.", str(folder / name))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            (folder / name).write_bytes((starter / name).read_bytes())
    except OSError as error:
        raise AbcdistError(f"Could not write to {folder}: {error.strerror}.") from error
    problem = shlex.quote(str(folder / names[0]))
    print(f"Wrote {folder / names[0]} and {names[1]}. Next: abcdist run {problem}", file=sys.stderr)
    return 0
