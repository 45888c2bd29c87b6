"""A child's own working folder, so that children do not overwrite each other's files.

It mirrors the user's folder, so relative paths find what they found there. Small files are copies,
and the rest are links. The folders above it are mirrored by links, for paths such as ``../data``.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
import time
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

from abcdist.models.external.staging import stage_files
from abcdist.models.external.unpacked import holds, private_folder

_COPIED_BYTES, _COPIED_FILES = 4 * 2**20, 100  # in all
_MOST_ENTRIES = 500  # of a folder that is mirrored, and not linked
_FOLDERS = 40  # after so many, nearest first, a folder is one link
_LEVELS_ABOVE = 3
_NEVER_WRITTEN = (".zarr", "__pycache__", "node_modules", "site-packages", ".egg-info")


class Scratch:
    """An empty folder, removed at `remove`, at exit, or by a later run if this one is killed."""

    def __init__(self) -> None:
        _remove_abandoned()
        self.root = Path(tempfile.mkdtemp(prefix="scratch-", dir=private_folder())).resolve()
        held = os.open(self.root, os.O_RDONLY)
        with suppress(OSError):
            fcntl.flock(held, fcntl.LOCK_EX)
        self.remove = weakref.finalize(self, _remove, self.root, held, os.getpid())


def _remove(root: Path, held: int, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(root, ignore_errors=True)
        os.close(held)


def _remove_abandoned() -> None:
    for folder in private_folder().glob("scratch-*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > 60:  # a new one may not be locked yet
                held = os.open(folder, os.O_RDONLY)
                try:
                    fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)
                finally:
                    os.close(held)


def home_folder(stated: str) -> Path:
    """The folder in which the run was started, if this machine has it."""
    return Path(stated if stated and os.path.isdir(stated) else os.getcwd()).resolve()


@contextmanager
def beside(files: Mapping[str, bytes]) -> Iterator[None]:
    """Work, for this block, in a folder where relative paths find these files too."""
    if holds(Path.cwd(), files):
        yield
        return
    scratch = Scratch()
    try:
        with chdir(mirror(Path.cwd(), scratch.root, files)):
            yield
    finally:
        scratch.remove()


def mirror(home: Path, root: Path, files: Mapping[str, bytes]) -> Path:
    """Fill ``root``, and return the folder in it that stands for ``home``."""
    top = home.parents[:_LEVELS_ABOVE][-1] if home.parents else home
    folder = root / home.relative_to(top)
    folder.mkdir(parents=True, exist_ok=True)
    stage_files(folder, files)
    for original, copy in zip(home.parents[:_LEVELS_ABOVE], folder.parents, strict=False):
        _link_entries(original, copy)
    found, waiting, left = [], deque([(home, folder)]), _FOLDERS
    while waiting:
        original, copy = waiting.popleft()
        for entry in _entries(original):
            target = copy / entry.name
            with suppress(OSError):  # it has gone since, or one of ``files`` has its name
                if entry.is_dir() and (target.is_dir() or (left > 0 and _may_be_written(entry))):
                    target.mkdir(exist_ok=True)
                    waiting.append((Path(entry.path), target))
                    left -= 1
                elif entry.is_file(follow_symlinks=False):
                    found.append((entry.stat(), entry.path, target))
                else:
                    target.symlink_to(entry.path)
    _copy_or_link(found)
    _link_entries(Path.cwd(), folder)  # a worker may have been started beside its own copies
    return folder


def _copy_or_link(found: list[tuple[os.stat_result, str, Path]]) -> None:
    """The newest are copied, as a scratch file that is left from an earlier call is among them."""
    room, count = _COPIED_BYTES, _COPIED_FILES
    for status, path, target in sorted(found, key=lambda each: -each[0].st_mtime):
        if not os.path.lexists(target):
            with suppress(OSError):
                if count and status.st_size <= room:
                    shutil.copy2(path, target)
                    room, count = room - status.st_size, count - 1
                else:
                    target.symlink_to(path)


def _may_be_written(entry: os.DirEntry[str]) -> bool:
    if entry.is_symlink() or entry.name.startswith(".") or entry.name.endswith(_NEVER_WRITTEN):
        return False
    if os.path.ismount(entry.path):  # such as /proc, where reading a file may never return
        return False
    names = {each.name for each in _entries(Path(entry.path))}
    is_ours = os.path.samefile(entry.path, private_folder())
    return len(names) <= _MOST_ENTRIES and not is_ours and not names & {"pyvenv.cfg", "zarr.json"}


def _link_entries(original: Path, copy: Path) -> None:
    for entry in _entries(original):
        with suppress(OSError):
            os.symlink(entry.path, copy / entry.name)


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []
