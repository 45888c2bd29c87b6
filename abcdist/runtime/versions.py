"""Everyone in a cluster must run the same abcdist on the same Python.

dask only warns of another Python, and then a pickled function can crash the worker that loads it.
Another abcdist could give other numbers without a sign.
"""

from __future__ import annotations

import sys

from abcdist._version import __version__
from abcdist.errors import AbcdistError


def software() -> str:
    """Every version of abcdist calls this in every other, so it keeps its name and its place."""
    return f"abcdist {__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"


def absent(error: Exception) -> str:
    """What to say in place of `software` where calling it raised an error."""
    return f"no abcdist that it can import ({error})"


def mismatch(who: str, theirs: str, ours: str) -> AbcdistError:
    return AbcdistError(
        f"{who} has {theirs}, but this run has {ours}. Client, scheduler and workers need the same "
        "version of both. None of your code was loaded there."
    )
