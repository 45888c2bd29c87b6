"""An archive on a file system.

Nothing is written in place. A file or a whole group is built in a staging folder, synced to the
disk, and renamed to where it belongs, so a crash leaves it either whole or absent. The writer holds
an ``flock``, which the kernel releases however the process ends.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from weakref import WeakSet

from abcdist.archive.store import HOUSEKEEPING, LOCK, ArchiveBusy, this_process
from abcdist.errors import InputError

logger = logging.getLogger("abcdist")

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EINVAL, 524)  # Linux's ENOTSUPP
# A reader holds the lock for an instant to test it, and a killed writer until its exit is complete.
# Both take milliseconds, so a lock that is held for this long has a live writer.
_LOCK_WAIT_SECONDS = 0.5
_LOCK_RETRY_SECONDS = 0.02  # short enough that nobody notices the wait
_HOLDER_BYTES = 200  # room for a process number and a host name
_locked: WeakSet[Folder] = WeakSet()


class Folder:
    def __init__(self, location: str) -> None:
        self.location = location
        # Absolute, because a user's simulator may change the working directory.
        self._root = Path(os.path.expanduser(location)).absolute()
        self._staging = self._root / HOUSEKEEPING / "staging"
        self._lock: int | None = None
        for path in (self._root, *self._root.parents):
            if os.path.isfile(path):
                raise InputError(f"{path} is a file, but an archive is a folder, such as run.zarr.")

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [_read(f"{self._root}/{key}") for key in keys]

    def children(self, path: str) -> list[str]:
        try:
            return os.listdir(self._root / path)
        except _ABSENT:
            return []

    def has_writer(self) -> bool:
        try:
            with open(self._root / LOCK, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except _ABSENT:
            return False
        except OSError:
            return True  # It is held, or this file system cannot say that it is not.
        return False

    def lock(self) -> None:
        _make_folder(self._root / HOUSEKEEPING)
        self._lock = os.open(self._root / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        _locked.add(self)
        try:
            self._acquire(self._lock)
            self._clear_staging()
        except BaseException:
            self.unlock()
            raise
        with contextlib.suppress(OSError):  # The name is only for messages; the disk may be full.
            os.ftruncate(self._lock, 0)
            os.write(self._lock, this_process().encode())

    def unlock(self) -> None:
        descriptor, self._lock = self._lock, None
        _locked.discard(self)
        if descriptor is not None:
            os.close(descriptor)

    def put(self, key: str, content: bytes) -> None:
        try:
            _write(self._staging, content)
            self._publish(self._staging, key)
        except OSError:
            self._clear_staging()
            raise

    def put_group(self, path: str, files: Mapping[str, bytes]) -> None:
        folders = sorted({os.path.dirname(f"{self._staging}/{key}") for key in files})
        try:
            for folder in folders:
                os.mkdir(folder)
            for key, content in files.items():
                _write(f"{self._staging}/{key}", content)
            for folder in folders:
                _sync_folder(folder)
            self.remove(path)  # an earlier attempt may have failed after its rename
            self._publish(self._staging, path)
        except OSError:
            self._clear_staging()
            raise

    def move(self, path: str, destination: str) -> None:
        self._publish(self._root / path, destination)
        _sync_folder((self._root / path).parent)

    def remove(self, path: str) -> None:
        if os.path.lexists(self._root / path):
            # Renamed first, so that no reader sees half a group.
            discarded = self._staging.with_name("discarded")
            _delete(discarded)
            os.rename(self._root / path, discarded)
            _delete(discarded)

    def _publish(self, source: Path, key: str) -> None:
        target = self._root / key
        _make_folder(target.parent)
        os.replace(source, target)
        _sync_folder(target.parent)

    def _clear_staging(self) -> None:
        _delete(self._staging)

    def _acquire(self, descriptor: int) -> None:
        deadline = time.monotonic() + _LOCK_WAIT_SECONDS
        while True:
            try:
                take_lock(descriptor, self.location, "only one run writes to it")
                return
            except BlockingIOError:
                if time.monotonic() > deadline:
                    holder = os.pread(descriptor, _HOLDER_BYTES, 0).decode(errors="replace")
                    raise ArchiveBusy.held(self.location, holder) from None
                time.sleep(_LOCK_RETRY_SECONDS)


def take_lock(descriptor: int, place: object, precaution: str) -> None:
    """Raise `BlockingIOError` if it is held. File systems without locks refuse in many ways."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError as error:
        logger.warning(
            "The file system of %s has no locks (%s). Make sure that %s.",
            *(place, error.strerror, precaution),
        )


def _read(path: str) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.readall()
    except _ABSENT:
        return None


def _write(path: str | Path, content: bytes) -> None:
    # Not `open`, which makes more system calls: after each, this thread must wait for the GIL.
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        remaining = memoryview(content)
        while remaining:
            remaining = remaining[os.write(descriptor, remaining) :]
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sync_folder(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # Some network file systems sync only files.
            raise
    finally:
        os.close(descriptor)


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        _sync_folder(path.parent)


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _unlock_in_child() -> None:
    """A process forked by a simulator shares the lock, and would keep it after the writer died."""
    for folder in list(_locked):
        folder.unlock()


os.register_at_fork(after_in_child=_unlock_in_child)
