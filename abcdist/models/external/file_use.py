"""What a function does with files in its `scratch` folder and outside it, by Python's audit events.

A write through a link gets a private copy first. Results find their way back to the user's folder.
And a scratch file at an absolute path, which no folder can make private, is noticed.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

_LAUNCHES = {"subprocess.Popen", "os.system", "os.posix_spawn"}
_EVENTS = {"open", "sqlite3.connect", "tempfile.mkstemp", "tempfile.mkdtemp", *_LAUNCHES}
_MOST_PATHS = 1000  # that are remembered: a function may write a new one in every call


class FileUse:
    """``folder`` is this process's mirror of ``home``, inside ``root``."""

    def __init__(self, root: Path, folder: Path, home: Path) -> None:
        self.shared: set[str] = set()  # scratch files that other processes write too
        self._root, self._folder, self._home = f"{root}{os.sep}", folder, home
        self._listed: dict[Path, tuple[int, set[str]]] = {}  # each folder's time and entries
        self._links: dict[Path, int] = {}  # to files, with the time of each
        self._list(folder, first=True)
        self._appended: dict[str, int] = {}  # how much of each file the user's folder has
        self._rewritten: set[str] = set()
        self._unread: set[str] = set()  # written outside, and not yet read back
        self._uses: Counter[str] = Counter()
        self._own_databases: set[Path] = set()
        self._temporary: list[str] = []
        self._launched, self._busy = False, threading.local()
        sys.addaudithook(self._hear)

    def hand_back(self) -> None:
        """Add new files and appended text to the user's folder. Nothing there is overwritten."""
        self._busy.now = True
        for path, start in self._appended.items():
            with suppress(OSError, ValueError):
                self._appended[path] = self._append(Path(path), start)
        for folder in list(self._listed):
            with suppress(OSError):
                self._list(folder)
        if self._launched:  # a program's writes cannot be heard, but they can be seen
            for link, time in list(self._links.items()):
                with suppress(OSError):
                    if link.is_symlink() and link.stat().st_mtime_ns != time:
                        self.shared.add(os.readlink(link))
        self._busy.now = self._launched = False

    def _append(self, path: Path, start: int) -> int:
        target = self._home / path.relative_to(self._folder)
        if path.stat().st_size <= start:
            return start
        with path.open("rb") as ours, target.open("ab", buffering=0) as theirs:
            ours.seek(start)
            theirs.write(ours.read())
            return ours.tell()

    def _list(self, folder: Path, first: bool = False) -> None:
        time, known = self._listed.get(folder, (0, set()))
        if (now := folder.stat().st_mtime_ns) == time:
            return
        entries = list(os.scandir(folder))
        self._listed[folder] = now, {entry.name for entry in entries}
        for entry in (entry for entry in entries if entry.name not in known):
            path = Path(entry.path)
            target = self._home / path.relative_to(self._folder)
            with suppress(OSError):
                if entry.is_dir(follow_symlinks=False):
                    if not first:
                        target.mkdir(exist_ok=True)
                    self._list(path, first)
                elif first and entry.is_symlink() and entry.is_file():
                    self._links[path] = entry.stat().st_mtime_ns
                elif not first and entry.is_file() and entry.path not in self._appended:
                    with path.open("rb") as ours, target.open("xb") as theirs:
                        shutil.copyfileobj(ours, theirs)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or getattr(self._busy, "now", False):
            return
        self._busy.now = True
        try:
            if event in _LAUNCHES:
                self._launched = True
                for path in list(self._unread):
                    self._read_back(path)
            elif event == "sqlite3.connect":
                self._share_database(arguments[0])
            elif event != "open":
                self._temporary = [*self._temporary[-20:], os.path.realpath(arguments[0])]
            elif isinstance(arguments[0], str | bytes | os.PathLike):
                self._opened(os.path.abspath(os.fsdecode(arguments[0])), arguments[2])
        except (OSError, ValueError):
            pass  # the function's own call will say what is wrong with that path
        finally:
            self._busy.now = False

    def _share_database(self, name: Any) -> None:
        """SQLite keeps its writers apart itself, and rows that went to a copy would be lost."""
        path = Path(os.path.abspath(os.fsdecode(name)))
        if path.is_relative_to(self._folder) and not path.is_symlink():
            original = self._home / path.relative_to(self._folder)
            if original.is_file() and path not in self._own_databases:
                path.unlink(missing_ok=True)
                path.symlink_to(original)
            else:  # a new one may be scratch
                self._own_databases.add(path)

    def _opened(self, path: str, flags: int) -> None:
        if not flags & (os.O_WRONLY | os.O_RDWR):
            if self._unread:
                self._read_back(os.path.realpath(path))
            return
        if Path(path) in self._links and os.path.islink(path):
            original = os.readlink(path)
            os.unlink(path)
            if not flags & os.O_TRUNC:
                shutil.copy(original, path)
        if not (real := os.path.realpath(path)).startswith(self._root):
            private = real.startswith(("/dev/", *self._temporary)) or str(os.getpid()) in real
            if flags & os.O_TRUNC and not private and len(self._unread) < _MOST_PATHS:
                self._unread.add(real)
        elif not flags & os.O_APPEND:
            self._appended.pop(real, None)
            if len(self._rewritten) < _MOST_PATHS:
                self._rewritten.add(real)
        elif real not in self._rewritten:
            self._appended.setdefault(real, os.path.getsize(real) if os.path.exists(real) else 0)

    def _read_back(self, path: str) -> None:
        """Once may be a cache, or a name that is new in every call."""
        if path in self._unread:
            self._unread.remove(path)
            if path in self._uses or len(self._uses) < _MOST_PATHS:
                self._uses[path] += 1
            if self._uses[path] > 1:
                self.shared.add(path)
