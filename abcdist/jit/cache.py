"""Compiled functions on disk, shared by every process on a machine.

An entry is one file that starts with its own checksum and appears by rename, so a reader sees all
of it or ignores it. A lock only saves work: those who wait for it find the entry made. The system
frees the lock of a process that dies.
"""

from __future__ import annotations

import hashlib
import logging
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_log = logging.getLogger("abcdist")
_wanted: list[str] = []  # the keys that this process's threads are waiting for


def is_compiling() -> bool:
    return bool(_wanted)


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """The entry ``key``, made now if no process has made it."""
    _wanted.append(key)
    try:
        return _found_or_made(key, make)
    finally:
        _wanted.remove(key)


def _found_or_made(key: str, make: Callable[[], bytes]) -> bytes:
    for folder in _folders():
        path = folder / f"{key}.code"
        if (content := _read(path)) is not None:
            return content
        with ExitStack() as stack:
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(_locked(path.with_suffix(".lock")))
            except OSError as error:
                _log.info("Compiled models cannot be kept in %s (%s).", folder, error.strerror)
                continue
            if (content := _read(path)) is None:
                content = make()
                _write(path, content)
            return content
    return make()


def _folders() -> Iterator[Path]:
    """Where to look, best first."""
    if chosen := os.environ.get("ABCDIST_CACHE_DIR"):
        yield Path(os.path.expanduser(chosen))
    else:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual))
        if base.is_absolute():
            yield base / "abcdist"
    if spare := _private_temporary_folder():
        yield spare


def _private_temporary_folder() -> Path | None:
    """Entries are run as code, so a folder that another user could have filled will not do."""
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"abcdist-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            return folder
    return None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("ab") as file:
        with suppress(ImportError, OSError):  # without locks, each process compiles for itself
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:32], stored[32:]
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        partial.write_bytes(_checksum(path, content) + content)
        partial.replace(path)
    except OSError as error:
        _log.info("A compiled model could not be kept in %s (%s).", path.parent, error.strerror)
        with suppress(OSError):
            partial.unlink()
