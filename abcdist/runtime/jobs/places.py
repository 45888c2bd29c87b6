"""Where a job's archive goes, given that client and scheduler may or may not share their files.

Paths and inode numbers repeat between machines and mounts. So the client leaves a file with a
random name near the place for a moment, and asks whether the scheduler sees it.
"""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from abcdist.archive.store import Location

Landmark = dict[str, Any]  # a ``path``, and the ``stamp`` that it must have, if it is not our own


def is_url(location: Location) -> bool:
    return ":/" in os.fspath(location)


def absolute(location: Location) -> str:
    given = os.fspath(location)
    return given if is_url(given) else os.path.abspath(os.path.expanduser(given))


def as_seen_here(location: Location, is_seen_there: Callable[[Landmark], bool]) -> dict[str, Any]:
    """A location, and whether the other machine has that very place."""
    shared = is_url(location) or _is_shared(Path(absolute(location)), is_seen_there)
    return {"given": os.fspath(location), "absolute": absolute(location), "shared": shared}


def is_seen(landmark: Landmark) -> bool:
    try:
        stamp = _stamp(landmark["path"])
    except OSError:
        return False
    return landmark["stamp"] in (None, stamp)


def resolved(seen: dict[str, Any], jobs_folder: Path) -> str:
    """The client's place if we share it; or else the path as given, from the jobs folder."""
    if seen["shared"]:
        return seen["absolute"]
    return os.path.normpath(jobs_folder / os.path.expanduser(seen["given"]))


def _is_shared(path: Path, is_seen_there: Callable[[Landmark], bool]) -> bool:
    folder = next(each for each in (path, *path.parents) if os.path.isdir(each))
    if folder == folder.parent:  # every machine has a root, and the place is not on this one yet
        return False
    marker = folder / f".abcdist-{secrets.token_hex(12)}"
    try:
        marker.touch(exist_ok=False)
    except OSError:  # we may only read here
        return is_seen_there({"path": str(folder), "stamp": _stamp(folder)})
    try:
        return is_seen_there({"path": str(marker), "stamp": None})
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()


def _stamp(path: str | Path) -> str:
    status = os.stat(path)
    return f"{status.st_ino} {status.st_ctime_ns}"
