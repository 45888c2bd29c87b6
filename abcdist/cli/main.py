"""The entry point: parse the command line, run a command, and turn errors into exit statuses."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence

from abcdist._version import __version__
from abcdist.errors import AbcdistError, InputError
from abcdist.runtime.signals import interruptible

# Each has ``register(subparsers)``, and imports what is heavy only inside its handlers.
_COMMANDS = (
    "new",
    "runs",
    "results",
    "watch",
    "simulate",
    "jobs",
    "certificates",
    "calibrate",
    "conformance",
)

_EPILOG = """\
start with:
  abcdist new myfit
  abcdist run myfit/problem.toml

exit status:
  0 finished, 1 failed, 2 bad input, 3 stopped by a limit before the tolerance asked for,
  128 plus a signal's number if interrupted
"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="abcdist",
        description="Fit simulation models to data and choose between them.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"abcdist {__version__}")
    subparsers = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        importlib.import_module(f"abcdist.cli.{name}").register(subparsers)
    return top


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    if not words:
        parser().print_help(sys.stderr)
        return 2
    arguments = parser().parse_args(words)
    log, handler = logging.getLogger("abcdist"), _Messages()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with interruptible():
            status = int(arguments.handler(arguments))
        sys.stdout.flush()
        return status
    except AbcdistError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return 128 + getattr(interrupt, "number", signal.SIGINT)
    except BrokenPipeError:  # as in ``abcdist export run.zarr - | head``
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError:
        print("error: Out of memory. Try fewer particles, or fewer workers.", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # over the live progress line
        label = "warning" if record.levelno >= logging.WARNING else "note"
        print(f"{clear}{label}: {record.getMessage()}", file=sys.stderr)
